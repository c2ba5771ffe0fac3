"""A proposal's form, and every row of the reply table, from end to end."""

import pytest

from s3rdma import (
    Fallback,
    InvalidRangeError,
    NotFoundError,
    PermissionDeniedError,
    PreconditionError,
)
from s3rdma._util.checksums import checksum_of
from s3rdma.negotiation import support_cache
from s3rdma.rdma.tokens import ShmToken
from tests.faults.injector import (
    COUNT,
    GET,
    PART,
    PUT,
    REPORT,
    TOKEN,
    decline,
    lose_reply,
    lose_request,
    refuse,
    rewrite,
    store_short,
    unaware,
)
from tests.faults.rig import SMALL, context_of, direct_only
from tests.support.data import noise

pytestmark = direct_only
DATA = noise(SMALL)


async def get_put_and_part(rig, client):
    """Move DATA with each operation, check that it arrived, and return the three results."""
    buffer = bytearray(SMALL)
    await rig.store(DATA, "source")
    read = await client.get_into("bucket", "source", buffer)
    written = await client.put("bucket", "key", DATA)
    upload = await client.create_multipart_upload("bucket", "parts")
    part = await client.upload_part(upload, 1, DATA)
    await client.complete_multipart_upload(upload, [part])
    assert buffer == await rig.stored() == await rig.stored("parts") == DATA
    return read, written, part


async def test_the_form_of_a_proposal(rig):
    client = await rig.proven_client()
    await client.put("bucket", "key", DATA, content_encoding="gzip", metadata={"a": "b"})
    await client.get("bucket", "key", 100, 5000)

    put, get = (call.headers for call in rig.faults.calls)
    for headers, size in ((put, SMALL), (get, 5000)):
        assert ShmToken.decode(headers[TOKEN]).size == size
        assert headers["x-amz-rdma-agent"] == "cuobj"
        assert headers["x-amz-content-sha256"] == "UNSIGNED-PAYLOAD"
        assert TOKEN in headers["authorization"].split("SignedHeaders=")[1]
    assert (get["range"], get["x-amz-checksum-mode"]) == ("bytes=100-5099", "ENABLED")
    assert put["content-length"] == "0"
    assert put["x-amz-checksum-crc32c"] == checksum_of("crc32c", DATA)
    assert (put["content-encoding"], put["x-amz-meta-a"]) == ("gzip", "b")
    assert not put.keys() & {"content-md5", "expect", "transfer-encoding", "x-amz-trailer"}


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {REPORT: "200"},
        {REPORT: "204"},
        {COUNT: None, "x-amz-rdma-bytes": str(SMALL)},
        {COUNT: f"{SMALL}/{SMALL}"},
    ],
)
async def test_a_success_takes_one_request(rig, changes):
    client = await rig.proven_client()
    rig.faults.add(rewrite(reply=changes), proposed=True, times=None)
    for result in await get_put_and_part(rig, client):
        assert (result.rdma_bytes, result.fallbacks) == (SMALL, {})
    assert rig.faults.seen(GET, PUT, PART) == [f"{name}+token" for name in (GET, PUT, PART)]


FAILURES = {
    "short count": (rewrite(reply={COUNT: "100"}), Fallback.INCOMPLETE),
    "501": (refuse(501, "NotImplemented"), Fallback.DECLINED),
    "error with reply 501": (refuse(500, "InternalError", {REPORT: "501"}), Fallback.DECLINED),
    "NotEnabled": (refuse(400, "NotEnabled"), Fallback.DECLINED),
    "S3InvalidRdmaToken": (refuse(400, "S3InvalidRdmaToken"), Fallback.REJECTED),
    "InvalidRDMAToken": (refuse(400, "InvalidRDMAToken"), Fallback.REJECTED),
    "InvalidArgument": (refuse(400, "InvalidArgument"), Fallback.REJECTED),
    "InvalidRequest": (refuse(400, "InvalidRequest"), Fallback.REJECTED),
    "BadDigest": (refuse(400, "BadDigest"), Fallback.REJECTED),
    "500": (refuse(500, "InternalError"), Fallback.SERVER_ERROR),
    "502": (refuse(502), Fallback.SERVER_ERROR),
    "503": (refuse(503, "ServiceUnavailable"), Fallback.SERVER_ERROR),
    "lost request": (lose_request, Fallback.NO_REPLY),
    "lost reply": (lose_reply, Fallback.NO_REPLY),
}


