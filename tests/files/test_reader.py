import asyncio
import os
import random

import httpx
import numpy as np
import pytest

import s3rdma
from s3rdma import files
from tests.support.data import AWKWARD_KEYS, MIB, noise, operations


def test_public_names():
    assert files.__all__ == [
        "FileReader",
        "FileWriter",
        "PageCache",
        "PagedFile",
        "ReadStats",
        "Segment",
        "SyncFileReader",
        "SyncFileWriter",
        "SyncPagedFile",
        "open",
    ]


@pytest.mark.parametrize("cache", [(0, 1), (64, 16), (4096, 100)], ids=str)
async def test_any_read_matches_the_joined_segments(store, cache):
    chance = random.Random(1)
    pieces = [chance.randbytes(size) for size in (50, 0, 1, 200, 16, 0, 0, 7, 99, 3, 100, 31, 0)]
    data = b"".join(pieces)
    await store.put_segments(pieces)
    async with store.open(cache=files.PageCache(cache[0], page_size=cache[1])) as file:
        assert file.size == len(data)
        assert [segment.number for segment in file.segments] == list(range(13))
        for _ in range(40):
            offset, size = chance.randrange(len(data) + 9), chance.choice([0, 1, 9, 16, 90, 300])
            assert await file.read_at(offset, size) == data[offset : offset + size]
        assert await file.read() == data


async def test_position(store):
    await store.put_segments([b"one\ntw", b"o\n" + b"x" * 1000 + b"\nend"])
    async with store.open() as file:
        assert [await file.readline(), await file.readline(2), await file.readline()] == [
            b"one\n",
            b"tw",
            b"o\n",
        ]
        assert await file.readline() == b"x" * 1000 + b"\n"
        assert [await file.readline(), await file.readline()] == [b"end", b""]
        assert file.seek(-3, os.SEEK_END) == 1009
        buffer = bytearray(b"-----")
        assert await file.readinto(buffer) == 3
        assert buffer == b"end--"
        assert file.seek(5, os.SEEK_CUR) == 1017
        assert await file.read() == b""
        file.seek(0)
        assert await asyncio.gather(file.read(3), file.read(4)) == [b"one", b"\ntwo"]
        with pytest.raises(ValueError, match="before the start"):
            file.seek(-8, os.SEEK_CUR)
        assert file.tell() == 7
    with pytest.raises(ValueError, match="closed"):
        await file.read(1)


async def test_the_bare_key_wins(store):
    await store.put({"f": b"", "f.0": b"segment"})
    assert await store.read() == b""
    assert operations(store.server) == ["HeadObject"]


async def test_only_ascii_digits_name_a_segment(store):
    others = ["f.", "f.1x", "f.-1", "f.+1", "f.1.0", "f.1/a", "f.\u0661", "f.1\n", "f. 1", "f1"]
    await store.put({"f.0": b"data", **dict.fromkeys(others, b"other")})
    assert await store.read() == b"data"


@pytest.mark.parametrize("key", AWKWARD_KEYS)
async def test_awkward_keys(store, key):
    async with store.open("wb", key, segmented=True, segment_size=2) as file:
        await file.write(b"abc")
    assert await store.read(key) == b"abc"


@pytest.mark.parametrize(
    ("suffixes", "message"),
    [
        (["0", "2"], "segment 'f.1' is missing"),
        (["1", "2"], "segment 'f.0' is missing"),
        (["0", "9" * 30], "segments 'f.1' to 'f.9{29}8' are missing"),
        (["0", "1", "01"], "'f.01' and 'f.1' are both segment 1"),
        (range(0, 16, 2), "'f.9' is missing; and 2 more"),
    ],
)
@pytest.mark.parametrize("mode", ["rb", "ab"])
async def test_gaps_and_duplicates_are_refused_by_name(store, mode, suffixes, message):
    await store.put({f"f.{suffix}": b"x" for suffix in suffixes})
    with pytest.raises(s3rdma.IntegrityError, match=message):
        await store.open(mode)


async def test_a_miss_names_the_keys_tried(store):
    with pytest.raises(FileNotFoundError, match=r"no object 'f', and no segment 'f\.0'"):
        await store.open()
    with pytest.raises(FileNotFoundError):
        await store.open(key="k" * 1024)


