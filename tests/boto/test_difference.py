"""The same calls through a stock and an accelerated client give equal results and equal errors."""

import base64
import hashlib
import io

import pytest
from botocore.exceptions import BotoCoreError, ClientError

from s3rdma.boto import accelerate, stats
from s3rdma.testing import Behaviour, Server
from tests.boto.clients import RANGE, done, open_client, send_parts
from tests.support.data import AWKWARD_KEYS, PART, noise

SMALL, LARGE = noise(1000), noise(2 * RANGE + 17)
NO_RETRIES = {"mode": "standard", "total_max_attempts": 1}  # botocore sleeps after a BadDigest.
VOLATILE = {
    "connection",
    "date",
    "x-amz-request-id",
    "last-modified",
    "RequestId",
    "LastModified",
    "UploadId",
}


@pytest.fixture(scope="module")
def tls_server(certificates):
    with Server(buckets=["bucket"], certificate=certificates[1]) as server:
        yield server


class Recorder:
    def __init__(self, client):
        self.client, self.seen = client, []

    async def __call__(self, operation, key, **arguments):
        try:
            call = getattr(self.client, operation)
            reply = await done(call(**{"Bucket": "bucket", "Key": key, **arguments}))
            if body := reply.get("Body"):
                reply["Body"] = type(body), hashlib.md5(await done(body.read())).hexdigest()
        except ClientError as error:
            modelled = type(error) is self.client.exceptions.from_code(
                error.response["Error"]["Code"]
            )
            reply = {
                "raised": (type(error).__name__, modelled),
                "text": str(error),
                **error.response,
            }
        except BotoCoreError as error:
            reply = {"raised": type(error).__name__, "text": str(error)}
        self.seen.append((operation, key, sorted(arguments), steady(reply)))
        return reply


def steady(value):
    if isinstance(value, dict):
        return {name: steady(item) for name, item in value.items() if name not in VOLATILE}
    return value


def drop_expect(request, **_):
    request.headers.pop("Expect", None)


def drop_length_of_chunks(request, **_):
    """botocore 1.36.0 sends ContentLength beside its chunks, which is not valid HTTP."""
    if "Transfer-Encoding" in request.headers:
        del request.headers["Content-Length"]


def md5(data):
    return base64.b64encode(hashlib.md5(data).digest()).decode()


async def write(call):
    await call("put_object", "small", Body=b"old")
    bodies = [b"", b"x", "text", io.BytesIO(SMALL), noise(RANGE)]
    for body in bodies:
        await call("put_object", "body", Body=body)
        await call("get_object", "body")
    for key in AWKWARD_KEYS[-6:]:
        await call("put_object", key, Body=SMALL)
        await call("get_object", key)
    for arguments in [
        {"ContentType": "a/b", "ContentEncoding": "gzip", "Metadata": {"a": "b"}},
        {"Expires": "2040-01-01", "CacheControl": "no-cache"},
        {"ChecksumAlgorithm": "SHA256"},
        {"ChecksumAlgorithm": "CRC64NVME"},
        {"ContentLength": len(SMALL)},
        {"ContentMD5": md5(SMALL)},
        {"ContentMD5": md5(b"other")},
        {"ChecksumCRC32": "AAAAAA=="},
        {"IfNoneMatch": "*"},
        {"IfMatch": '"other"'},
        {"Bucket": "absent"},
        {"Nonsense": 1},
    ]:
        await call("put_object", "small", Body=SMALL, **arguments)
        await call("get_object", "small")
    await call("delete_object", "small")
    await call("put_object", "small", Body=SMALL, IfNoneMatch="*")


async def read(call):
    etag = (await call("put_object", "large", Body=LARGE))["ETag"]
    size = len(LARGE)
    spans = ["0-0", "5-", f"0-{size * 2}", f"7-{RANGE + 7}", "-10", f"-{size}", f"{size}-", "9-2"]
    for arguments in [
        {},
        *({"Range": f"bytes={span}"} for span in spans),
        {"Range": "bytes=0-1,5-6"},
        {"IfMatch": etag, "ResponseContentType": "c/d"},
        {"IfMatch": '"other"'},
        {"IfNoneMatch": etag},
        {"VersionId": "absent"},
        {"PartNumber": 1},
        {"Bucket": "absent"},
    ]:
        await call("get_object", "large", **arguments)
    for span in ["0-", "-5000", "990-5000"]:
        await call("get_object", "small", Range=f"bytes={span}")
    await call("get_object", "absent")


async def assemble(call, parts):
    upload = await send_parts(call.client, "parts", parts, ChecksumAlgorithm="CRC32")
    del upload["Key"]
    await call("complete_multipart_upload", "parts", **upload)
    await call("get_object", "parts")
    await call("upload_part", "parts", UploadId="absent", PartNumber=1, Body=SMALL)


async def transcript(client, parts):
    call = Recorder(client)
    await write(call)
    await read(call)
    await assemble(call, parts)
    return call.seen


# They are `accepts` but for a cap, and for parts, which tests/negotiation covers.
NOT_COMPARED = ("ceph", "versity-cuobject")
CASES = [
    *(("boto3", behaviour.value) for behaviour in Behaviour if behaviour not in NOT_COMPARED),
    *(("aiohttp", behaviour) for behaviour in ("accepts", "declines", "unaware")),
    ("httpx", "accepts"),  # It shares all but its body with aiohttp.
]
STOCK = {}


@pytest.mark.parametrize("scheme", ["http", "https"])
@pytest.mark.parametrize(("flavour", "behaviour"), CASES)
async def test_results_and_errors_are_equal(
    server, tls_server, certificates, scheme, flavour, behaviour, monkeypatch
):
    monkeypatch.setattr(
        "s3rdma.negotiation.support_cache.FIRST_PAUSE_SECONDS", 0
    )  # Go on proposing.
    server = tls_server if scheme == "https" else server
    server.behaviour = behaviour
    parts = [noise(PART), SMALL] if behaviour == "noobaa" else [LARGE]
    async with open_client(flavour, server, certificates[0], retries=NO_RETRIES) as client:
        client.meta.events.register("before-sign.s3", drop_length_of_chunks)
        if flavour == "httpx":  # It does not wait for 100 Continue, and races with a refusal.
            client.meta.events.register("before-send.s3", drop_expect)
        case = flavour, scheme, Behaviour(behaviour).server_header  # Else only tokens differ.
        stock = STOCK[case] = STOCK.get(case) or await transcript(client, parts)
        server.requests.clear()
        accelerate(client, rdma="shm", rdma_threshold=1)
        accelerated = await transcript(client, parts)
        totals = stats(client)

    for expected, actual in zip(stock, accelerated, strict=True):
        assert actual[-1] == expected[-1], actual[:-1]
    assert sum("raised" in reply for *_, reply in stock) >= 10
    proposed = {request.operation for request in server.requests if request.proposed}
    if behaviour in ("accepts", "noobaa", "versity-rc"):
        assert proposed == {"GetObject", "PutObject", "UploadPart"}
        assert totals.rdma_bytes > totals.http_bytes
        assert set(totals.fallbacks) == {"http_only"}
    else:
        assert proposed == {"GetObject", "UploadPart"}
        assert totals.rdma_bytes == 0
