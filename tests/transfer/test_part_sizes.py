"""The sizes that an upload chooses when it is given none."""

from types import SimpleNamespace

import pytest

from s3rdma.negotiation.support_cache import SupportCache
from s3rdma.rdma import memlock
from s3rdma.testing import Server
from s3rdma.transfer.upload import sizes
from tests.support.data import MIB, noise


async def choose(size, *, limit=512 * MIB, given=None, does_rdma=True, provider="shm", **known):
    """In MiB, for a source that is staged."""

    async def prove(*_):
        return does_rdma

    support = SupportCache()
    for name, value in known.items():
        setattr(support, name, value)
    options = {"part_size": given, "base_part_size": given or 8 * MIB, "memory_limit": limit}
    context = SimpleNamespace(
        options=SimpleNamespace(**options, max_concurrency=16),
        policy=SimpleNamespace(support=support, is_eligible=lambda _: True),
        provider=SimpleNamespace(name=provider, scheme=SimpleNamespace(max_window=4 << 30)),
        driver=SimpleNamespace(prove=prove),
    )
    return await sizes.choose_part_size(context, "b", "k", {}, size * MIB, is_staged=True) / MIB


async def test_parts_grow_by_rdma_within_every_limit(monkeypatch):
    monkeypatch.setattr(memlock, "limit", lambda: 512 * MIB)
    assert [await choose(size) for size in (20, 256, 4096)] == [8, 16, 32]
    assert await choose(4096, limit=8 << 30) == 64
    assert await choose(4096, limit=64 * MIB) == 8
    assert await choose(4096, provider="rc") == 16
    assert await choose(4096, max_window=8 * MIB) == 8
    assert await choose(4096, does_rdma=False) == 8
    assert await choose(4096, given=5 * MIB, is_noobaa=True) == 5
    assert [await choose(size, refuses_parts=True) for size in (500, 600)] == [500, 8]


async def test_noobaa_gets_no_part_that_can_deadlock_it():
    for size in [*range(9, 1100), 100_000]:
        step = await choose(size, is_noobaa=True)
        assert step == size <= 64 or 32 <= step <= 64
        assert not 1 < size % step < 32
    assert await choose(256, is_noobaa=True) == 32
    assert await choose(256, is_noobaa=True, limit=16 * MIB) == 8


def writes(server):
    wanted = ("PutObject", "UploadPart")
    return [r.operation for r in server.requests if r.operation in wanted and r.key == "key"]


@pytest.mark.parametrize("behaviour", ["noobaa", "versity-cuobject"])
async def test_a_server_that_takes_parts_badly_gets_one_put(behaviour):
    whole = noise(9 * MIB)
    with Server(behaviour=behaviour, buckets=["bucket"]) as server:
        async with server.client(rdma="shm", require_rdma=True) as client:
            assert (await client.put("bucket", "key", whole)).path == "shm"
            if behaviour == "noobaa":
                assert (await client.put("bucket", "key", iter([whole]))).path == "shm"
            assert await client.get("bucket", "key") == whole
        assert set(writes(server)) == {"PutObject"}


@pytest.mark.parametrize("required", [False, True])
async def test_a_cap_costs_one_refusal_and_no_fallback(required):
    whole = noise(18 * MIB)
    with Server(behaviour="ceph", buckets=["bucket"]) as server:
        async with server.client(rdma="shm", max_concurrency=2, require_rdma=required) as client:
            result = await client.put("bucket", "key", whole)
            assert (result.rdma_bytes, result.fallbacks, result.verified) == (len(whole), {}, True)
            assert await client.get("bucket", "key") == whole
        assert len(writes(server)) == 1 + 3