@pytest.mark.parametrize(
    ("status", "error"), [(403, s3rdma.PermissionDeniedError), (500, s3rdma.ResponseError)]
)
async def test_a_refused_head_is_not_taken_for_a_miss(server, status, error):
    transport = httpx.MockTransport(lambda request: httpx.Response(status))
    async with server.client(transport=transport, max_attempts=1) as client:
        with pytest.raises(error, match="HeadObject"):
            await files.open(client, "bucket", "f")


def listing(numbers, token=None):
    entries = "".join(
        f"<Contents><Key>f.{n}</Key><Size>2</Size><ETag>e</ETag></Contents>" for n in numbers
    )
    more = f"<IsTruncated>true</IsTruncated><NextContinuationToken>{token}</NextContinuationToken>"
    text = f"<ListBucketResult>{entries}{more if token else ''}</ListBucketResult>"
    return httpx.Response(200, text=text)


async def test_100_000_segments_open_from_the_listing(server):
    numbers, seen = sorted(range(100_000), key=str), []

    def answer(request):
        seen.append((request.method, request.url.path))
        if request.method == "HEAD":
            return httpx.Response(404)
        if request.url.path == "/bucket/f.76543":
            headers = {"etag": "e", "content-range": "bytes 0-1/2"}
            return httpx.Response(206, headers=headers, content=b"ab")
        start = int(request.url.params.get("continuation-token", 0))
        return listing(numbers[start : start + 1000], start + 1000 if start < 99_000 else None)

    async with (
        server.client(transport=httpx.MockTransport(answer)) as client,
        files.open(client, "bucket", "f") as file,
    ):
        assert (file.size, len(seen)) == (200_000, 1 + 100)
        assert await file.read_at(2 * 76543 + 1, 1) == b"b"


async def test_a_listing_that_races_a_writer_shows_no_gap(server):
    listings = [[*range(19), 20], [*range(22), 23]]

    def answer(request):
        return httpx.Response(404) if request.method == "HEAD" else listing(listings.pop(0))

    async with (
        server.client(transport=httpx.MockTransport(answer)) as client,
        files.open(client, "bucket", "f") as file,
    ):
        assert len(file.segments) == 21


