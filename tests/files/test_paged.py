import asyncio
import dataclasses
import errno
import gc
import io
import os
import random
import subprocess
import sys
import tempfile

import h5py
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import s3rdma
from s3rdma import files
from s3rdma.files import PageCache
from tests.support.data import KIB, MIB, PART, noise

DATA = noise(3 * PART + 1000)


@pytest.fixture
def sync_client(server):
    options = {"credentials": server.credentials, "rdma": "shm", "part_size": PART}
    with s3rdma.SyncClient(server.endpoint_url, **options) as client:
        yield client


def patched(data, offset, new):
    return data[:offset].ljust(offset, b"\0") + new + data[offset + len(new) :]


def fail(wanted, error):
    async def hook(method, target, send):
        if wanted(method, target):
            raise error
        return await send()

    return hook


OFFSETS = st.integers(0, 120)
CALLS = st.one_of(
    st.tuples(st.just("write"), st.binary(max_size=40)),
    st.tuples(st.just("seek"), OFFSETS, st.sampled_from([os.SEEK_SET, os.SEEK_CUR, os.SEEK_END])),
    st.tuples(st.sampled_from(["seek", "read", "readline", "truncate"]), OFFSETS),
    st.tuples(st.sampled_from(["read", "truncate", "tell", "flush"])),
)


