"""The other ways to read and write, attributes, copies and deletes."""

import asyncio
import gzip
import io
from datetime import UTC, datetime, timedelta

import pytest

import s3rdma
from interop.endpoint import THRESHOLD, assert_same
from s3rdma.transfer import copy
from tests.support.data import KIB, MIB, PART, noise

LARGE = PART + 2 * MIB
ATTRIBUTES = {"content_type": "text/x-test", "metadata": {"colour": "deep  blue; a=b", "n": "1"}}

both_sizes = pytest.mark.parametrize("size", [THRESHOLD, LARGE], ids=["one PUT", "parts"])


def ours(metadata):
    """rclone adds an entry of its own to a copy."""
    return {name: value for name, value in metadata.items() if name != "mtime"}


def pieces(data):
    return (data[start : start + 700 * KIB] for start in range(0, len(data), 700 * KIB))


async def async_pieces(data):
    for piece in pieces(data):
        yield piece


@pytest.mark.parametrize("source", [io.BytesIO, pieces, async_pieces])
async def test_put_from(endpoint, client, scratch, bucket, key, source):
    result = await client.put(bucket, key, source(noise(LARGE)))

    scratch.assert_holds(key, noise(LARGE))
    endpoint.assert_path(result, LARGE)


@pytest.mark.parametrize("size", [0, LARGE])
async def test_files(endpoint, client, scratch, bucket, key, tmp_path, size):
    (tmp_path / "source").write_bytes(noise(size))

    stored = await client.upload_file(tmp_path / "source", bucket, key)
    loaded = await client.download_file(bucket, key, tmp_path / "target")

    scratch.assert_holds(key, noise(size))
    assert_same((tmp_path / "target").read_bytes(), noise(size))
    endpoint.assert_path(stored, size)
    endpoint.assert_path(loaded, size)


async def test_stream(endpoint, client, scratch, bucket, key):
    scratch.write(key, noise(LARGE))

    async with client.stream(bucket, key, offset=3) as chunks:
        found = b"".join([bytes(chunk) async for chunk in chunks])

    assert_same(found, noise(LARGE)[3:])
    endpoint.assert_path(client.stats, LARGE - 3)


async def test_get_ranges(client, scratch, bucket, key):
    data = noise(3 * MIB)
    scratch.write(key, data)
    ranges = [(2 * MIB - 5, MIB + 5), (0, 10), (100, 10), (5, 200), (MIB, 0)]

    found = await client.get_ranges(bucket, key, ranges)

    for piece, (offset, length) in zip(found, ranges, strict=True):
        assert_same(piece, data[offset : offset + length])


@pytest.mark.parametrize("size", [0, 1, THRESHOLD])
async def test_get_of_unknown_size(client, scratch, bucket, key, size):
    scratch.write(key, noise(size))

    assert_same(await client.get(bucket, key), noise(size))


async def test_read_at_the_end_is_empty_and_past_it_an_error(client, scratch, bucket, key):
    scratch.write(key, b"0123456789")

    assert await client.get(bucket, key, 10) == b""
    with pytest.raises(s3rdma.InvalidRangeError):
        await client.get(bucket, key, 11)


async def test_overwrite_with_less(client, scratch, bucket, key):
    for size in (LARGE, THRESHOLD, 0):
        await client.put(bucket, key, noise(size))
        scratch.assert_holds(key, noise(size))


async def test_many_at_once(endpoint, client, scratch, bucket):
    objects = {scratch.key(str(seed)): noise(THRESHOLD, seed) for seed in range(20)}

    await asyncio.gather(*(client.put(bucket, key, data) for key, data in objects.items()))
    found = await asyncio.gather(*(client.get(bucket, key, 0, THRESHOLD) for key in objects))

    for (key, data), loaded in zip(objects.items(), found, strict=True):
        scratch.assert_holds(key, data)
        assert_same(loaded, data)
    endpoint.assert_path(client.stats, 2 * 20 * THRESHOLD)


@both_sizes
@pytest.mark.parametrize("checksum", ["crc32", "crc64nvme", "sha256", None])
async def test_checksum(endpoint, scratch, bucket, key, checksum, size):
    async with endpoint.client(checksum=checksum) as client:
        result = await client.put(bucket, key, noise(size))
        assert_same(await client.get(bucket, key), noise(size))
        assert_same(await client.get(bucket, key, 1, THRESHOLD - 2), noise(size)[1 : THRESHOLD - 1])

    scratch.assert_holds(key, noise(size))
    endpoint.assert_path(result, size)


@pytest.mark.rdma
async def test_require_rdma(endpoint, scratch, bucket, key):
    scratch.write(key, b"old")
    async with endpoint.client(require_rdma=True, max_attempts=2) as client:
        if endpoint.takes_tokens:
            await client.put(bucket, key, noise(THRESHOLD))
        else:
            with pytest.raises(s3rdma.RdmaUnavailableError):
                await client.put(bucket, key, noise(THRESHOLD))

    scratch.assert_holds(key, noise(THRESHOLD) if endpoint.takes_tokens else b"old")


