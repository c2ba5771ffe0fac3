"""What `accelerate` takes, and what it leaves as it was."""

import gc
import io
import json
import os
import tracemalloc

import httpx
import pytest
from boto3.s3.transfer import TransferConfig
from botocore.awsrequest import AWSResponse
from botocore.exceptions import IncompleteReadError, SSLError
from botocore.stub import Stubber

import s3rdma.boto
from s3rdma import InvalidArgumentError, InvalidTypeError, RdmaUnavailableError
from s3rdma.boto import accelerate, stats
from s3rdma.rdma.shm import ShmProvider
from s3rdma.testing import Server
from tests.boto.clients import (
    FLAVOURS,
    RANGE,
    blocking_client,
    connection,
    done,
    is_open,
    open_client,
    put,
    read,
    send_parts,
    session,
    tokens,
)
from tests.support.data import MIB, PART, noise, operations

DATA, LARGE = noise(5000), noise(3 * RANGE + 1)
IN_PARTS = TransferConfig(multipart_threshold=PART, multipart_chunksize=PART)


@pytest.fixture
def no_device(monkeypatch):
    monkeypatch.setattr("s3rdma.boto.state.start_provider", lambda *_: (None, "no device"))


def test_public_names():
    assert s3rdma.boto.__all__ == ["accelerate", "stats"]


def test_it_is_idempotent(server, boto, key):
    assert accelerate(boto, rdma="shm", rdma_threshold=1) is accelerate(boto) is boto
    with pytest.raises(InvalidArgumentError, match="other options"):
        accelerate(boto, rdma="off")
    boto.put_object(Bucket="bucket", Key=key, Body=DATA)
    assert (stats(boto).rdma_bytes, stats(boto).requests) == (len(DATA), len(server.requests))


def test_other_clients_of_the_session_are_untouched(server, boto, witness, key):
    witness.put_object(Bucket="bucket", Key=key, Body=LARGE)
    assert not tokens(server)
    with pytest.raises(InvalidArgumentError, match="not accelerated"):
        stats(witness)


@pytest.mark.parametrize(
    "options",
    [
        {"rdma": "roce"},
        {"rdma": "off", "require_rdma": True},
        {"rdma_threshold": -1},
        {"memory_limit": 5},
        {"rdma_settings": {}},
    ],
)
def test_bad_options_are_refused(witness, options):
    with pytest.raises((InvalidArgumentError, InvalidTypeError), match=list(options)[-1]):
        accelerate(witness, **options)


def test_bad_clients_are_refused(server):
    with pytest.raises(InvalidTypeError, match="not Session"):
        accelerate(session("boto3"))
    with pytest.raises(InvalidArgumentError, match="not for sts"):
        accelerate(session("boto3").client("sts", **connection(server)))
    unopened = session("aio").create_client("s3", **connection(server))
    with pytest.raises(InvalidTypeError, match="async with"):
        accelerate(unopened)
    unopened._coro.close()


async def test_with_no_provider_the_wire_is_the_same(server, flavour, key, no_device):
    async def wire(client):
        server.requests.clear()
        await put(client, key, LARGE)
        await read(client, key)
        await done(client.complete_multipart_upload(**await send_parts(client, key, [LARGE])))
        varying = ("authorization", "x-amz-date", "amz-sdk-invocation-id")
        return [
            (request.operation, {n: v for n, v in request.headers.items() if n not in varying})
            for request in server.requests
        ]

    async with open_client(flavour, server) as client:
        assert await wire(client) == await wire(accelerate(client))
        assert (stats(client).provider, stats(client).http_bytes) == (None, 3 * len(LARGE))
        assert stats(client).fallbacks == {"no_provider": 3}


def test_required_rdma_with_no_provider_says_why(witness, no_device):
    accelerate(witness, require_rdma=True)
    with pytest.raises(RdmaUnavailableError, match="no device"):
        witness.put_object(Bucket="bucket", Key="key", Body=LARGE)


def test_below_the_threshold_is_no_fallback(server, witness, key):
    accelerate(witness, rdma="shm")
    witness.put_object(Bucket="bucket", Key=key, Body=DATA)
    witness.get_object(Bucket="bucket", Key=key, Range="bytes=0-99")["Body"].read()
    assert not tokens(server)
    assert (stats(witness).http_bytes, stats(witness).fallbacks) == (len(DATA) + 100, {})


