"""What Ceph and Versity do, and stores of several nodes."""

import asyncio
from contextlib import AsyncExitStack

import pytest

from s3rdma import Client, Fallback, InvalidRangeError, RdmaUnavailableError, files
from s3rdma.boto import accelerate, stats
from s3rdma.negotiation import support_cache
from s3rdma.rdma import memlock
from s3rdma.testing import Server
from tests.boto import clients as boto
from tests.faults.injector import (
    GET,
    HEAD,
    PART,
    PUT,
    TOKEN,
    Injector,
    lose_request,
    refuse,
    unaware,
)
from tests.faults.rig import SMALL, context_of, direct_only
from tests.negotiation.test_scenarios import DATA, caller, required  # noqa: F401
from tests.support.data import MIB

pytestmark = direct_only
LARGE = bytes(range(256)) * (80 * MIB // 256)


def windows(rig):
    """In MiB."""
    calls = [call for call in rig.faults.calls if call.proposed and call.operation == GET]
    return [int(call.headers[TOKEN].split(":")[1], 16) / MIB for call in calls]


async def read_large(client):
    async with client.allocate(len(LARGE)) as buffer:
        result = await client.get_into("bucket", "key", buffer)
        assert buffer.tobytes() == LARGE
    return result


async def test_windows_grow_with_the_read_within_what_can_be_locked(rig, monkeypatch):
    await rig.store(LARGE)
    client = rig.client(part_size=None)
    assert (await read_large(client)).path == "shm"
    assert windows(rig) == [8] + [9] * 8
    monkeypatch.setattr(memlock, "limit", lambda: 64 * MIB)
    monkeypatch.setattr(context_of(client).provider, "name", "one that locks")
    await read_large(client)
    assert windows(rig)[9:] == [8] * 10


async def test_cephs_cap_is_learnt_from_one_refusal_which_is_no_decline(rig):
    await rig.store(LARGE)
    rig.server.behaviour = "ceph"
    client = rig.client(part_size=None, require_rdma=True)
    for _ in range(2):
        result = await read_large(client)
        assert (result.path, result.fallbacks) == ("shm", {})
    assert [size for size in windows(rig) if size > 8] == [9]


async def test_a_given_part_size_is_obeyed_even_above_the_cap(rig):
    await rig.store(LARGE[: 22 * MIB])
    rig.server.behaviour = "ceph"
    client = rig.client(part_size=9 * MIB)
    result = await client.get_into("bucket", "key", bytearray(22 * MIB))
    assert (result.rdma_bytes, result.fallbacks) == (4 * MIB, {Fallback.TOO_LARGE: 2})
    with pytest.raises(RdmaUnavailableError, match="leave part_size out"):
        await rig.client(part_size=9 * MIB, require_rdma=True).get("bucket", "key")


async def test_a_cap_that_was_only_an_outage_lapses(rig, monkeypatch):
    monkeypatch.setattr(support_cache, "CAP_SECONDS", 0)
    await rig.store(DATA)
    rig.faults.add(refuse(503, "ServiceUnavailable"), GET)
    client = rig.client(part_size=9 * MIB)
    assert [await client.get("bucket", "key") for _ in range(2)] == [DATA, DATA]
    assert (client.stats.fallbacks, client.stats.rdma_bytes) == ({Fallback.TOO_LARGE: 1}, SMALL)


async def test_an_offset_past_the_end_is_named_where_a_head_goes_first(rig):
    await rig.store(DATA)
    rig.server.behaviour = "versity-rc"
    client = rig.client()
    await client.get("bucket", "key")
    with pytest.raises(InvalidRangeError, match="past the end"):
        await client.get("bucket", "key", len(DATA) + 1)


@pytest.mark.parametrize("code", ["SlowDown", None])
async def test_neither_throttling_nor_a_proxys_503_is_taken_for_a_cap(rig, code):
    await rig.store(DATA)
    rig.faults.add(refuse(503, code), GET)
    client = rig.client(part_size=9 * MIB)
    await client.get("bucket", "key")
    assert context_of(client).policy.support.max_window is None


@pytest.mark.parametrize("required", [False, True])
class TestVersity:
    async def test_a_window_that_is_too_long_is_proposed_again_once(self, rig, caller):  # noqa: F811
        await rig.store(DATA)
        rig.server.behaviour = "versity-rc"
        assert [await caller.get() for _ in range(4)] == [DATA] * 4
        assert (caller.stats().rdma_bytes, caller.stats().fallbacks) == (4 * SMALL, {})
        assert rig.faults.seen(GET) == [f"{GET}+token"] * 5

    async def test_a_put_goes_by_rdma_though_parts_cannot(self, rig, caller):  # noqa: F811
        rig.server.behaviour = "versity-cuobject"
        await caller.put()
        assert (caller.stats().path, await rig.stored()) == ("shm", DATA)
        assert [entry.key async for entry in rig.witness.list("bucket")] == ["key"]


async def test_elsewhere_a_refused_part_is_followed_by_a_read(rig, caller):  # noqa: F811
    rig.faults.add(refuse(501, "NotImplemented"), PART, is_probe=True)
    for _ in range(2):
        await caller.put()
    assert rig.faults.seen(GET, HEAD, PUT) == [PUT, f"{GET}+token", f"{PUT}+token"]
    assert await rig.stored() == DATA


@pytest.mark.parametrize("is_required", [False, True])
@pytest.mark.parametrize(
    ("behaviour", "sizes"), [("accepts", [8, 32, 32, 8]), ("ceph", [8, 32, *[8] * 9])]
)
async def test_a_boto_body_that_is_read_whole_takes_windows_up_to_the_cap(
    rig, is_required, behaviour, sizes
):
    await rig.store(LARGE)
    rig.server.behaviour = behaviour
    async with boto.open_client("boto3", rig.server) as client:
        accelerate(client, rdma="shm", require_rdma=is_required)
        assert await boto.read(client, "key") == LARGE
        assert (stats(client).path, stats(client).fallbacks) == ("shm", {})
    assert windows(rig) == sizes


async def test_a_pause_after_an_outage_does_not_blame_declines(rig):
    await rig.store(DATA)
    rig.faults.add(refuse(500, "InternalError"), GET, proposed=True, times=None)
    client = rig.client()
    for _ in range(5):
        await client.get("bucket", "key")
    assert rig.faults.seen(GET).count(f"{GET}+token") == 3
    assert client.stats.fallbacks == {Fallback.SERVER_ERROR: 5}


class TestNodes:
    @pytest.fixture
    def second(self, rig):
        """Another front to the rig's store."""
        faults = Injector(rig.server.credentials)
        with Server(middleware=lambda app: faults(rig.faults.app)) as server:
            yield server.endpoint_url, faults

    async def test_an_unaware_node_never_gets_a_put_with_a_token(self, rig, second):
        url, faults = second
        faults.add(unaware, proposed=True, is_probe=None, times=None)
        async with Client([rig.server.endpoint_url, url], rdma="shm", rdma_threshold=1) as client:
            await asyncio.gather(*(client.put("bucket", f"{n}", DATA) for n in range(12)))
            assert client.stats.path == "shm+http"
        assert f"{PUT}+token" not in faults.seen()
        assert [await rig.stored(f"{n}") for n in range(12)] == [DATA] * 12

    async def test_required_rdma_goes_on_while_one_node_is_up(self, rig, second):
        url, faults = second
        options = {"rdma": "shm", "rdma_threshold": 1, "require_rdma": True, "max_attempts": 2}
        async with Client([url, rig.server.endpoint_url], **options) as client:
            for number in range(8):
                if number == 4:
                    faults.add(refuse(502), is_probe=None, times=None)
                await client.put("bucket", "key", DATA)
                assert await client.get("bucket", "key") == DATA
            assert client.stats.path == "shm"
        assert f"{PUT}+token" in faults.seen() or f"{GET}+token" in faults.seen()

    @pytest.fixture
    async def open_both(self, rig, second):
        async with AsyncExitStack() as stack:
            urls = [rig.server.endpoint_url, second[0]]
            yield lambda **options: stack.enter_async_context(
                Client(urls, rdma="shm", rdma_threshold=1, **options)
            )

    async def test_each_node_is_probed_once_when_all_hang_up(self, rig, second, open_both):
        for faults in (rig.faults, second[1]):
            faults.add(lose_request, proposed=True, is_probe=None, times=None)
        client = await open_both()
        assert (await client.put("bucket", "key", DATA)).path == "http"
        assert client.stats.requests < 12
        assert await rig.stored() == DATA

    @pytest.mark.parametrize("attempts", [1, 2, 3])
    async def test_required_rdma_obeys_max_attempts(self, rig, second, open_both, attempts):
        await rig.store(DATA)
        for faults in (rig.faults, second[1]):
            faults.add(refuse(500, "InternalError"), proposed=True, is_probe=None, times=None)
        client = await open_both(require_rdma=True, max_attempts=attempts)
        with pytest.raises(RdmaUnavailableError):
            await client.get("bucket", "key")
        assert len(rig.faults.seen(GET) + second[1].seen(GET)) == attempts
        with pytest.raises(RdmaUnavailableError):
            await client.put("bucket", "key", b"new")
        assert await rig.stored() == DATA

    async def test_required_rdma_passes_over_a_node_without_it(self, second, open_both):
        second[1].add(unaware, proposed=True, is_probe=None, times=None)
        client = await open_both(require_rdma=True)
        for _ in range(3):
            await client.put("bucket", "key", DATA)
        assert [await client.get("bucket", "key") for _ in range(3)] == [DATA] * 3
        assert (client.stats.path, client.stats.rdma_bytes) == ("shm", 6 * SMALL)
        assert f"{GET}+token" in second[1].seen()

    async def test_a_repair_goes_to_the_node_that_emptied_the_object(self, rig, second, open_both):
        client = await open_both()
        for _ in range(2):
            await client.put("bucket", "proof", DATA)
        second[1].add(unaware, PUT, proposed=True)
        for key in "ab":
            await client.put("bucket", key, DATA, if_none_match="*")
            assert await rig.stored(key) == DATA
        assert client.stats.fallbacks == {Fallback.UNAWARE: 1}
        assert PUT not in rig.faults.seen()


async def test_a_node_that_was_unreachable_must_give_proof_again(rig):
    client = rig.client()
    await client.put("bucket", "key", DATA)
    rig.faults.add(refuse(502, None), HEAD)
    await client.head("bucket", "key")
    rig.faults.add(unaware, proposed=True, is_probe=None, times=None)
    await client.put("bucket", "key", DATA)
    assert rig.faults.seen(PUT) == [f"{PUT}+token", PUT]


async def test_probes_that_get_no_reply_are_paused_after_three(rig):
    rig.faults.add(lose_request, PART, is_probe=True, times=None)
    client = rig.client()
    for _ in range(6):
        await client.put("bucket", "key", DATA)
    assert rig.faults.seen().count(f"probe {PART}+token") == 3


async def test_a_file_goes_in_one_put_where_parts_cannot_go_by_rdma(rig):
    rig.server.behaviour = "versity-cuobject"
    client = rig.client(part_size=None)
    async with files.open(client, "bucket", "key", "wb") as file:
        await file.write(LARGE[: 20 * MIB])
    assert (client.stats.rdma_bytes, client.stats.http_bytes) == (20 * MIB, 0)
