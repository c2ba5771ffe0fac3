"""The rules that keep data safe, under boto calls."""

import asyncio
import logging
import os
import re
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from botocore.exceptions import ClientError, EndpointConnectionError, FlexibleChecksumError
from s3transfer import exceptions as transfer_errors
from starlette.responses import Response

from s3rdma import IntegrityError, OutcomeUnknownError, RdmaUnavailableError
from s3rdma.boto import accelerate, stats
from s3rdma.testing import Server
from tests.boto.clients import (
    RANGE,
    blocking_client,
    done,
    is_open,
    open_client,
    put,
    read,
    send_parts,
    tokens,
)
from tests.support.data import PART, noise, operations
from tests.support.interrupts import CtrlC

DATA, LARGE = noise(5000), noise(3 * RANGE)
PROBE = ["CreateMultipartUpload", "UploadPart", "AbortMultipartUpload"]


def has_token(scope):
    return b"x-amz-rdma-token" in dict(scope["headers"])


def is_listing(scope):
    return scope["method"] == "GET" and b"uploadId" in scope["query_string"]


def refuse(when, status, code):
    async def handler(app, scope, receive, send):
        refusal = Response(f"<Error><Code>{code}</Code></Error>", status)
        await (refusal if when(scope) else app)(scope, receive, send)

    return handler


def rewrite(when, headers=(), body=None):
    """Change a reply's headers, where None removes one, or its body by `body(bytes)`."""
    headers = {**dict(headers), **({"content-length": None} if body else {})}

    async def handler(app, scope, receive, send):
        async def changed(message):
            if message["type"] == "http.response.start":
                kept = [pair for pair in message["headers"] if pair[0].decode() not in headers]
                added = [(n.encode(), v.encode()) for n, v in headers.items() if v is not None]
                message["headers"] = kept + added
            elif body:
                message["body"] = body(message["body"])
            await send(message)

        await app(scope, receive, changed if when(scope) else send)

    return handler


class Stall:
    """Holds a request that has a token, and calls `then`."""

    def __init__(self, server, then=lambda: None):
        self.token, self.then, self.go = None, then, threading.Event()
        server.faults.handler = self

    async def __call__(self, app, scope, receive, send):
        if has_token(scope):
            self.token = dict(scope["headers"])[b"x-amz-rdma-token"].decode()
            self.then()
            await asyncio.to_thread(self.go.wait, 60)
        await app(scope, receive, send)


async def interrupted(server, flavour, work, *, answer=False):
    """Ctrl-C a blocking call, or cancel a task, while the server holds its token."""
    ctrl_c = CtrlC()
    if flavour == "boto3":
        expected, task = KeyboardInterrupt, None
        stall = Stall(server, ctrl_c.press)
        if answer:
            ctrl_c.on_interrupt = stall.go.set
    else:
        expected, task = asyncio.CancelledError, asyncio.create_task(work)

        def cancel():
            task.cancel()
            if answer:
                stall.go.set()

        stall = Stall(server, lambda: task.get_loop().call_soon_threadsafe(cancel))
    try:
        with ctrl_c, pytest.raises(expected):
            await (task or work)
        return is_open(stall.token)
    finally:
        stall.go.set()
        server.faults.handler = None


async def test_first_put_is_probed_and_goes_by_rdma(server, client, witness, key):
    await put(client, key, DATA)
    assert operations(server) == [*PROBE, "PutObject"]
    headers = server.requests[-1].headers
    assert headers["content-length"] == "0"
    assert headers["x-amz-content-sha256"] == "UNSIGNED-PAYLOAD"
    assert "x-amz-rdma-token" in headers["authorization"]
    assert "x-amz-checksum-crc32" in headers
    assert "expect" not in headers
    assert stats(client).rdma_bytes == len(DATA)
    assert await read(witness, key) == DATA
    assert "Uploads" not in witness.list_multipart_uploads(Bucket="bucket", Prefix=key)


@pytest.mark.parametrize("behaviour", ["unaware", "declines", "declines-with-error"])
async def test_unproven_bucket_gets_no_bodiless_put(server, client, key, behaviour):
    server.behaviour = behaviour
    for _ in range(2):
        await put(client, key, DATA)
    # Versity answers 501 to parts alone, so after that a read is tried for proof.
    read = ["GetObject"] if behaviour == "declines-with-error" else []
    assert operations(server) == [*PROBE, "PutObject", *read, "PutObject"]
    assert [r.operation for r in server.requests if r.proposed] == ["UploadPart", *read]


async def test_one_probe_serves_all_waiters(server, client, flavour, key):
    def send(number):
        return client.put_object(Bucket="bucket", Key=f"{key}/{number}", Body=DATA)

    if flavour == "boto3":
        with ThreadPoolExecutor(16) as threads:
            list(threads.map(send, range(32)))
    else:
        await asyncio.gather(*map(send, range(32)))
    assert operations(server).count("CreateMultipartUpload") == 1
    assert stats(client).rdma_bytes == 32 * len(DATA)


