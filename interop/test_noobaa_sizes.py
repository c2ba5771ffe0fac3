"""Default settings on NooBaa, with objects large enough for the client to choose its sizes.

NooBaa holds two buffers of one small pool for each RDMA part of 1 to 32 MiB. Enough such parts
deadlock it for minutes; with the 1 GiB that `make interop` gives it, a few dozen do.
"""

import asyncio
import time
from collections import defaultdict
from contextlib import AsyncExitStack

import pytest

import s3rdma
from interop.endpoint import assert_same
from s3rdma.negotiation.policy import PROBE_BYTES
from s3rdma.negotiation.verdicts import Operation
from s3rdma.s3.retry import is_stale
from s3rdma.transfer.driver import ClientProposal
from tests.support.data import MIB, noise

pytestmark = pytest.mark.noobaa

CLIENTS, LARGE = 6, 256 * MIB


def sample(size):
    """Its period is odd, so a part in the wrong place shows."""
    period = noise(MIB + 1)
    return memoryview(period * (size // MIB + 1))[:size]


class Proposals:
    """All that were made, but for probes."""

    def __init__(self):
        self.sizes, self.failures = defaultdict(list), []

    def assert_served(self, clients, size):
        """A stalled request would have timed out. Only an idle connection may have failed: NooBaa
        closes one after 5 s, and when it is busy, does so with a request waiting on it."""
        assert [error for _, error in self.failures if not is_stale(error)] == []
        lost = sum(size for size, _ in self.failures)
        assert sum(client.stats.http_bytes for client in clients) == lost
        assert sum(client.stats.rdma_bytes for client in clients) == size - lost


@pytest.fixture
def new_client(endpoint):
    return lambda **options: s3rdma.Client(endpoint.url, rdma=endpoint.rdma, **options)


@pytest.fixture
def proposals(monkeypatch):
    record, send = Proposals(), ClientProposal.send

    async def recording(proposal):
        await send(proposal)
        if proposal.job.size > PROBE_BYTES:
            record.sizes[proposal.job.operation].append(proposal.job.size)
            if proposal.error is not None:
                record.failures.append((proposal.job.size, proposal.error))

    monkeypatch.setattr(ClientProposal, "send", recording)
    return record


async def test_six_clients_at_once_do_not_stall_it(new_client, proposals, scratch, bucket):
    data, keys = sample(LARGE), [scratch.key(str(number)) for number in range(CLIENTS)]
    async with AsyncExitStack() as stack:
        clients = [await stack.enter_async_context(new_client()) for _ in keys]
        began = time.monotonic()
        async with asyncio.TaskGroup() as group:
            for client, key in zip(clients, keys, strict=True):
                group.create_task(client.put(bucket, key, data))
        print(f"the puts took {time.monotonic() - began:.1f} s")

    assert proposals.sizes == {Operation.PART: [32 * MIB] * 8 * CLIENTS}
    proposals.assert_served(clients, CLIENTS * LARGE)
    for key in keys:
        scratch.assert_holds(key, data)
        scratch.boto.delete_object(Bucket=bucket, Key=key)


@pytest.mark.parametrize(
    ("size", "operation", "sizes"),
    [
        (64, Operation.PUT, [64]),
        (65, Operation.PART, [1, 32, 32]),
        (100, Operation.PART, [1, 33, 33, 33]),
    ],
    ids=["one PUT", "a small last part", "larger parts"],
)
async def test_no_part_has_a_size_that_stalls_it(
    new_client, proposals, scratch, bucket, key, size, operation, sizes
):
    data = sample(size * MIB)
    async with new_client() as client:
        await client.put(bucket, key, data)

    assert list(proposals.sizes) == [operation]
    assert sorted(proposals.sizes[operation]) == [size * MIB for size in sizes]
    proposals.assert_served([client], len(data))
    scratch.assert_holds(key, data)


async def test_a_stream_goes_in_large_parts(new_client, proposals, scratch, bucket, key):
    data = sample(70 * MIB)

    async def chunks():
        for start in range(0, len(data), MIB):
            yield data[start : start + MIB]

    async with new_client() as client:
        await client.put(bucket, key, chunks())

    assert sorted(proposals.sizes[Operation.PART]) == [6 * MIB, 32 * MIB, 32 * MIB]
    proposals.assert_served([client], len(data))
    scratch.assert_holds(key, data)


async def test_a_large_read_has_large_windows_and_is_verified(new_client, proposals, bucket, key):
    data = sample(LARGE)
    async with new_client(checksum_metadata=True) as writer:
        await writer.put(bucket, key, data)
    async with new_client() as client, client.allocate(LARGE) as memory:
        result = await client.get_into(bucket, key, memory)
        assert_same(memory, data)

    assert result.verified
    assert proposals.sizes[Operation.GET] == [8 * MIB, *[31 * MIB] * 8]
    proposals.assert_served([client], LARGE)


@pytest.mark.parametrize("checksum_metadata", [False, True])
async def test_only_a_checksum_in_the_metadata_shows_a_changed_bit(
    new_client, scratch, bucket, key, checksum_metadata
):
    data = bytearray(sample(20 * MIB))
    async with new_client(checksum_metadata=checksum_metadata) as client:
        await client.put(bucket, key, data)
        data[-1] ^= 1
        scratch.write(key, data, Metadata=scratch.head(key)["Metadata"])

        if checksum_metadata:
            with pytest.raises(s3rdma.IntegrityError):
                await client.get_into(bucket, key, data)
        else:
            assert not (await client.get_into(bucket, key, data)).verified