@pytest.mark.parametrize(("fault", "reason"), FAILURES.values(), ids=FAILURES)
async def test_a_failed_proposal_is_sent_once_more_without_its_token(rig, fault, reason):
    client = await rig.proven_client(max_attempts=1)
    rig.faults.add(fault, proposed=True, times=None)
    for result in await get_put_and_part(rig, client):
        assert (result.path, result.http_bytes, result.fallbacks) == ("http", SMALL, {reason: 1})
    seen = rig.faults.seen(GET, PUT, PART)
    if fault is FAILURES["502"][0]:  # The server may have restarted, so it is probed again.
        seen = [call for call in seen if not call.startswith("probe")]
    assert seen == [name + token for name in (GET, PUT, PART) for token in ("+token", "")]


@pytest.mark.parametrize(
    ("fault", "reason"), [(decline, Fallback.DECLINED), (unaware, Fallback.UNAWARE)]
)
async def test_a_get_that_is_answered_with_a_body_takes_one_request(rig, fault, reason):
    await rig.store(DATA)
    rig.faults.add(fault)
    client = rig.client()
    assert await client.get("bucket", "key") == DATA
    assert client.stats.fallbacks == {reason: 1}
    assert rig.faults.seen() == ["GetObject+token"]


async def test_a_declined_write_is_sent_over_http(rig):
    client = await rig.proven_client()
    rig.faults.add(decline, PUT, PART, proposed=True, times=None)
    _, *writes = await get_put_and_part(rig, client)
    assert [result.fallbacks for result in writes] == [{Fallback.DECLINED: 1}] * 2


async def test_a_short_write_that_is_called_a_success_is_done_again(rig):
    client = await rig.proven_client()
    rig.faults.add(store_short(100), PUT, PART, proposed=True, times=None)
    _, *writes = await get_put_and_part(rig, client)
    assert [result.fallbacks for result in writes] == [{Fallback.INCOMPLETE: 1}] * 2


@pytest.mark.parametrize("dropped", [{}, {"content-range": None}])
async def test_a_proxy_that_drops_a_gets_report_does_not_empty_the_object(rig, dropped):
    await rig.store(DATA)
    rig.faults.add(rewrite(reply={REPORT: None, COUNT: None, **dropped}, status=200))
    assert await rig.client().get("bucket", "key") == DATA


async def test_a_range_that_the_server_shortens_is_finished_over_http(rig):
    await rig.store(DATA)
    rig.faults.add(rewrite({"range": "bytes=0-999"}))
    buffer = bytearray(SMALL)
    result = await rig.client().get_into("bucket", "key", buffer)
    assert buffer == DATA
    assert (result.rdma_bytes, result.http_bytes) == (1000, SMALL - 1000)
    assert result.fallbacks == {Fallback.INCOMPLETE: 1}


async def test_ordinary_errors_are_raised_and_say_nothing_of_rdma(rig):
    client = await rig.proven_client()
    await rig.store(DATA)
    rig.faults.add(refuse(403, "AccessDenied"), key="secret", times=None)
    for _ in range(support_cache.DECLINES_BEFORE_PAUSE):
        with pytest.raises(PermissionDeniedError):
            await client.put("bucket", "secret", DATA)
        with pytest.raises(NotFoundError):
            await client.get("bucket", "missing")
        with pytest.raises(PreconditionError):
            await client.put("bucket", "key", DATA, if_match='"other"')
        with pytest.raises(InvalidRangeError):
            await client.get("bucket", "key", SMALL + 1)
    assert set(rig.faults.seen(GET, PUT)) == {"GetObject+token", "PutObject+token"}
    assert {result.path for result in await get_put_and_part(rig, client)} == {"shm"}


async def test_proposals_pause_after_repeated_declines_and_then_resume(rig):
    client, now = await rig.proven_client(), [0.0]
    context_of(client).policy.support = support_cache.SupportCache(lambda: now[0])
    rig.faults.add(refuse(501), proposed=True, times=3)
    for _ in range(5):
        await client.get("bucket", "proof")
    assert client.stats.fallbacks == {Fallback.DECLINED: 3, Fallback.PAUSED: 2}
    assert len(rig.faults.calls) == 3 * 2 + 2

    now[0] += support_cache.FIRST_PAUSE_SECONDS
    assert (await client.get_into("bucket", "proof", bytearray(SMALL))).path == "shm"
