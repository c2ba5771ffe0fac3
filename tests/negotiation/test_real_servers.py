"""What Ceph and Versity do, and stores of several nodes."""

import asyncio

import pytest

from s3rdma import Client, Fallback, InvalidRangeError, RdmaUnavailableError
from s3rdma.negotiation import support_cache
from s3rdma.rdma import memlock
from s3rdma.testing import Server
from tests.faults.injector import GET, HEAD, PART, PUT, TOKEN, Injector, refuse, unaware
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
        options = {"rdma": "shm", "rdma_threshold": 1, "require_rdma": True, "max_attempts": 1}
        async with Client([url, rig.server.endpoint_url], **options) as client:
            for number in range(8):
                if number == 4:
                    faults.add(refuse(502), is_probe=None, times=None)
                await client.put("bucket", "key", DATA)
                assert await client.get("bucket", "key") == DATA
            assert client.stats.path == "shm"
        assert f"{PUT}+token" in faults.seen() or f"{GET}+token" in faults.seen()
