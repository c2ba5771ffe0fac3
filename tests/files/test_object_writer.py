import asyncio
import contextlib
import gc

import pytest

import s3rdma
from s3rdma import files
from tests.support.data import MIB, PART, noise

DATA = noise(2 * PART + 1000)


def parts(method, target):
    return "partNumber" in target


async def test_a_small_file_is_one_put_when_closed(store):
    async with store.open("wb", content_type="text/plain") as file:
        await file.write(b"hello, there")
        await file.truncate(7)
        await file.finalize_segment()
        await file.flush()
        await file.write(b"world")
        assert store.server.requests == []
    info = await store.client.head(store.bucket, "f")
    assert (info.content_type, info.etag, file.size) == ("text/plain", file.stats.etag, 12)
    assert await store.read() == b"hello, world"


async def test_an_empty_file(store):
    async with store.open("wb"):
        pass
    assert await store.sizes() == {"f": 0}


@pytest.mark.parametrize(
    ("kind", "sizes", "behaviour"),
    [
        (bytes, [7, 2 * PART, 993], "accepts"),
        (bytes, [2 * PART], "unaware"),
        (bytearray, [MIB] * 10 + [1000], "noobaa"),
        (bytearray, [3, 2 * PART + 997], "accepts"),
    ],
)
async def test_a_large_file_goes_in_even_parts(store, kind, sizes, behaviour):
    store.server.behaviour = behaviour
    async with store.open("wb", buffer_size=2 * PART, metadata={"a": "b"}) as file:
        for size in sizes:
            data = kind(DATA[file.tell() : file.tell() + size])
            await file.write(data)
            if kind is bytearray:
                data[:] = b"changed"
        await file.flush()
        (upload,) = await store.uploads()
        assert [part.size for part in await store.client.list_parts(upload)] == [PART, PART]
        assert await store.sizes() == {}
    assert await store.read() == DATA[: sum(sizes)]
    assert file.stats.size == sum(sizes)
    assert file.stats.rdma_bytes == (0 if behaviour == "unaware" else 2 * PART)
    assert (await store.client.head(store.bucket, "f")).metadata == {"a": "b"}


@pytest.mark.parametrize(("behaviour", "count"), [("accepts", 5), ("noobaa", 2)])
@pytest.mark.parametrize("mode", ["wb", "w+b"])
async def test_with_no_part_size_the_server_decides(store, server, mode, behaviour, count):
    server.behaviour = behaviour
    async with server.client(rdma="shm") as client:
        async with files.open(client, store.bucket, "f", mode) as file:
            for _ in range(33):
                await file.write(DATA[:MIB])
        await client.delete(store.bucket, "f")
    assert (file.stats.rdma_bytes, file.stats.etag[-3:]) == (33 * MIB, f'-{count}"')


async def test_parts_overlap_the_caller_within_the_bound(store, tap):
    async with store.open("wb", buffer_size=2 * PART) as file:
        await store.put({"proof": noise(MIB)})  # So that no probe is counted among the parts.
        gate = tap.hold(parts)
        await file.write(DATA)
        await gate.reached_by(2)
        over_the_bound = asyncio.create_task(file.write(noise(PART)))
        await store.sizes()
        assert not over_the_bound.done()
        gate.open()
        await over_the_bound
    assert await store.read() == DATA + noise(PART)


async def test_more_open_files_than_the_memory_limit_has_parts(store, server):
    async with (
        server.client(part_size=PART, memory_limit=PART) as client,
        contextlib.AsyncExitStack() as stack,
    ):
        for key in "abc":
            file = await stack.enter_async_context(files.open(client, store.bucket, key, "wb"))
            await file.write(b"x")
    assert await store.sizes() == dict.fromkeys("abc", 1)


async def test_sent_parts_can_be_cut_only_to_nothing(store):
    async with store.open("wb") as file:
        await file.write(DATA[: PART + 5])
        with pytest.raises(ValueError, match="segmented=True"):
            await file.truncate(PART - 1)
        await file.truncate(PART + 1)
        await file.truncate(0)
        await file.write(b"anew")
    assert await store.read() == b"anew"