@both_sizes
async def test_attributes(client, scratch, bucket, key, size):
    await client.put(bucket, key, noise(size), **ATTRIBUTES)

    stored, info = scratch.head(key), await client.head(bucket, key)

    assert {name.lower(): v for name, v in stored["Metadata"].items()} == ATTRIBUTES["metadata"]
    assert stored["ContentType"] == info.content_type == "text/x-test"
    assert (info.size, info.metadata) == (size, ATTRIBUTES["metadata"])
    assert info.last_modified == stored["LastModified"]
    assert abs(datetime.now(UTC) - info.last_modified) < timedelta(hours=1)


@both_sizes
async def test_the_result_has_the_etag(client, scratch, bucket, key, size):
    result = await client.put(bucket, key, noise(size))

    assert result.etag.strip('"') == scratch.head(key)["ETag"].strip('"')


async def test_extra_headers(client, scratch, bucket, key):
    await client.put(bucket, key, noise(THRESHOLD), headers={"Cache-Control": "no-store"})

    assert scratch.head(key).get("CacheControl") == "no-store"
    assert (await client.head(bucket, key)).headers["cache-control"] == "no-store"


async def test_content_encoding_is_stored_and_never_undone(client, scratch, bucket, key):
    packed = gzip.compress(noise(THRESHOLD))

    await client.put(bucket, key, packed, content_encoding="gzip")

    assert_same(await client.get(bucket, key), packed)
    assert (await client.head(bucket, key)).content_encoding == "gzip"
    scratch.assert_holds(key, packed)


async def test_missing_key(client, bucket, key):
    with pytest.raises(s3rdma.NotFoundError):
        await client.head(bucket, key)
    with pytest.raises(s3rdma.NotFoundError) as caught:
        await client.get(bucket, key)

    assert (caught.value.status, caught.value.code, caught.value.key) == (404, "NoSuchKey", key)


async def test_wrong_secret(endpoint, scratch, bucket, key):
    scratch.write(key, b"old")
    real = endpoint.credentials()
    wrong = s3rdma.Credentials(real.access_key, "not the secret", real.session_token)

    async with endpoint.client(credentials=wrong) as client:
        with pytest.raises(s3rdma.PermissionDeniedError):
            await client.put(bucket, key, noise(THRESHOLD))

    scratch.assert_holds(key, b"old")


async def test_copy(client, scratch, bucket, key):
    await client.put(bucket, key, noise(KIB), **ATTRIBUTES)

    result = await client.copy(bucket, key, bucket, scratch.key("copy"))

    scratch.assert_holds(scratch.key("copy"), noise(KIB))
    info = await client.head(bucket, scratch.key("copy"))
    assert (info.content_type, ours(info.metadata)) == ("text/x-test", ATTRIBUTES["metadata"])
    assert (result.size, result.etag.strip('"')) == (KIB, info.etag.strip('"'))


async def test_copy_with_new_metadata(client, scratch, bucket, key):
    await client.put(bucket, key, noise(KIB), **ATTRIBUTES)

    await client.copy(bucket, key, bucket, scratch.key("copy"), metadata={"new": "yes"})

    scratch.assert_holds(scratch.key("copy"), noise(KIB))
    info = await client.head(bucket, scratch.key("copy"))
    assert (info.content_type, ours(info.metadata)) == ("text/x-test", {"new": "yes"})
    assert ours((await client.head(bucket, key)).metadata) == ATTRIBUTES["metadata"]


async def test_copy_in_parts(client, scratch, bucket, key, monkeypatch):
    monkeypatch.setattr(copy, "MAX_SINGLE_COPY", PART)
    monkeypatch.setattr(copy, "COPY_PART_SIZE", PART)
    scratch.write(key, noise(LARGE), ContentType="text/x-test")

    await client.copy(bucket, key, bucket, scratch.key("copy"))

    scratch.assert_holds(scratch.key("copy"), noise(LARGE))
    assert scratch.head(scratch.key("copy"))["ContentType"] == "text/x-test"


async def test_delete(client, scratch, bucket, key):
    scratch.write(key, b"to_delete")
    scratch.write(f"{key}2", b"kept")

    await client.delete(bucket, key)
    await client.delete(bucket, key)

    assert scratch.keys() == [f"{key}2"]


async def test_delete_many(client, scratch, bucket):
    keys = [scratch.key(name) for name in "abc"]
    for key in keys:
        scratch.write(key, b"x")
    absent = [scratch.key(f"absent{number}") for number in range(1000)]

    await client.delete_many(bucket, [keys[0], *absent, keys[2]])

    assert scratch.keys() == [keys[1]]