@settings(max_examples=50, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(old=st.none() | st.binary(max_size=100), calls=st.lists(CALLS, min_size=5, max_size=25))
def test_it_behaves_as_a_local_file(sync_client, store, old, calls):
    sync_client.put(store.bucket, "f", old if old is not None else b"to be replaced")
    mode, cache = "w+b" if old is None else "r+b", PageCache(32, page_size=8)
    with tempfile.TemporaryFile(buffering=0) as local:
        os.pwrite(local.fileno(), old or b"", 0)
        with files.open(sync_client, store.bucket, "f", mode, cache=cache) as file:
            for name, *arguments in calls:
                assert getattr(file, name)(*arguments) == getattr(local, name)(*arguments)
                assert file.read_at(0) == os.pread(local.fileno(), 10_000, 0)
        assert sync_client.get(store.bucket, "f") == os.pread(local.fileno(), 10_000, 0)


@pytest.mark.parametrize("seed", range(2))
async def test_a_file_of_several_parts_behaves_as_a_bytearray(store, seed):
    chance, model = random.Random(seed), DATA[: 12 * MIB]
    await store.put({"f": model})
    async with store.open("r+b", cache=PageCache(2 * MIB)) as file:
        for step in range(9):
            at = chance.choice([PART, 2 * PART, len(model)]) + chance.choice([-9, -1, 0, 1, KIB])
            if step % 3 == 1:
                await file.truncate(at)
                model = model[:at].ljust(at, b"\0")
            else:
                model = patched(model, at, new := chance.randbytes(chance.choice([1, 9, MIB])))
                await file.write_at(at, new)
            if step % 4 == 2:
                await file.flush()
                assert await store.read() == model
        assert await file.read() == model
    assert await store.read() == model


@pytest.mark.parametrize("behaviour", ["accepts", "noobaa", "unaware"])
async def test_changing_eight_bytes_moves_one_part(store, behaviour):
    await store.put({"f": DATA})
    store.server.behaviour = behaviour
    async with store.open("r+b") as file:
        file.seek(PART + 77)
        await file.write(b"8 bytes!")
        assert (await store.client.head(store.bucket, "f")).etag == file.stats.etag
    assert (file.stats.size, file.read_stats.bytes_fetched) == (PART, PART)
    assert len(store.requests("UploadPartCopy")) == 3
    assert await store.read() == patched(DATA, PART + 77, b"8 bytes!")


@pytest.mark.parametrize("fault", ["refuses", "ignores the range"])
async def test_a_server_that_cannot_copy_parts(store, tap, fault):
    await store.put({"f": DATA[: 2 * PART]})
    copy_part = files.rewrite.MultipartUploader.copy_part

    async def faulty(uploader, number, source, start, stop, headers):
        if fault == "refuses":
            raise s3rdma.ResponseError("injected", status=501)
        part = await copy_part(uploader, number, source, 0, 2 * PART, headers)
        uploader.parts[number] = dataclasses.replace(part, size=stop - start)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(files.rewrite.MultipartUploader, "copy_part", faulty)
        async with store.open("r+b") as file:
            await file.write(b"new")
    assert await store.read() == patched(DATA[: 2 * PART], 0, b"new")
    assert file.stats.size == 2 * PART


@pytest.mark.parametrize("size", [10, PART + 10])
async def test_attributes_stay(store, size):
    headers = {"cache-control": "no-store", "x-amz-meta-run": "7", "content-type": "a/b"}
    await store.client.put(store.bucket, "f", DATA[:size], headers=headers)
    async with store.open("r+b", metadata={"by": "me"}) as file:
        await file.write(b"new")
    info = await store.client.head(store.bucket, "f")
    assert info.headers.items() >= {**headers, "x-amz-meta-by": "me"}.items()


@pytest.mark.parametrize("size", [10, PART + 10])
@pytest.mark.parametrize("when", ["before", "during"])
async def test_another_writers_version_is_not_overwritten(store, tap, size, when):
    async def interfere(method, target, send):
        if method == ("PUT" if size < PART else "POST"):
            tap.hook = None
            await store.put({"f": b"theirs"})
        return await send()

    await store.put({"f": DATA[:size]})
    file = await store.open("r+b")
    await file.write(b"ours")
    if when == "before":
        await store.put({"f": b"theirs"})
    else:
        tap.hook = interfere
    with pytest.raises(s3rdma.PreconditionError):
        await file.aclose()
    assert (file.closed, await store.read()) == (True, b"theirs")


@pytest.mark.parametrize("size", [10, PART + 10])
async def test_a_failed_flush_can_be_tried_again(store, tap, size):
    await store.put({"f": DATA[:size]})
    async with store.open("r+b") as file:
        await file.write(b"new")
        tap.hook = fail(lambda method, _: method == "PUT", s3rdma.PermissionDeniedError("injected"))
        with pytest.raises(PermissionError):
            await file.flush()
        tap.hook = None
        assert await store.read() == DATA[:size]
    assert await store.read() == patched(DATA[:size], 0, b"new")


async def test_a_cancelled_flush_leaves_the_object_and_no_upload(store, tap):
    await store.put({"f": DATA[: PART + 1]})
    file = await store.open("r+b")
    await file.write_at(PART, b"new")
    gate = tap.hold(lambda method, target: "partNumber" in target)
    flushing = asyncio.create_task(file.flush())
    await gate.reached_by(1)
    flushing.cancel()
    with pytest.raises(asyncio.CancelledError):
        await flushing
    await file.abort()
    assert await store.read() == DATA[: PART + 1]


async def test_a_full_disk_stores_nothing(store, monkeypatch):
    def full(*arguments):
        raise OSError(errno.ENOSPC, "injected")

    await store.put({"f": b"old"})
    file = await store.open("r+b", buffer_size=2)
    monkeypatch.setattr(os, "pwrite", full)
    with pytest.raises(OSError, match="injected"):
        await file.write(b"new")
    with pytest.raises(s3rdma.ClosedError, match="incomplete"):
        await file.aclose()
    assert await store.read() == b"old"


async def test_only_what_was_flushed_survives_an_error_or_being_dropped(store):
    with pytest.raises(ZeroDivisionError):  # noqa: PT012
        async with store.open("w+b") as file:
            await file.write(b"kept")
            await file.flush()
            await file.write(b" and not")
            raise ZeroDivisionError
    file = await store.open("r+b")
    await file.write(b"lost")
    with pytest.warns(ResourceWarning, match="not closed"):  # noqa: PT031
        del file
        gc.collect(1)
    assert await store.read() == b"kept"


async def test_no_change_means_no_write_and_no_neighbour_is_touched(store):
    await store.put({"f": b"old", "f.0": b"x", "g.0": b"x"})
    async with store.open("r+b") as file:
        await file.truncate(3)
        await file.write_at(100, b"")
    assert store.requests("PutObject") == []
    async with store.open("w+b", "g"):
        pass
    assert await store.sizes() == {"f": 3, "f.0": 1, "g": 0, "g.0": 1}


async def test_a_create_only_file_can_be_flushed_twice(store):
    async with store.open("w+b", headers={"If-None-Match": "*"}) as file:
        await file.flush()
        await file.write(b"first")
    with pytest.raises(FileExistsError):
        await (await store.open("w+b", headers={"If-None-Match": "*"})).aclose()
    assert await store.read() == b"first"


async def test_mistakes(store):
    await store.put({"log.0": b"x"})
    with pytest.raises(FileNotFoundError):
        await store.open("r+b")
    with pytest.raises(ValueError, match="is segmented"):
        await store.open("r+b", "log")
    with pytest.raises(ValueError, match="segmented does not apply"):
        store.open("w+b", segmented=True)
    async with store.open("w+b") as file:
        with pytest.raises(TypeError, match="encode"):
            await file.write("text")
        for step in (file.truncate(-1), file.truncate(1 << 60), file.write_at(1 << 60, b"x")):
            with pytest.raises(s3rdma.InvalidArgumentError):
                await step
        await file.write(np.arange(3, dtype="u1"))
    assert await store.read() == b"\0\1\2"
    with pytest.raises(ValueError, match="closed"):
        await file.write(b"late")


def test_h5py_creates_and_updates_a_file(sync_client, store):
    field = np.arange(1_500_000, dtype="f8")
    with files.open(sync_client, store.bucket, "f", "w+b") as file, h5py.File(file, "w") as h5:
        h5["field"] = field
    with files.open(sync_client, store.bucket, "f", "r+b") as file, h5py.File(file, "r+") as h5:
        h5["field"][3] = field[3] = -1
        h5["more"] = [1, 2, 3]
    assert store.requests("UploadPartCopy")
    with h5py.File(io.BytesIO(sync_client.get(store.bucket, "f"))) as h5:
        np.testing.assert_array_equal(h5["field"], field)
        assert list(h5["more"]) == [1, 2, 3]


def test_it_is_a_raw_file(sync_client, store):
    with io.BufferedRandom(files.open(sync_client, store.bucket, "f", "w+b")) as file:
        file.write(b"one\ntwo\n")
        file.seek(4)
        file.write(b"2")
        file.seek(0)
        assert list(file) == [b"one\n", b"2wo\n"]
    assert sync_client.get(store.bucket, "f") == b"one\n2wo\n"


WRITER = """
import re, sys, s3rdma
def peak():
    return int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) << 10
with s3rdma.SyncClient(sys.argv[1], rdma="off", part_size=5 << 20) as client:
    client.put(sys.argv[2], "f", b"warm up")
    before, cache = peak(), s3rdma.files.PageCache(8 << 20)
    with s3rdma.files.open(client, sys.argv[2], "f", "w+b", cache=cache) as file:
        for number in reversed(range(80)):
            file.write_at(number << 20, bytes([number]) * (1 << 20))
        file.flush()
        assert all(file.read(1 << 20)[-1] == number for number in range(80))
    print(peak() - before)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
async def test_memory_is_bounded_for_a_file_ten_times_the_cache(store, server):
    command = [sys.executable, "-c", WRITER, server.endpoint_url, store.bucket]
    growth = int(subprocess.check_output(command, timeout=120))
    await store.client.delete(store.bucket, "f")
    assert growth < 32 * MIB