async def test_refused_probe_means_http(server, client, key):
    server.faults.handler = refuse(lambda scope: scope["method"] == "POST", 403, "AccessDenied")
    await put(client, key, DATA)
    assert stats(client).fallbacks == {"unproven": 1}


async def test_interrupted_probe_is_aborted(server, client, flavour, witness, key):
    assert not await interrupted(server, flavour, put(client, key, DATA))
    assert "Uploads" not in witness.list_multipart_uploads(Bucket="bucket", Prefix=key)


@pytest.mark.parametrize("condition", ["none", "argument", "hook"])
async def test_mixed_fleet_is_repaired(server, client, witness, key, condition):
    await put(client, "proof", DATA)
    server.behaviour = "unaware"
    if condition == "hook":
        client.meta.events.register(
            "before-sign.s3.PutObject",
            lambda request, **_: request.headers.add_header("If-None-Match", "*"),
        )
    arguments = {"IfNoneMatch": "*"} if condition == "argument" else {}
    reply = await put(client, key, DATA, Metadata={"a": "b"}, **arguments)
    assert operations(server)[-3:] == ["PutObject", "HeadObject", "PutObject"]
    assert ("if-match" in server.requests[-1].headers) == (condition != "none")
    found = witness.get_object(Bucket="bucket", Key=key)
    assert (found["Body"].read(), found["Metadata"]) == (DATA, {"a": "b"})
    assert found["ETag"] == reply["ETag"]
    assert stats(client).fallbacks == {"unaware": 1}


async def test_repair_suits_a_server_that_wants_etags_unquoted(server, client, witness, key):
    def is_quoted(scope):
        return b'"' in dict(scope["headers"]).get(b"if-match", b"")

    await put(client, "proof", DATA)
    server.behaviour = "unaware"
    server.faults.handler = refuse(is_quoted, 412, "PreconditionFailed")
    await put(client, key, DATA, IfNoneMatch="*")
    assert await read(witness, key) == DATA


@pytest.mark.parametrize("behaviour", ["accepts", "unaware"])
async def test_condition_that_fails_after_a_lost_reply_is_in_doubt(server, client, key, behaviour):
    async def lose_reply(app, scope, receive, send):
        await app(scope, receive, (lambda _: done(None)) if has_token(scope) else send)
        if has_token(scope):
            await Response(status_code=504)(scope, receive, send)

    await put(client, "proof", DATA)
    server.behaviour, server.faults.handler = behaviour, lose_reply
    with pytest.raises(OutcomeUnknownError):
        await put(client, key, DATA, IfNoneMatch="*")


async def test_silent_success_is_confirmed(server, client, key):
    await put(client, key, DATA)
    server.faults.handler = rewrite(has_token, {"x-amz-rdma-reply": None})
    await put(client, key, DATA)
    assert operations(server)[-2:] == ["PutObject", "HeadObject"]
    assert stats(client).rdma_bytes == 2 * len(DATA)


async def test_failed_repair_is_an_integrity_error(server, client, key):
    await put(client, key, DATA)
    server.behaviour = "unaware"
    server.faults.handler = refuse(lambda scope: not has_token(scope), 403, "AccessDenied")
    with pytest.raises(IntegrityError, match="put it again"):
        await put(client, key, DATA)


async def test_interruption_does_not_stop_a_repair(
    server, client, flavour, witness, key, monkeypatch
):
    monkeypatch.setattr("s3rdma.negotiation.procedures.REPLY_GRACE_SECONDS", 60)
    await put(client, key, b"old")
    server.behaviour = "unaware"
    await interrupted(server, flavour, put(client, key, DATA), answer=True)
    assert await read(witness, key) == DATA


@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        (rewrite(has_token, {"x-amz-rdma-bytes-transferred": "7"}), "incomplete"),
        (refuse(has_token, 500, "InternalError"), "server_error"),
        (refuse(has_token, 400, "InvalidRDMAToken"), "rejected"),
    ],
)
async def test_failed_proposals_are_sent_again_over_http(server, client, key, fault, reason):
    await put(client, key, b"old")
    server.faults.handler = fault
    await put(client, key, DATA)
    assert await read(client, key) == DATA
    assert stats(client).fallbacks == {reason: 2}


async def test_another_checksum_in_the_reply_is_repaired(server, client, key):
    await put(client, key, b"old")
    server.faults.handler = rewrite(has_token, {"x-amz-checksum-crc32": "AAAAAA=="})
    await put(client, key, DATA)
    assert stats(client).fallbacks == {"incomplete": 1}


