"""PUT, GET, ranges and multipart: the right bytes, by the path that the result names."""

import pytest

from interop.endpoint import THRESHOLD, assert_same
from tests.support.data import KIB, MIB, PART, noise

SIZES = [0, 1, THRESHOLD - 1, THRESHOLD, THRESHOLD + 1, PART - 1, PART, PART + 1]
LARGE = PART + 2 * MIB


@pytest.fixture(scope="module")
def large(workplace):
    """The key of an object that takes two requests to read."""
    key = workplace.key("large")
    workplace.write(key, noise(LARGE))
    return key


@pytest.mark.parametrize("size", SIZES)
async def test_put(endpoint, client, scratch, bucket, key, size):
    result = await client.put(bucket, key, noise(size))

    scratch.assert_holds(key, noise(size))
    assert result.size == size
    endpoint.assert_path(result, size)


async def test_put_leaves_nothing_else_behind(client, scratch, bucket, key):
    await client.put(bucket, key, noise(THRESHOLD))

    assert scratch.keys() == [key]
    assert scratch.uploads() == []


@pytest.mark.parametrize("size", SIZES)
async def test_get_into(endpoint, client, scratch, bucket, key, size):
    scratch.write(key, noise(size))
    buffer = bytearray(size)

    result = await client.get_into(bucket, key, buffer)

    assert_same(buffer, noise(size))
    assert result.size == size
    endpoint.assert_path(result, size)


async def test_get(endpoint, client, bucket, large):
    assert_same(await client.get(bucket, large), noise(LARGE))
    endpoint.assert_path(client.stats, LARGE)


@pytest.mark.parametrize(
    ("offset", "length"),
    [
        pytest.param(0, 1, id="first byte"),
        pytest.param(LARGE - 1, 1, id="last byte"),
        pytest.param(4 * KIB + 1, THRESHOLD + 3, id="unaligned"),
        pytest.param(1, PART + 1, id="two requests"),
        pytest.param(PART, None, id="to the end"),
        pytest.param(PART, 3 * MIB, id="past the end"),
    ],
)
async def test_range(endpoint, client, bucket, large, offset, length):
    expected = noise(LARGE)[offset:][:length]
    buffer = bytearray(b"\xa5" * (length or 3 * MIB))

    result = await client.get_into(bucket, large, buffer, offset, length)

    assert result.size == len(expected)
    assert_same(buffer, expected.ljust(len(buffer), b"\xa5"))
    endpoint.assert_path(result, len(expected))


async def test_registered_memory_both_ways(endpoint, client, scratch, bucket, key):
    data, margin = noise(THRESHOLD + 7), 4 * KIB + 1
    async with client.allocate(2 * (margin + len(data))) as memory:
        source = slice(margin, margin + len(data))
        target = slice(source.stop + 1, source.stop + 1 + len(data))
        memory[source] = data

        stored = await client.put(bucket, key, memory[source])
        loaded = await client.get_into(bucket, key, memory[target])

        assert_same(memory, bytes(margin) + data + bytes(1) + data + bytes(margin - 1))
    scratch.assert_holds(key, data)
    endpoint.assert_path(stored, len(data))
    endpoint.assert_path(loaded, len(data))


@pytest.mark.parametrize(
    "by_rdma",
    [
        pytest.param({1, 2, 3}, id="all RDMA", marks=pytest.mark.rdma),
        pytest.param({1, 3}, id="RDMA HTTP RDMA", marks=pytest.mark.rdma),
        pytest.param({2}, id="HTTP RDMA HTTP", marks=pytest.mark.rdma),
        pytest.param(set(), id="all HTTP"),
    ],
)
async def test_multipart(endpoint, client, http_client, scratch, bucket, key, by_rdma):
    data = noise(2 * PART + THRESHOLD + 1)
    upload = await client.create_multipart_upload(bucket, key)
    parts = []
    for number in (1, 2, 3):
        sender = client if number in by_rdma else http_client
        piece = memoryview(data)[(number - 1) * PART : number * PART]
        parts.append(await sender.upload_part(upload, number, piece))

    result = await client.complete_multipart_upload(upload, parts)

    scratch.assert_holds(key, data)
    proposed = sum(part.size for part in parts if part.number in by_rdma)
    out_of_band = proposed if endpoint.takes_tokens else 0
    assert (result.rdma_bytes, result.http_bytes) == (out_of_band, len(data) - out_of_band)