async def test_segments_are_fetched_at_once_into_the_buffer(store, tap):
    data = noise(4 * MIB)
    await store.put_segments(data[at : at + MIB] for at in range(0, len(data), MIB))
    cache = files.PageCache()
    async with store.open(cache=cache) as file:
        gate = tap.hold(lambda method, target: method == "GET")
        array = np.zeros(len(data) // 8)
        reading = asyncio.create_task(file.readinto(array))
        await gate.reached_by(4)
        gate.open()
        assert await reading == len(data)
    assert array.tobytes() == data
    assert all("if-match" in request.headers for request in store.requests("GetObject"))
    stats = file.stats
    assert (stats.path, stats.rdma_bytes, stats.bytes_fetched) == ("shm", len(data), len(data))
    assert (stats.bypasses, stats.misses, cache.size) == (1, 0, 0)


async def test_stats_give_the_reason_for_a_fallback(store):
    await store.put({"f": noise(2 * MIB)})
    store.server.behaviour = "declines"
    async with store.open() as file:
        await file.read()
    assert (file.stats.path, file.stats.fallbacks) == ("http", {"declined": 1})
    assert "declined" in file.stats.describe_path()


@pytest.mark.parametrize("capacity", [0, MIB])
async def test_a_replaced_segment_is_never_read(store, capacity):
    await store.put_segments([b"aa", b"bb"])
    async with store.open(cache=files.PageCache(capacity)) as file:
        await store.put({"f.1": b"BB"})
        buffer = bytearray(4)
        with pytest.raises(s3rdma.PreconditionError, match=r"f\.1: the object has changed") as info:
            await file.readinto(buffer)
        buffer.clear()  # No view of it is left, even in the traceback.
        assert (info.value.status, file.tell()) == (412, 0)


async def test_a_weak_etag_is_compared_and_not_sent(server):
    etags = ['W/"a"', 'W/"a"', 'W/"b"']

    def answer(request):
        assert "if-match" not in request.headers
        headers = {"etag": etags.pop(0), "content-range": "bytes 0-1/2", "content-length": "2"}
        return httpx.Response(200, headers=headers, content=b"ab")

    async with (
        server.client(transport=httpx.MockTransport(answer)) as client,
        files.open(client, "bucket", "f", cache=files.PageCache(0)) as file,
    ):
        assert await file.read_at(0) == b"ab"
        with pytest.raises(s3rdma.PreconditionError):
            await file.read_at(0)


async def test_with_no_etag_a_change_of_size_is_refused(server):
    sizes = [2, 2, 3]

    def answer(request):
        headers = {"content-range": f"bytes 0-1/{sizes.pop(0)}", "content-length": "2"}
        return httpx.Response(200, headers=headers, content=b"ab")

    async with (
        server.client(transport=httpx.MockTransport(answer)) as client,
        files.open(client, "bucket", "f", cache=files.PageCache(0)) as file,
    ):
        assert await file.read_at(0) == b"ab"
        with pytest.raises(s3rdma.PreconditionError, match="open it again"):
            await file.read_at(0)


async def test_segments_of_several_ranges_land_in_place_in_an_allocation(store):
    data = noise(23 * MIB)
    await store.put_segments([data[: 11 * MIB], data[11 * MIB :]])
    async with store.open() as file, store.client.allocate(len(data)) as memory:
        assert await file.readinto_at(3, memory[7:]) == len(data) - 7
        assert memory == bytes(7) + data[3:-4]
        assert (file.stats.rdma_bytes, file.stats.http_bytes) == (len(data) - 7, 0)
    assert len(store.ranges()) == 6


async def test_a_failed_read_counts_what_it_fetched_and_lets_go_of_the_buffer(store):
    await store.put_segments([noise(MIB), b"old"])
    buffer = bytearray(MIB + 3)
    async with (
        store.server.client(rdma="off", max_concurrency=1) as client,
        files.open(client, store.bucket, "f") as file,
    ):
        await store.put({"f.1": b"new"})
        with pytest.raises(s3rdma.PreconditionError) as info:
            await file.readinto(buffer)
        buffer.clear()  # Refused while the error's traceback holds a view.
        assert (info.value.key, file.stats.bytes_fetched) == ("f.1", MIB)


async def test_refresh_follows_a_live_writer(store):
    async with store.open("wb", segmented=True) as writer:
        await writer.write(b"first")
        await writer.flush()
        async with store.open() as reader:
            assert await reader.read() == b"first"
            await writer.write(b"second")
            await writer.flush()
            assert await reader.read() == b""
            assert await reader.refresh() == 11
            assert await reader.read() == b"second"
            assert await reader.read_at(3, 4) == b"stse"
            assert reader.stats.bytes_fetched == 11


@pytest.mark.parametrize("change", [{"f.0": b"AA"}, {"f": b"aabb"}, None])
async def test_refresh_refuses_a_rewritten_file(store, change):
    await store.put_segments([b"aa", b"bb"])
    async with store.open() as file:
        await (store.put(change) if change else store.client.delete(store.bucket, "f.1"))
        with pytest.raises(s3rdma.PreconditionError, match="open it again"):
            await file.refresh()
        assert file.size == 4


@pytest.mark.parametrize(
    ("mode", "options", "message"),
    [
        ("r", {}, "mode must be one of 'rb', 'wb', 'ab'"),
        ("rb", {"cache": 5}, "must be a PageCache"),
        ("rb", {"buffer_size": 5}, "buffer_size does not apply to reading"),
        ("wb", {"cache": files.PageCache()}, "cache does not apply to writing"),
        ("wb", {"segment_size": 5}, "segment_size does not apply to a single object"),
        ("wb", {"segmented": True, "segment_size": 0}, "at least 1"),
        ("wb", {"segmented": True, "metadata": {"a": "b\n"}}, "line break"),
        ("ab", {"headers": {"If-Match": "x"}}, "if-match does not apply"),
    ],
)
async def test_bad_options_are_refused_before_any_request(store, mode, options, message):
    with pytest.raises(s3rdma.S3RdmaError, match=message):
        store.open(mode, **options)
    assert store.server.requests == []


async def test_bad_reads(store):
    await store.put({"f": b"data"})
    async with store.open() as file:
        with pytest.raises(TypeError, match="read-only"):
            await file.readinto(b"1234")
        with pytest.raises(ValueError, match="offset must be at least 0"):
            await file.read_at(-1, 1)
        with pytest.raises(TypeError, match="size must be an integer"):
            await file.read(1.5)
        assert await file.read_at(np.int64(1), np.uint8(2)) == b"at"