async def test_noobaa_parts_land_in_place(server, client, witness, key):
    server.behaviour = "noobaa"
    upload = await send_parts(client, key, [noise(PART), DATA])
    await done(client.complete_multipart_upload(**upload))
    assert operations(server)[-2:] == ["ListParts", "CompleteMultipartUpload"]
    assert stats(client).rdma_bytes == PART + len(DATA)
    assert await read(witness, key) == noise(PART) + DATA


async def test_wrong_part_stops_completion_until_it_is_sent_again(server, client, witness, key):
    upload = await send_parts(client, key, [DATA])
    server.faults.handler = rewrite(is_listing, body=lambda b: b.replace(b">5000<", b">NaN<"))
    with pytest.raises(IntegrityError, match="part 1 at the wrong size"):
        await done(client.complete_multipart_upload(**upload))
    assert "CompleteMultipartUpload" not in operations(server)

    where = {name: upload[name] for name in ("Bucket", "Key", "UploadId")}
    await done(client.upload_part(**where, PartNumber=1, Body=DATA))
    assert not server.requests[-1].proposed
    await done(client.complete_multipart_upload(**upload))
    assert await read(witness, key) == DATA


async def test_size_is_checked_afterwards_where_listing_is_denied(server, client, key):
    upload = await send_parts(client, key, [DATA])
    deny = refuse(is_listing, 403, "AccessDenied")
    shorten = rewrite(lambda scope: scope["method"] == "HEAD", {"content-length": "1"})
    server.faults.handler = lambda app, scope, *rest: (deny if is_listing(scope) else shorten)(
        app, scope, *rest
    )
    with pytest.raises(IntegrityError, match="has 1 bytes, but 5000"):
        await done(client.complete_multipart_upload(**upload))


async def test_empty_bodies_and_directory_keys_go_over_http(server, client):
    await put(client, "empty", b"")
    await put(client, "folder/", DATA)
    assert not tokens(server)
    assert stats(client).fallbacks == {"directory_key": 1}


@pytest.mark.parametrize("verb", ["get", "put"])
async def test_interruption_revokes_the_token(server, client, flavour, key, verb, monkeypatch):
    monkeypatch.setattr("s3rdma.negotiation.procedures.REPLY_GRACE_SECONDS", 0.01)
    await put(client, key, DATA)
    assert is_open(tokens(server)[-1])
    work = read(client, key) if verb == "get" else put(client, key, DATA)
    assert not await interrupted(server, flavour, work)
    assert await read(client, key) == DATA


async def test_time_out_revokes_the_token_and_falls_back(server, flavour, witness, key):
    await put(witness, key, DATA)
    stall = Stall(server)
    async with open_client(flavour, server, read_timeout=0.3) as client:
        accelerate(client, rdma="shm", rdma_threshold=1)
        assert await read(client, key) == DATA
        assert not is_open(stall.token)
        assert stats(client).fallbacks == {"no_reply": 1}
    stall.go.set()


@pytest.mark.parametrize("conditions", ["honoured", "ignored"])
async def test_ranges_are_of_one_version(server, client, witness, key, conditions):
    await put(witness, key, LARGE)
    body = (await done(client.get_object(Bucket="bucket", Key=key)))["Body"]
    if conditions == "honoured":
        await put(witness, key, noise(len(LARGE), seed=1))
    else:
        server.faults.handler = rewrite(has_token, {"etag": '"other"'})
    with pytest.raises(ClientError, match=r"PreconditionFailed.*changed while"):
        await done(body.read())
    assert "if-match" in server.requests[-1].headers


@pytest.mark.parametrize("replacement", [DATA, b""], ids=["shorter", "empty"])
def test_managed_download_does_not_mix_versions(boto, witness, key, tmp_path, replacement):
    witness.put_object(Bucket="bucket", Key=key, Body=LARGE)
    pending = [replacement]

    def replace(_):
        if pending:
            witness.put_object(Bucket="bucket", Key=key, Body=pending.pop())

    # Later releases of s3transfer put their own error in place of PreconditionFailed.
    with pytest.raises(getattr(transfer_errors, "S3DownloadFailedError", ClientError)):
        boto.download_file("bucket", key, tmp_path / "out", Callback=replace)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("behaviour", ["declines", "declines-with-error", "unaware"])
async def test_later_ranges_fall_back_by_themselves(server, client, witness, key, behaviour):
    await put(witness, key, LARGE)
    body = (await done(client.get_object(Bucket="bucket", Key=key)))["Body"]
    server.behaviour = behaviour
    assert await done(body.read()) == LARGE
    assert (stats(client).rdma_bytes, stats(client).http_bytes) == (RANGE, 2 * RANGE)


async def test_reply_without_a_range_is_not_trusted(server, client, witness, key):
    await put(witness, key, DATA)
    server.faults.handler = rewrite(has_token, {"content-range": None})
    assert await read(client, key) == DATA
    assert stats(client).fallbacks == {"incomplete": 1}


