"""How long a request is tried, and what is put right between attempts."""

import asyncio
from types import SimpleNamespace

import httpx
import pytest
from botocore.retries import standard

import s3rdma
from s3rdma.s3 import retry
from s3rdma.s3.request import Request
from tests.faults.injector import until

pytestmark = pytest.mark.usefixtures("default_retries")


def reply(status=200, code=None, headers=None, body=""):
    body = f"<Error><Code>{code}</Code></Error>" if code else body
    return httpx.Response(status, headers=headers, stream=httpx.ByteStream(body.encode()))


def client_of(handler, **options):
    transport = httpx.MockTransport(handler)
    return s3rdma.Client("http://store.test", transport=transport, rdma="off", **options)


@pytest.fixture
def clock(monkeypatch):
    """The retry policy's. Each delay moves it on by a second, and takes no time."""
    clock = SimpleNamespace(now=1.0, monotonic=lambda: clock.now)

    def delay_after(error, failures):
        clock.now += 1
        return 0

    monkeypatch.setattr(retry, "time", clock)
    monkeypatch.setattr(retry, "delay_after", delay_after)
    return clock


async def attempts(failure, *, answered, **options):
    """How many requests a call makes before it gives up."""
    replies = [reply(204)] * answered

    def handler(request):
        if isinstance(failure, Exception) and not replies:
            raise failure
        return replies.pop() if replies else reply(*failure)

    async with client_of(handler, **options) as client:
        if answered:
            await client.delete("bucket", "key")
        with pytest.raises(s3rdma.S3RdmaError):
            await client.delete("bucket", "key")
    return client.stats.requests - answered


@pytest.mark.parametrize(
    ("failure", "at_first", "later"),
    [
        ((503, "SlowDown"), 31, 31),
        ((429,), 31, 31),
        ((503,), 31, 31),
        ((503, None, {"content-type": "text/html"}), 5, 31),
        ((502,), 5, 31),
        (httpx.ConnectError("refused"), 5, 31),
        (httpx.ConnectTimeout("silence"), 1, 31),
        (httpx.ReadError("reset"), 5, 31),
        ((500, "InternalError"), 5, 5),
        ((403, "AccessDenied"), 1, 1),
    ],
    ids=str,
)
async def test_throttling_and_outages_are_waited_out(clock, failure, at_first, later):
    assert await attempts(failure, answered=False) == at_first
    assert await attempts(failure, answered=True) == later


async def test_a_number_of_attempts_is_obeyed_exactly(clock, monkeypatch, tmp_path):
    slow_down = (503, "SlowDown")
    assert await attempts(slow_down, answered=True, retry_timeout=0) == 5
    (tmp_path / "config").write_text("[default]\nmax_attempts = 40")
    monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "config"))
    assert await attempts(slow_down, answered=True) == 40
    monkeypatch.setenv("AWS_MAX_ATTEMPTS", "2")
    assert await attempts(slow_down, answered=True) == 2
    assert await attempts(slow_down, answered=True, max_attempts=7) == 7


@pytest.mark.parametrize("value", ["0", "many"])
async def test_a_bad_number_of_attempts(monkeypatch, value):
    monkeypatch.setenv("AWS_MAX_ATTEMPTS", value)
    with pytest.raises(s3rdma.ConfigurationError, match="AWS_MAX_ATTEMPTS"):
        await client_of(None).list_buckets()


def test_the_clean_up_after_an_outage_does_not_wait_it_out_again(clock):
    policy, error = retry.RetryPolicy(None, 30), s3rdma.TransportError("down")
    policy.note_answer()
    for request in (Request("UploadPart", "PUT"), Request("Abort", "DELETE", urgent=True)):
        policy.count_failure(request)
        while policy.delay(request, error) is not None:
            policy.count_failure(request)
        assert request.failures == (5 if request.urgent else 31)


def test_what_botocore_retries_is_retried():
    codes = standard.TransientRetryableChecker._TRANSIENT_ERROR_CODES
    for code in [*codes, *standard.ThrottledRetryableChecker._THROTTLED_ERROR_CODES]:
        assert retry.is_transient(s3rdma.ResponseError("", status=400, code=code))
    for status in standard.TransientRetryableChecker._TRANSIENT_STATUS_CODES:
        assert retry.is_transient(s3rdma.ResponseError("", status=status))


