"""NooBaa corrupts RDMA multipart uploads that follow the protocol. These run where it has RDMA.

The client has two defences: a header that makes NooBaa place the parts rightly, and a check of
the parts' sizes before it completes. When the last two tests fail, NooBaa has been mended.
"""

import pytest

import s3rdma
from s3rdma.memory.block import Block
from s3rdma.negotiation import procedures
from s3rdma.negotiation.policy import PROBE_BYTES, Policy
from tests.support.data import MIB, noise

pytestmark = pytest.mark.noobaa

SIZE = 21 * MIB


@pytest.fixture
async def client(endpoint):
    async with endpoint.client(part_size=8 * MIB) as client:
        yield client


@pytest.fixture
def without_the_header(monkeypatch):
    proposal_headers = Policy.proposal_headers

    def as_published(*arguments):
        headers = proposal_headers(*arguments)
        headers.pop("x-amz-decoded-content-length", None)
        return headers

    monkeypatch.setattr(Policy, "proposal_headers", as_published)


@pytest.fixture
def without_the_check(monkeypatch):
    monkeypatch.setattr(procedures, "wrong_parts", lambda sent, listed: [])


@pytest.mark.parametrize("size", [2 * MIB, SIZE], ids=["one PUT", "parts"])
async def test_short_transfers_are_sent_again(client, scratch, bucket, key, monkeypatch, size):
    """NooBaa commits whatever it has read, and reports success."""
    window = Block.window

    def one_byte_short(block, offset, length):
        return window(block, offset, length - 1 if length > PROBE_BYTES else length)

    monkeypatch.setattr(Block, "window", one_byte_short)
    async with client.allocate(size) as memory:
        memory[:] = noise(size)
        result = await client.put(bucket, key, memory, if_none_match="*")

    assert (result.rdma_bytes, result.http_bytes) == (0, size)
    assert s3rdma.Fallback.INCOMPLETE in result.fallbacks
    scratch.assert_holds(key, noise(size))


async def test_rdma_parts_come_back_exact(client, scratch, bucket, key):
    result = await client.put(bucket, key, noise(SIZE))

    assert (result.rdma_bytes, result.http_bytes) == (SIZE, 0)
    scratch.assert_holds(key, noise(SIZE))


@pytest.mark.usefixtures("without_the_header")
async def test_the_check_alone_saves_the_object_but_not_the_path(client, scratch, bucket, key):
    result = await client.put(bucket, key, noise(SIZE))

    assert (result.rdma_bytes, result.http_bytes) == (0, SIZE)
    assert s3rdma.Fallback.INCOMPLETE in result.fallbacks
    scratch.assert_holds(key, noise(SIZE))


@pytest.mark.usefixtures("without_the_header", "without_the_check")
async def test_rdma_parts_are_spoilt_with_the_workaround_off(client, scratch, bucket, key):
    result = await client.put(bucket, key, noise(SIZE))

    assert result.rdma_bytes == SIZE
    is_exact = scratch.read(key) == noise(SIZE)
    assert not is_exact
