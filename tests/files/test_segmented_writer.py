import asyncio
import gc
import random

import httpx
import numpy as np
import pytest

import s3rdma
from s3rdma import files
from tests.support.data import MIB, PART, noise


def puts(method, target):
    return method == "PUT"


async def test_small_writes_gather_and_large_ones_stand_alone(store):
    large = np.frombuffer(noise(MIB), np.float64)
    async with store.open("wb", segmented=True, metadata={"run": "7"}) as file:
        await file.write(b"ab")
        await file.write(b"c")
        assert await file.write(large) == MIB
        await file.finalize_segment()
        await file.write(b"")
        await file.write(b"de")
        await file.finalize_segment()
        await file.finalize_segment()
        await file.write(b"f")
        assert file.tell() == MIB + 6
    assert await store.sizes() == {"f.0": 3, "f.1": MIB, "f.2": 2, "f.3": 1}
    assert await store.read() == b"abc" + noise(MIB) + b"def"
    assert (file.stats.size, file.stats.rdma_bytes, file.stats.path) == (MIB + 6, MIB, "shm+http")
    assert (await store.client.head(store.bucket, "f.3")).metadata == {"run": "7"}


async def test_buffer_and_segments_are_bounded(store):
    sizes = {"buffer_size": 4, "segment_size": 10, "direct_threshold": 8}
    async with store.open("wb", segmented=True, **sizes) as file:
        await file.write(b"a" * 7)
        await file.write(b"b" * 25)
    assert list((await store.sizes()).values()) == [4, 3, 10, 10, 5]


async def test_an_empty_file_opens(store):
    async with store.open("wb", segmented=True):
        pass
    assert await store.read() == b""
    async with store.open("ab") as file:
        await file.write(b"more")
    assert await store.read() == b"more"


async def test_uploads_overlap_the_caller_in_order_and_within_the_bound(store, tap):
    async with store.open("wb", segmented=True, buffer_size=10, direct_threshold=5) as file:
        gate = tap.hold(puts)
        await file.write(b"1234")
        await file.finalize_segment()
        await file.write(b"567890")
        over_the_bound = asyncio.create_task(file.write(b"abcde"))
        await gate.reached_by(1)
        assert await store.sizes() == {}
        assert (gate.arrived, over_the_bound.done()) == (1, False)
        gate.open()
        await over_the_bound
    assert await store.read() == b"1234567890abcde"


async def test_a_large_write_is_sent_from_the_callers_memory_before_it_returns(store, tap):
    buffer = bytearray(b"old")
    async with store.open("wb", segmented=True, direct_threshold=3) as file:
        sent_from = []
        send = tap.transport.send

        def spy(origin, method, target, headers, body, timeouts):
            sent_from.append(memoryview(body).obj)
            return send(origin, method, target, headers, body, timeouts)

        tap.transport.send = spy
        await file.write(buffer)
        assert sent_from[0] is buffer
        buffer[:] = b"resized"
        await file.write(buffer)
    assert await store.read() == b"oldresized"


async def test_writing_anew_removes_the_old_file_and_nothing_else(store):
    others = {"f.txt": 1, "f.0.0": 1, "f.1/a": 1, "g.0": 1}
    await store.put(dict.fromkeys(["f", "f.0", "f.1", *others], b"x"))
    async with store.open("wb", segmented=True) as file:
        await file.write(b"new")
    assert await store.sizes() == {"f.0": 3, **others}


@pytest.mark.parametrize(
    "keys",
    [["f.1", "f.2024"], ["f", "f.0", "f.2024"], ["f.000", "f.001"], ["f.0", "f.00"], ["f.1"]],
)
async def test_objects_that_may_be_files_of_their_own_are_never_deleted(store, keys):
    await store.put(dict.fromkeys(keys, b"x"))
    with pytest.raises(FileExistsError, match=f"{keys[-1]} would be read as part"):
        await store.open("wb", segmented=True)
    assert await store.sizes() == dict.fromkeys(keys, 1)


async def test_a_removal_that_was_interrupted_is_finished(store, tap):
    async def stop_in_the_batch(method, target, send):
        if method == "POST":
            await store.client.delete(store.bucket, "f.1")
            raise s3rdma.PermissionDeniedError("injected")
        return await send()

    await store.put_segments([b"x"] * 12)
    tap.hook = stop_in_the_batch
    with pytest.raises(PermissionError):
        await store.open("wb", segmented=True)
    tap.hook = None
    assert await store.sizes() == {"f": 0, "f.0": 1, "f.2": 1, "f.3": 1}
    async with store.open("wb", segmented=True) as file:
        await file.write(b"new")
    assert await store.sizes() == {"f.0": 3}