async def test_a_call_outlasts_a_restart(new_node):
    node = await new_node()
    async with s3rdma.Client(node.url, rdma="off", retry_timeout=600) as client:
        await client.list_buckets()
        await node.stop()
        putting = asyncio.create_task(client.put("bucket", "restart", b"data"))
        await until(lambda: client.stats.retries > 2 * retry.DEFAULT_ATTEMPTS)
        await node.start()
        await putting
        assert await client.get("bucket", "restart") == b"data"


@pytest.mark.parametrize(
    ("method", "code"), [("HEAD", None), ("DELETE", "IllegalLocationConstraintException")]
)
async def test_head_bucket_tells_a_region_that_the_refusal_does_not(method, code):
    seen = []

    def handler(request):
        seen.append((request.method, request.url.path))
        if "/af-south-1/" in request.headers["authorization"]:
            return reply(headers={"content-length": "0"})
        is_bucket = request.url.path == "/bucket"
        return reply(400, code, {"x-amz-bucket-region": "af-south-1"} if is_bucket else {})

    async with client_of(handler, max_attempts=1) as client:
        for _ in range(2):
            await getattr(client, method.lower())("bucket", "key")
    call = (method, "/bucket/key")
    assert seen == [call, ("HEAD", "/bucket"), call, call]


async def test_a_bucket_is_made_anew_in_the_clients_region():
    def handler(request):
        is_moved = "/af-south-1/" in request.headers["authorization"]
        if request.method == "PUT":
            return reply(400, "IllegalLocationConstraintException") if is_moved else reply()
        return reply(204) if is_moved else reply(301, None, {"x-amz-bucket-region": "af-south-1"})

    async with client_of(handler) as client:
        await client.delete_bucket("bucket")
        await client.create_bucket("bucket")
    assert client.stats.requests == 3


@pytest.mark.parametrize(
    "refusal",
    [(400, "ExpiredToken"), (400,), (403,), (403, "InvalidAccessKeyId")],
    ids=str,
)
async def test_a_rotated_credentials_file_is_read_again(monkeypatch, tmp_path, refusal):
    def rotate(key):
        path.write_text(f"[default]\naws_access_key_id = {key}\naws_secret_access_key = s")

    def handler(request):
        is_valid = f"Credential={valid}/" in request.headers["authorization"]
        return reply(headers={"content-length": "0"}) if is_valid else reply(*refusal)

    path = tmp_path / "credentials"
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(path))
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    async with client_of(handler, max_attempts=1) as client:
        for valid in ("old", "new"):
            rotate(valid)
            await asyncio.gather(*(client.head("bucket", "key") for _ in range(4)))
        path.write_text("[half")
        valid = "newer"
        with pytest.raises(s3rdma.ResponseError):
            await client.head("bucket", "key")


async def test_a_bare_400_hints_at_an_expired_token():
    credentials = s3rdma.Credentials("key", "secret", "token")
    async with client_of(lambda request: reply(400), credentials=credentials) as client:
        with pytest.raises(s3rdma.ResponseError, match="token may have expired"):
            await client.head("bucket", "key")


@pytest.mark.parametrize("refuses_unpaged", [False, True])
async def test_a_list_of_buckets_is_followed_to_its_end(refuses_unpaged):
    def handler(request):
        if refuses_unpaged and "max-buckets" not in request.url.params:
            return reply(400, "InvalidRequest")
        number = int(request.url.params.get("continuation-token", 0))
        more = f"<ContinuationToken>{number + 1}</ContinuationToken>" * (number < 2)
        content = f"<Buckets><Bucket><Name>b{number}</Name></Bucket></Buckets>{more}"
        return reply(body=f"<ListAllMyBucketsResult>{content}</ListAllMyBucketsResult>")

    async with client_of(handler) as client:
        assert [bucket.name for bucket in await client.list_buckets()] == ["b0", "b1", "b2"]


async def test_an_append_whose_reply_was_lost_is_not_called_a_failure():
    replies = [reply(400, "InvalidWriteOffset"), reply(500, "InternalError")]
    async with client_of(lambda request: replies.pop()) as client:
        with pytest.raises(s3rdma.OutcomeUnknownError):
            await client.put("bucket", "key", b"more", headers={"x-amz-write-offset-bytes": "4"})