@pytest.mark.parametrize("behaviour", ["accepts", "noobaa", "declines", "unaware"])
def test_managed_transfers(server, boto, key, tmp_path, behaviour):
    server.behaviour = behaviour
    data, sent, received = noise(PART) + DATA, [], []
    (tmp_path / "in").write_bytes(data)
    boto.upload_file(tmp_path / "in", "bucket", key, None, sent.append, IN_PARTS)
    boto.download_file("bucket", key, tmp_path / "out", Callback=received.append, Config=IN_PARTS)
    assert (tmp_path / "out").read_bytes() == data
    assert sum(sent) == sum(received) == len(data)
    moved = stats(boto).rdma_bytes if behaviour in ("accepts", "noobaa") else stats(boto).http_bytes
    assert moved == 2 * len(data)


@pytest.mark.parametrize("behaviour", ["declines", "unaware"])
def test_progress_adds_up_when_a_proposal_fails(server, boto, witness, key, behaviour):
    boto.put_object(Bucket="bucket", Key=key, Body=DATA)
    server.behaviour, sent = behaviour, []
    boto.upload_fileobj(io.BytesIO(LARGE), "bucket", key, Callback=sent.append)
    assert sum(sent) == stats(boto).http_bytes == len(LARGE)
    assert witness.get_object(Bucket="bucket", Key=key)["Body"].read() == LARGE


def test_resource_keeps_clear_of_the_crt_manager(server, key, monkeypatch):
    monkeypatch.setattr("awscrt.s3.is_optimized_for_system", lambda: True)
    monkeypatch.setattr(
        "boto3.s3.transfer.create_crt_transfer_manager", lambda *_: pytest.fail("CRT was chosen")
    )
    resource = session("boto3").resource("s3", **connection(server))
    assert accelerate(resource, rdma="shm") is resource
    target, config = io.BytesIO(), TransferConfig(preferred_transfer_client="crt")
    resource.Bucket("bucket").upload_fileobj(io.BytesIO(LARGE), key)
    resource.Object("bucket", key).download_fileobj(target, Config=config)
    assert target.getvalue() == resource.Object("bucket", key).get()["Body"].read() == LARGE
    assert stats(resource).rdma_bytes == 3 * len(LARGE)
    assert config.preferred_transfer_client == "crt"


def test_streaming_body_has_all_its_manners(boto, witness, key):
    text = b"".join(b"line %d%s\n" % (number, b"." * 500) for number in range(2500))
    boto.put_object(Bucket="bucket", Key=key, Body=text)

    def manners(client):
        def body():
            return client.get_object(Bucket="bucket", Key=key)["Body"]

        first, room = body(), bytearray(RANGE)
        first.set_socket_timeout(5)
        seen = [first.read(0), first.read(9), first.tell()]
        if hasattr(first, "readinto"):  # botocore 1.36 has none.
            seen += [first.readinto(room), room]
        seen += [first.readable(), first.read(RANGE), first.read(1 << 30), first.read(1)]
        seen += [list(body()), list(body().iter_lines()), body().readlines()]
        seen.append(io.TextIOWrapper(body()).read())
        with body() as raw:
            seen += [raw.read(3), b"".join(raw.stream())]
        closed = body()
        closed.close()
        with pytest.raises(IncompleteReadError):
            closed.read()
        return seen

    assert manners(boto) == manners(witness)
    assert stats(boto).http_bytes == 0


@pytest.mark.parametrize("flavour", FLAVOURS[1:])
async def test_asynchronous_body_has_all_its_manners(client, key):
    await put(client, key, LARGE)
    body = (await client.get_object(Bucket="bucket", Key=key))["Body"]
    async with body:
        head = await body.read(10)
        assert (body.tell(), body.readable()) == (10, True)
        assert head + b"".join([chunk async for chunk in body.iter_chunks(70_000)]) == LARGE
    assert stats(client).http_bytes == 0