@pytest.mark.parametrize("theirs", [b"them", None])
async def test_closing_tells_of_a_segment_that_was_replaced(store, theirs):
    file = await store.open("ab")
    await file.write(b"ours")
    await file.flush()
    await (store.put({"f.0": theirs}) if theirs else store.client.delete(store.bucket, "f.0"))
    with pytest.raises(s3rdma.PreconditionError, match=r"replaced or deleted f\.0"):
        await file.aclose()


async def test_a_refused_delete_is_raised_and_hides_nothing(store, tap):
    async def refuse(method, target, send):
        if method in ("DELETE", "POST"):
            raise s3rdma.PermissionDeniedError("injected")
        return await send()

    await store.put_segments([b"x"] * 12)
    tap.hook = refuse
    with pytest.raises(PermissionError):
        await store.open("wb", segmented=True)
    assert await store.read() == b"x" * 12


async def test_append_goes_on_from_the_last_segment(store):
    for text in (b"one", b"two"):
        async with store.open("ab") as file:
            await file.write(text)
    assert (file.size, await store.sizes()) == (6, {"f.0": 3, "f.1": 3})


async def test_append_to_a_single_object_is_refused(store):
    await store.put({"f": b"whole"})
    with pytest.raises(ValueError, match="single object"):
        await store.open("ab")


async def test_a_second_writer_fails(store):
    first, second = await store.open("ab"), await store.open("ab")
    await first.write(b"first")
    await first.aclose()
    for text in (b"second", b"later"):
        await second.write(text)
        await second.finalize_segment()
    with pytest.raises(FileExistsError, match=r"f\.0: another writer"):
        await second.aclose()
    assert await store.sizes() == {"f.0": 5}


@pytest.mark.parametrize("size", range(9))
async def test_truncate_at_any_offset(store, size):
    await store.put_segments([b"012", b"34"])
    async with store.open("ab") as file:
        await file.write(b"5")
        await file.finalize_segment()
        await file.write(b"67")
        assert await file.truncate(size) == file.tell() == size
        await file.write(b"+")
    assert await store.read() == b"01234567"[:size] + b"+"
    assert 0 not in (await store.sizes()).values()


async def test_truncate_rewrites_a_segment_of_several_parts(store):
    await store.put_segments([noise(2 * PART)])
    async with store.open("ab") as file:
        await file.truncate(PART + 1)
    assert await store.read() == noise(2 * PART)[: PART + 1]


async def test_truncate_keeps_a_segments_attributes(store):
    async with store.open("ab", content_type="a/b", metadata={"run": "7"}) as file:
        await file.write(b"abcd")
    async with store.open("ab") as file:
        await file.truncate(2)
    info = await store.client.head(store.bucket, "f.0")
    assert (info.size, info.content_type, info.metadata) == (2, "a/b", {"run": "7"})


async def test_truncate_spares_another_writers_segments(store):
    await store.put_segments([b"ab"])
    file = await store.open("ab")
    await store.put({"f.1": b"cd"})
    with pytest.raises(s3rdma.PreconditionError, match="another writer"):
        await file.truncate(1)
    await file.abort()
    assert await store.read() == b"abcd"


async def test_bad_arguments_leave_the_writer_usable(store):
    async with store.open("ab") as file:
        await file.write(b"kept")
        with pytest.raises(TypeError, match="encode"):
            await file.write("text")
        with pytest.raises(ValueError, match="contiguous"):
            await file.write(np.zeros((4, 4))[:, 0])
        with pytest.raises(ValueError, match="has only 4"):
            await file.truncate(5)
    assert await store.read() == b"kept"
    with pytest.raises(ValueError, match="closed"):
        await file.write(b"late")