async def test_it_deletes_nothing_and_hides_a_segmented_file(store):
    others = dict.fromkeys(["rank.0", "rank.1", "rank.2024", "log.1"], 1)
    await store.put(dict.fromkeys(others, b"x"))
    for key in ("rank", "log"):
        async with store.open("wb", key) as file:
            await file.write(b"new")
    assert await store.sizes() == {"rank": 3, "log": 3, **others}
    assert await store.read("rank") == b"new"


@pytest.mark.parametrize("others", [["f.000", "f.001"], ["f.1", "f.01"], ["f.00", "f.1"]])
async def test_it_spares_numbers_that_no_writer_made(store, others):
    await store.put(dict.fromkeys(others, b"x"))
    async with store.open("wb") as file:
        await file.write(b"new")
    assert await store.sizes() == {"f": 3, **dict.fromkeys(others, 1)}


async def test_it_needs_no_right_to_list(store, tap):
    async def deny_listing(method, target, send):
        if "list-type" in target:
            raise s3rdma.PermissionDeniedError("injected")
        return await send()

    tap.hook = deny_listing
    async with store.open("wb") as file:
        await file.write(b"new")
    assert await store.read() == b"new"


@pytest.mark.parametrize("size", [1, PART + 1])
async def test_a_condition_holds_at_any_size(store, size):
    await store.put({"f": b"old"})
    file = await store.open("wb", headers={"If-None-Match": "*"})
    await file.write(DATA[:size])
    with pytest.raises(FileExistsError):
        await file.aclose()
    assert await store.read() == b"old"


async def test_an_error_in_the_block_keeps_the_old_file(store):
    await store.put({"f.0": b"old"})
    with pytest.raises(ZeroDivisionError):  # noqa: PT012
        async with store.open("wb") as file:
            await file.write(DATA)
            raise ZeroDivisionError
    assert await store.read() == b"old"


@pytest.mark.parametrize("step", ["partNumber=2", "uploadId"])
async def test_a_failed_request_aborts_the_upload(store, tap, step):
    async def fail(method, target, send):
        if step in target and method == ("POST" if step == "uploadId" else "PUT"):
            raise s3rdma.PermissionDeniedError("injected")
        return await send()

    tap.hook = fail
    with pytest.raises(PermissionError, match="injected"):
        async with store.open("wb") as file:
            await file.write(DATA)
    assert await store.sizes() == {}


@pytest.mark.parametrize("how", ["cancel", "abort"])
@pytest.mark.parametrize("phase", ["create", "part", "complete"])
async def test_giving_up_in_any_phase_leaves_no_upload(store, tap, phase, how):
    file = await store.open("wb")

    async def write():
        async with file:
            await file.write(DATA[: PART + 1])

    gate = tap.hold(
        {
            "create": lambda method, target: method == "POST",
            "part": parts,
            "complete": lambda method, target: method == "POST" and "uploadId" in target,
        }[phase]
    )
    writing = asyncio.create_task(write())
    await gate.reached_by(1)
    if how == "abort":
        await file.abort()
    else:
        for _ in range(2):
            writing.cancel()
            await asyncio.sleep(0)
    gate.open()
    with pytest.raises(s3rdma.S3RdmaError if how == "abort" else asyncio.CancelledError):
        await writing
    await store.client.aclose()  # A probe of the bucket may still be under way.
    await store.client.__aenter__()
    assert await store.sizes() == {}


async def test_a_dropped_writer_aborts_its_upload(store):
    file = await store.open("wb")
    await file.write(DATA[:PART])
    await file.flush()
    with pytest.warns(ResourceWarning, match="not closed"):  # noqa: PT031
        del file
        gc.collect(1)
    await asyncio.sleep(0)
    await asyncio.wait(asyncio.all_tasks() - {asyncio.current_task()})
    assert (await store.uploads(), await store.sizes()) == ([], {})


async def test_closing_the_client_aborts_an_open_writer(store, server):
    async with server.client(part_size=PART) as client:
        file = await files.open(client, store.bucket, "f", "wb")
        await file.write(DATA[:PART])
    assert await store.uploads() == []
    with pytest.raises(s3rdma.S3RdmaError, match="incomplete"):
        await file.aclose()