@pytest.mark.parametrize("flavour", ["aiohttp"])
async def test_aiohttp_response_under_a_body_has_the_data(server, client, key):
    text = json.dumps(["é" * 99] * (RANGE // 200), indent=0, ensure_ascii=False)
    await put(client, key, text.encode(), ContentType="application/json")

    async def manners(client):
        async def response():
            body = (await client.get_object(Bucket="bucket", Key=key))["Body"]
            return getattr(body, "raw_stream", body)  # In aiobotocore 2 the body is a proxy for it.

        whole, content = await response(), (await response()).content
        return [
            (whole.status, whole.content_length, whole.headers.get("Content-Range")),
            (await whole.text(), await whole.json()),
            (await content.readline(), await content.readexactly(5)),
            [line async for line in content],
            b"".join([chunk async for chunk, _ in (await response()).content.iter_chunks()]),
        ]

    async with open_client("aiohttp", server) as stock:
        assert await manners(client) == await manners(stock)
    assert stats(client).http_bytes == 0


def test_files_streams_and_pipes_as_bodies(boto, witness, key, tmp_path):
    class Upper(io.BytesIO):
        def read(self, size=-1):
            return super().read(size).upper()

    (tmp_path / "file").write_bytes(DATA)
    with open(tmp_path / "file", "rb") as file:
        for body, expected in [(file, DATA), (Upper(b"abc"), b"ABC"), (bytearray(DATA), DATA)]:
            boto.put_object(Bucket="bucket", Key=key, Body=body)
            assert witness.get_object(Bucket="bucket", Key=key)["Body"].read() == expected
        assert file.tell() == len(DATA)
    reading, writing = os.pipe()
    os.write(writing, DATA)
    os.close(writing)
    with open(reading, "rb") as pipe:
        boto.upload_fileobj(pipe, "bucket", key)
    assert witness.get_object(Bucket="bucket", Key=key)["Body"].read() == DATA
    assert stats(boto).http_bytes == 0


def test_body_that_is_not_at_its_start_is_sent_as_boto_sends_it(server, key):
    def stored(client):
        body = io.BytesIO(DATA)
        body.seek(10)
        client.put_object(Bucket="bucket", Key=key, Body=body)
        return client.get_object(Bucket="bucket", Key=key)["Body"].read()

    client = blocking_client(server, request_checksum_calculation="when_required")
    assert stored(client) == stored(accelerate(client, rdma="shm", rdma_threshold=1))
    assert stats(client).fallbacks == {"http_only": 1}


def test_https_verifies_and_takes_an_unseekable_body(certificates):
    with Server(buckets=["bucket"], certificate=certificates[1]) as server:
        client = accelerate(blocking_client(server, certificates[0]), rdma="shm")
        client.put_object(Bucket="bucket", Key="a", Body=LARGE)
        body = client.get_object(Bucket="bucket", Key="a")["Body"]
        client.put_object(Bucket="bucket", Key="b", Body=body)
        assert client.get_object(Bucket="bucket", Key="b")["Body"].read() == LARGE
        assert stats(client).fallbacks == {"http_only": 1}

        wary = accelerate(blocking_client(server, retries={"total_max_attempts": 1}), rdma="shm")
        with pytest.raises(SSLError):
            wary.get_object(Bucket="bucket", Key="a")


def test_bytes_are_registered_in_place_where_the_provider_can(server, key, monkeypatch):
    registered = []

    class AnyMemory(ShmProvider):
        registers_any_memory = True

        def register(self, view, access):
            shared = self.allocate(len(view))
            registered.extend([shared, view.obj])
            shared[:] = view
            return super().register(shared, access)

    monkeypatch.setattr("s3rdma.boto.state.start_provider", lambda *_: (AnyMemory(), None))
    client = accelerate(blocking_client(server), rdma="shm", memory_limit=MIB)
    client.put_object(Bucket="bucket", Key=key, Body=LARGE)
    assert registered[-1] is LARGE
    assert stats(client).rdma_bytes == len(LARGE)
    assert blocking_client(server).get_object(Bucket="bucket", Key=key)["Body"].read() == LARGE


def test_memory_is_bounded(server, witness, key):
    client = accelerate(blocking_client(server), rdma="shm", rdma_threshold=1, memory_limit=MIB)
    client.put_object(Bucket="bucket", Key=key, Body=noise(PART))
    assert stats(client).fallbacks == {"memory_limit": 1}

    body = client.get_object(Bucket="bucket", Key=key)["Body"]
    server.requests.clear()
    tracemalloc.start()
    try:
        assert sum(map(len, body.iter_chunks(50_000))) == stats(client).rdma_bytes == PART
        assert tracemalloc.get_traced_memory()[1] < PART
    finally:
        tracemalloc.stop()
    assert len({token.rpartition(":")[2] for token in tokens(server)}) == 1

    unread = [client.get_object(Bucket="bucket", Key=key)["Body"] for _ in range(3)]
    assert stats(client).fallbacks == {"memory_limit": 2}
    assert unread.pop().read() == noise(PART)
    unread.clear()
    gc.collect()
    assert client.get_object(Bucket="bucket", Key=key)["Body"].read() == noise(PART)
    assert stats(client).fallbacks == {"memory_limit": 2}


async def test_closing_revokes_all_memory(server, flavour, key):
    async with open_client(flavour, server) as client:
        await put(accelerate(client, rdma="shm", rdma_threshold=1), key, LARGE)
        await read(client, key)
        assert any(map(is_open, tokens(server)))
    assert not any(map(is_open, tokens(server)))
    if flavour == "boto3":
        assert await read(client, key) == LARGE
    assert stats(client).http_bytes == 0


def test_paginators_waiters_and_presigning(server, boto, key):
    boto.put_object(Bucket="bucket", Key=key, Body=DATA)
    boto.get_waiter("object_exists").wait(Bucket="bucket", Key=key)
    pages = boto.get_paginator("list_objects_v2").paginate(Bucket="bucket", Prefix=key)
    assert key in pages.search("Contents[].Key")
    server.requests.clear()
    where = {"Bucket": "bucket", "Key": key}
    httpx.put(boto.generate_presigned_url("put_object", where), content=b"new")
    assert httpx.get(boto.generate_presigned_url("get_object", where)).content == b"new"
    assert not tokens(server)


async def test_hooks_on_arguments_and_results_run_once(server, client, key):
    seen = []

    def add_prefix(params, **_):
        params["Key"] = f"tenant/{params['Key']}"

    def add_header(params, **_):
        params["headers"]["x-gateway"] = "yes"

    client.meta.events.register("provide-client-params.s3", add_prefix)
    client.meta.events.register("before-call.s3", add_header)
    client.meta.events.register(
        "after-call.s3", lambda http_response, **_: seen.append(http_response.status_code)
    )
    await put(client, key, LARGE)
    assert await read(client, key) == LARGE
    assert seen == [200, 200]
    for request in server.requests:
        assert request.key.startswith(f"tenant/{key}")
        assert request.headers["x-gateway"] == "yes"
    assert stats(client).http_bytes == 0


def test_hooks_that_change_the_body_or_the_range_are_obeyed(boto, key):
    def replace_body(request, **_):
        request.data = b"hooked"
        del request.headers["x-amz-checksum-crc32"], request.headers["x-amz-sdk-checksum-algorithm"]

    boto.meta.events.register("before-sign.s3.PutObject", replace_body)
    boto.meta.events.register(
        "before-sign.s3.GetObject",
        lambda request, **_: request.headers.add_header("Range", "bytes=1-2"),
    )
    boto.put_object(Bucket="bucket", Key=key, Body=DATA)
    assert boto.get_object(Bucket="bucket", Key=key)["Body"].read() == b"oo"
    assert stats(boto).fallbacks == {"http_only": 2}


def test_a_hook_may_call_the_client(server, key):
    client = blocking_client(server, max_pool_connections=1)
    accelerate(client, rdma="shm", rdma_threshold=1)

    def audit(request, **_):
        if request.url.endswith(key):
            client.put_object(Bucket="bucket", Key="audit", Body=b"x")

    client.meta.events.register("before-send.s3.PutObject", audit)
    client.put_object(Bucket="bucket", Key=key, Body=DATA)
    assert stats(client).rdma_bytes == len(DATA) + 1


def test_stubs_and_mocks_keep_the_network_quiet(server, boto):
    with Stubber(boto) as stubber:
        stubber.add_response("put_object", {"ETag": "stub"})
        assert boto.put_object(Bucket="bucket", Key="key", Body=DATA)["ETag"] == "stub"

    class Raw(io.BytesIO):
        def stream(self):
            yield self.read()

    def mock(request, **_):
        body = b"mock" if request.method == "GET" else b""
        return AWSResponse(request.url, 200, {"content-length": str(len(body))}, Raw(body))

    boto.meta.events.register("before-send.s3", mock)
    boto.put_object(Bucket="bucket", Key="key", Body=DATA)
    assert boto.get_object(Bucket="bucket", Key="key")["Body"].read() == b"mock"
    assert operations(server) == []