async def test_after_every_request_the_file_is_a_prefix(store, server, tap):
    old, new = b"abcdefghijklmnopqrst", b"0123456789"
    await store.put_segments(bytes([letter]) for letter in old)
    seen = set()
    async with server.client() as observer:

        async def observe(method, target, send):
            reply = await send()
            if method not in ("GET", "HEAD"):
                try:
                    async with files.open(observer, store.bucket, "f") as file:
                        seen.add(await file.read())
                except FileNotFoundError:
                    seen.add(b"")
            return reply

        tap.hook = observe
        async with store.open("wb", segmented=True, segment_size=3) as file:
            await file.write(new)
            await file.truncate(4)
    assert all(old.startswith(state) or new.startswith(state) for state in seen)
    assert {old[:-1], b"", new[:9], new[:6], new[:4]} <= seen
    assert await store.sizes() == {"f.0": 3, "f.1": 1}


async def test_no_segment_follows_one_that_failed(store, tap):
    async def fail_one(method, target, send):
        if method == "PUT" and target.endswith("f.1"):
            raise s3rdma.PermissionDeniedError("injected")
        return await send()

    tap.hook = fail_one
    file = await store.open("ab", direct_threshold=1)
    for letter in (b"a", b"b", b"c"):
        await file.write(letter)
    for step in (file.flush, file.finalize_segment, file.aclose):
        with pytest.raises(PermissionError, match="injected"):
            await step()
    assert (file.closed, await store.sizes()) == (True, {"f.0": 1})


@pytest.mark.parametrize("ours", [True, False])
async def test_a_lost_reply_is_settled_by_what_is_stored(store, tap, ours):
    async def lose_reply(method, target, send):
        tap.hook = None
        if ours:
            await (await send()).aclose()
        else:
            await store.put({"f.0": b"them"})
        raise httpx.ReadError("injected")

    file = await store.open("ab")
    await file.write(b"ours")
    tap.hook = lose_reply
    if ours:
        await file.aclose()
    else:
        with pytest.raises(FileExistsError, match="another writer"):
            await file.aclose()
    assert await store.read() == (b"ours" if ours else b"them")


async def test_a_lost_reply_does_not_fail_a_truncate(store, tap):
    async def lose_reply(method, target, send):
        reply = await send()
        if method != "PUT":
            return reply
        tap.hook = None
        await reply.aclose()
        raise httpx.ReadError("injected")

    await store.put_segments([b"abcd"])
    async with store.open("ab") as file:
        tap.hook = lose_reply
        await file.truncate(2)
    assert await store.read() == b"ab"


async def write_a_step_and_a_half(file):
    await file.write(b"whole")
    await file.finalize_segment()
    await file.write(b"half")


async def test_an_error_keeps_finalized_segments_only(store):
    with pytest.raises(ZeroDivisionError):  # noqa: PT012
        async with store.open("ab") as file:
            await write_a_step_and_a_half(file)
            raise ZeroDivisionError
    assert await store.read() == b"whole"


async def test_a_dropped_writer_keeps_finalized_segments_only(store, server):
    async with server.client() as client:
        file = await files.open(client, store.bucket, "f", "ab")
        await write_a_step_and_a_half(file)
        with pytest.warns(ResourceWarning, match="not closed"):  # noqa: PT031
            del file
            gc.collect(1)
    assert await store.read() == b"whole"


async def test_a_cancelled_write_frees_the_buffer_and_ends_the_file(store, tap):
    buffer = bytearray(b"data")
    file = await store.open("ab", direct_threshold=1, segment_size=2)
    gate = tap.hold(puts)
    writing = asyncio.create_task(file.write(buffer))
    await gate.reached_by(1)
    writing.cancel()
    with pytest.raises(asyncio.CancelledError):
        await writing
    buffer.clear()
    with pytest.raises(s3rdma.S3RdmaError, match="incomplete"):
        await file.aclose()
    assert await store.sizes() == {}


@pytest.mark.parametrize("seed", range(4))
async def test_random_use_matches_a_bytearray(store, seed):
    chance, model = random.Random(seed), bytearray()
    for mode in ("wb", "ab"):
        sizes = {"buffer_size": 20, "segment_size": 30, "direct_threshold": 15}
        async with store.open(mode, segmented=True, **sizes) as file:
            for _ in range(15):
                data = chance.choice([bytes, bytearray])(chance.randbytes(chance.randrange(40)))
                model += data
                await file.write(data)
                if chance.random() < 0.2:
                    await file.finalize_segment()
                if chance.random() < 0.2:
                    del model[await file.truncate(chance.randint(0, len(model))) :]
        assert await store.read() == model