@pytest.mark.parametrize("data", [DATA, LARGE], ids=["one range", "three"])
async def test_checksum_is_verified(server, client, witness, key, data):
    await put(witness, key, data)
    server.faults.handler = rewrite(lambda _: True, {"x-amz-checksum-crc32": "AAAAAA=="})
    with pytest.raises(FlexibleChecksumError):
        await read(client, key)
    assert stats(client).rdma_bytes == len(data)


@pytest.mark.parametrize("behaviour", ["unaware", "declines", "declines-with-error"])
async def test_required_rdma_raises_and_stores_nothing(server, flavour, witness, key, behaviour):
    await put(witness, key, DATA)
    server.behaviour = behaviour
    async with open_client(flavour, server) as client:
        accelerate(client, rdma="shm", require_rdma=True, rdma_threshold=100)
        with pytest.raises(RdmaUnavailableError):
            await put(client, key, noise(200))
        with pytest.raises(RdmaUnavailableError):
            await read(client, key)
        assert await read(client, key, Range="bytes=0-9") == DATA[:10]
    assert await read(witness, key) == DATA


def test_required_rdma_follows_the_retry_rules(server, witness, key):
    client = blocking_client(server, retries={"total_max_attempts": 2})
    accelerate(client, rdma="shm", require_rdma=True, rdma_threshold=1)
    client.put_object(Bucket="bucket", Key=key, Body=b"old")
    client.meta.events.register_first(
        "needs-retry.s3.PutObject", lambda attempts, **_: 0 if attempts < 2 else None
    )
    failures = iter([True, False, True, True])
    server.faults.handler = refuse(lambda _: next(failures, False), 503, "SlowDown")
    reply = client.put_object(Bucket="bucket", Key=key, Body=DATA)
    assert reply["ResponseMetadata"]["RetryAttempts"] == stats(client).retries == 1
    with pytest.raises(RdmaUnavailableError):
        client.put_object(Bucket="bucket", Key=key, Body=b"new")
    assert witness.get_object(Bucket="bucket", Key=key)["Body"].read() == DATA


@pytest.mark.parametrize("required", [False, True])
async def test_absent_server_or_bucket_gives_botos_error(server, flavour, required):
    options = {"rdma": "shm", "rdma_threshold": 1, "require_rdma": required}
    with Server() as gone:
        pass
    async with open_client(flavour, gone, retries={"total_max_attempts": 1}) as client:
        accelerate(client, **options)
        for work in (put(client, "key", DATA), read(client, "key")):
            with pytest.raises(EndpointConnectionError):
                await work
    async with open_client(flavour, server) as client:
        accelerate(client, **options)
        with pytest.raises(client.exceptions.NoSuchBucket):
            await done(client.put_object(Bucket="absent", Key="key", Body=DATA))


def test_no_log_line_or_error_shows_a_token(server, boto, key, caplog):
    async def quote(app, scope, receive, send):
        token = dict(scope["headers"])[b"x-amz-rdma-token"].decode()
        text = f"<Error><Code>AccessDenied</Code><Message>{token}</Message></Error>"
        await Response(text, 403)(scope, receive, send)

    with caplog.at_level(logging.DEBUG):
        boto.put_object(Bucket="bucket", Key=key, Body=DATA)
        logging.getLogger("botocore.auth").debug("%s", f"x-amz-rdma-token:{tokens(server)[0]}")
        server.faults.handler = quote
        with pytest.raises(ClientError) as raised:
            boto.get_object(Bucket="bucket", Key=key)
    assert "Sending http request" in caplog.text
    assert not re.search(r":0000:[0-9a-f]{6}:0:", caplog.text + repr(raised.value.response))


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_forked_child_has_its_own_registrations(server, boto, key):
    boto.put_object(Bucket="bucket", Key=key, Body=LARGE)
    body = boto.get_object(Bucket="bucket", Key=key)["Body"]
    head, before = body.read(10), tokens(server)
    if (child := os.fork()) == 0:
        try:
            boto.close()  # Its sockets are the parent's, as with any boto client.
            boto.put_object(Bucket="bucket", Key=f"{key}/child", Body=DATA)
            whole = head + body.read() == LARGE
            os._exit(0 if whole and stats(boto).rdma_bytes == len(DATA + LARGE) - 10 else 1)
        finally:
            os._exit(2)
    assert os.waitpid(child, 0)[1] == 0
    assert {int(token.split(":")[2], 16) for token in tokens(server)[len(before) :]} == {child}
    assert head + body.read() == LARGE
    boto.put_object(Bucket="bucket", Key=key, Body=LARGE)
    assert tokens(server)[-1] in before
    assert stats(boto).http_bytes == 0
