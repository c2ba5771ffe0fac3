import asyncio
import random

import httpx
import pytest

import s3rdma
from s3rdma import files
from s3rdma.files.stats import MAX_COUNTED_PAGES
from tests.support.data import KIB, MIB, noise

DATA = noise(100 * KIB)


def small_cache(pages=16):
    return files.PageCache(pages * KIB, page_size=KIB)


def gets(method, target):
    return method == "GET" and "?" not in target


@pytest.mark.parametrize("segments", [1, 8])
async def test_2048_sequential_reads_cost_few_requests(store, segments):
    data = noise(8 * MIB)
    step = len(data) // segments
    await store.put_segments(data[at : at + step] for at in range(0, len(data), step))
    async with store.open() as file:
        assert b"".join([await file.read(4 * KIB) for _ in range(2048)]) == data
    assert len(store.server.requests) <= 2 + 8
    stats = file.stats
    assert (stats.hits, stats.misses) == (2047, 1)
    assert stats.bytes_asked == stats.bytes_fetched == stats.rdma_bytes == len(data)
    assert stats.page_reads == dict.fromkeys(range(8), 256)


async def test_adjacent_misses_share_a_request(store):
    await store.put({"f": DATA})
    async with store.open(cache=small_cache()) as file:
        assert await file.read_at(5000, 500) == DATA[5000:5500]
    assert store.ranges() == ["bytes=4096-6143"]
    assert file.stats.misses == 2


async def test_reading_ahead_grows_and_stays_inside_the_bound(store):
    await store.put({"f": DATA})
    cache = small_cache(64)
    async with store.open(cache=cache) as file:
        while chunk := await file.read(256):
            assert chunk == DATA[file.tell() - 256 : file.tell()]
            assert cache.size <= cache.capacity
    assert (file.stats.misses, file.stats.bytes_fetched) == (1, len(DATA))
    assert len(store.ranges()) < 20


async def test_scattered_reads_fetch_only_their_pages(store):
    await store.put({"f": DATA})
    async with store.open(cache=small_cache()) as file:
        for page in random.Random(0).sample(range(100), 20):
            await file.read_at(page * KIB, 10)
    assert file.stats.bytes_fetched == 20 * KIB


async def test_counts_outlive_eviction_of_the_page_used_longest_ago(store):
    await store.put({"f": DATA})
    cache = small_cache(2)
    async with store.open(cache=cache) as file:
        for page in (0, 10, 0, 20, 0, 10):
            await file.read_at(page * KIB, 1)
    assert (file.stats.hits, file.stats.misses, cache.size) == (2, 4, 2 * KIB)
    assert file.stats.page_reads == {0: 3, 10: 2, 20: 1}
    cache.clear()
    assert cache.size == 0


async def test_page_counts_are_bounded(store):
    await store.put({"f": DATA})
    async with store.open(cache=files.PageCache(0, page_size=1)) as file:
        await file.read()
        await file.read_at(0, 5)
    assert len(file.stats.page_reads) == MAX_COUNTED_PAGES
    assert file.stats.page_reads[4] == 1


async def test_one_fetch_serves_all_even_if_its_file_gives_up(store, tap):
    await store.put({"f": DATA})
    cache = small_cache()
    async with store.open(cache=cache) as first, store.open(cache=cache) as second:
        gate = tap.hold(gets)
        starter = asyncio.create_task(first.read_at(0, 10))
        await gate.reached_by(1)
        others = asyncio.gather(*(second.read_at(7, 10) for _ in range(50)))
        await asyncio.sleep(0)
        starter.cancel()
        await asyncio.wait([starter])
        await first.aclose()
        gate.open()
        assert await others == [DATA[7:17]] * 50
    assert store.ranges() == ["bytes=0-1023"]


async def test_pages_are_shared_by_version(store):
    cache = small_cache()
    for content, misses in ((b"old", 1), (b"old", 0), (b"new", 1)):
        if misses:
            await store.put({"f": content})
        async with store.open(cache=cache) as file:
            assert await file.read() == content
        assert file.stats.misses == misses


@pytest.mark.parametrize(
    ("ports", "etag"), [((1, 2), {"etag": "same"}), ((1, 1), {})], ids=["two servers", "no ETag"]
)
async def test_pages_of_unlike_objects_are_kept_apart(ports, etag):
    cache = small_cache()
    for port, content in zip(ports, (b"one", b"two"), strict=True):
        headers = {**etag, "content-range": "bytes 0-2/3"}
        transport = httpx.MockTransport(
            lambda request, h=headers, c=content: httpx.Response(200, headers=h, content=c)
        )
        async with (
            s3rdma.Client(f"http://127.0.0.1:{port}", transport=transport) as client,
            files.open(client, "bucket", "f", cache=cache) as file,
        ):
            assert await file.read() == content


async def test_a_failed_fetch_reaches_its_waiters_and_is_tried_again(store, tap):
    async def fail(method, target, send):
        raise RuntimeError("injected")

    await store.put({"f": DATA})
    async with store.open(cache=small_cache()) as file:
        tap.hook = fail
        reads = (file.read_at(0, 5) for _ in range(3))
        assert (
            list(map(str, await asyncio.gather(*reads, return_exceptions=True))) == ["injected"] * 3
        )
        tap.hook = None
        assert await file.read(5) == DATA[:5]


async def test_a_failure_ahead_spoils_no_read_before_it(store):
    await store.put_segments([DATA[:KIB], b"gone"])
    async with store.open(cache=small_cache()) as file:
        await store.client.delete(store.bucket, "f.1")
        assert b"".join([await file.read(128) for _ in range(8)]) == DATA[:KIB]
        with pytest.raises(s3rdma.NotFoundError, match=r"f\.1"):
            await file.read(1)


async def test_closing_stops_reading_ahead(store, tap):
    await store.put_segments([DATA[:KIB], DATA])
    cache = small_cache(64)
    async with store.open(cache=cache) as file:
        gate = tap.hold(lambda method, target: target.endswith("f.1"))
        for _ in range(8):
            await file.read(128)
        await gate.reached_by(1)
    assert asyncio.all_tasks() == {asyncio.current_task()}
    gate.open()
    async with store.open(cache=cache) as file:
        assert await file.read_at(KIB, 9) == DATA[:9]


def test_a_cache_must_hold_a_page():
    with pytest.raises(ValueError, match="holds no page"):
        files.PageCache(KIB)


async def test_reads_cancelled_at_random_leave_the_cache_whole(store):
    chance, cache = random.Random(0), small_cache(8)
    await store.put_segments(DATA[at : at + 10_000] for at in range(0, len(DATA), 10_000))

    async def scan(file, start):
        for offset in range(start, start + 8 * KIB, 700):
            assert await file.read_at(offset, 700) == DATA[offset : offset + 700]

    for _ in range(5):
        async with store.open(cache=cache) as file:
            scans = [asyncio.create_task(scan(file, chance.randrange(len(DATA)))) for _ in range(8)]
            for task in scans[1:]:
                await asyncio.sleep(chance.random() / 500)
                task.cancel()
            await asyncio.wait(scans)
            assert [task.result() for task in scans if not task.cancelled()]
    async with store.open(cache=cache) as file:
        for page in range(0, 80, 10):
            await file.read_at(page * 1000, 1)
    assert cache.size == cache.capacity  # No room is still set aside for a fetch.
