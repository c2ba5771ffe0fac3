import gc
import io
import multiprocessing
import shutil
import zipfile
from concurrent.futures import ThreadPoolExecutor

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import s3rdma
from s3rdma import files
from tests.support.data import KIB, MIB, PART, noise

LAYOUTS = [{}, {"segmented": True, "segment_size": 50_000}]


def connect(server):
    return s3rdma.SyncClient(
        server.endpoint_url, credentials=server.credentials, rdma="shm", part_size=PART
    )


@pytest.fixture
def sync_client(server):
    with connect(server) as client:
        yield client


@pytest.fixture
def open_file(sync_client, store):
    return lambda mode="rb", **options: files.open(sync_client, store.bucket, "f", mode, **options)


def test_they_are_raw_files(open_file):
    with open_file("wb", segmented=True) as file:
        assert isinstance(file, io.RawIOBase)
        assert (file.readable(), file.writable(), file.seekable()) == (False, True, False)
        file.writelines([b"one\n", b"two\n", b"three"])
        file.finalize_segment()
        assert file.truncate(10) == file.tell() == file.size == 10
        with pytest.raises(io.UnsupportedOperation):
            file.read()
    assert (file.closed, file.stats.path) == (True, "http")

    with open_file() as file:
        assert isinstance(file, io.RawIOBase)
        assert (file.readable(), file.writable(), file.seekable()) == (True, False, True)
        assert list(file) == [b"one\n", b"two\n", b"th"]
        with open_file("ab") as more:
            more.write(b"ree")
        assert (file.refresh(), file.readall(), len(file.segments)) == (13, b"ree", 2)
        buffer = bytearray(3)
        assert (file.readinto_at(4, buffer), buffer) == (3, b"two")
        with pytest.raises(io.UnsupportedOperation):
            file.write(b"x")
    file.close()
    with pytest.raises(ValueError, match="closed"):
        file.read()


def test_text_wrappers(open_file):
    with io.TextIOWrapper(io.BufferedWriter(open_file("wb")), "utf-8") as text:
        text.write("grüße\n" * 5000)
    with io.TextIOWrapper(io.BufferedReader(open_file()), "utf-8") as text:
        assert text.readlines() == ["grüße\n"] * 5000


@pytest.mark.parametrize("layout", LAYOUTS)
def test_zipfile(open_file, layout):
    members = {f"member{seed}": noise(70 * KIB, seed) for seed in range(3)}
    with open_file("wb", **layout) as file, zipfile.ZipFile(file, "w") as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    with open_file() as file, zipfile.ZipFile(file) as archive:
        assert {name: archive.read(name) for name in archive.namelist()} == members


@pytest.mark.parametrize("layout", LAYOUTS)
def test_h5py(open_file, layout, tmp_path):
    array = np.arange(200_000.0).reshape(400, 500)
    with h5py.File(tmp_path / "local.h5", "w") as local:
        local["plain"] = array
        local.create_dataset("packed", data=array, chunks=(50, 50), compression="gzip")
    with open(tmp_path / "local.h5", "rb") as source, open_file("wb", **layout) as file:
        shutil.copyfileobj(source, file)
    with open_file() as file, h5py.File(file) as stored:
        np.testing.assert_array_equal(stored["plain"], array)
        np.testing.assert_array_equal(stored["packed"][90:160, 7], array[90:160, 7])


@pytest.mark.parametrize("layout", LAYOUTS)
def test_parquet(open_file, layout):
    table = pa.table({"n": np.arange(30_000), "x": np.linspace(0, 1, 30_000)})
    with open_file("wb", **layout) as file:
        pq.write_table(table, file, row_group_size=10_000)
    with open_file() as file:
        parquet = pq.ParquetFile(file)
        assert parquet.read().equals(table)
        assert parquet.read_row_group(1, ["x"]).equals(table.select(["x"])[10_000:20_000])


def test_threads_and_clients_share_a_cache(open_file, server, store):
    data, cache = noise(40 * KIB), files.PageCache(8 * KIB, page_size=KIB)
    with open_file("wb") as file:
        file.write(data)
    offsets = [index * 7919 % len(data) for index in range(100)]
    with (
        connect(server) as other,
        open_file(cache=cache) as first,
        files.open(other, store.bucket, "f", cache=cache) as second,
        ThreadPoolExecutor(4) as pool,
    ):
        found = list(pool.map(lambda at: (first, second)[at % 2].read_at(at, 99), offsets))
    assert found == [data[at : at + 99] for at in offsets]
    assert cache.size <= cache.capacity


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_forked_child_reads_on_and_leaves_the_writer_alone(open_file):
    data = noise(PART + MIB)
    with open_file("wb") as file:
        file.write(data)

    def child():
        assert reader.read() == data[10:]
        assert reader.read_at(3 * MIB, 5) == data[3 * MIB :][:5]
        with pytest.raises(ValueError, match="before the fork"):
            writer.write(b"x")
        writer.close()
        writer.abort()

    with open_file() as reader, open_file("wb") as writer:
        reader.read(10)
        writer.write(data[:PART])
        writer.flush()
        process = multiprocessing.get_context("fork").Process(target=child)
        process.start()
        process.join()
        assert process.exitcode == 0
        assert reader.read(5) == data[10:15]
    with open_file() as reader:
        assert reader.size == PART


def test_an_error_in_the_block_stores_nothing(open_file):
    with pytest.raises(ZeroDivisionError), open_file("wb") as file:  # noqa: PT012
        file.write(noise(PART + 1))
        raise ZeroDivisionError
    assert file.closed
    with pytest.raises(FileNotFoundError):
        open_file()


@pytest.mark.parametrize("wrap", [lambda raw: raw, io.BufferedWriter], ids=["raw", "buffered"])
def test_a_dropped_writer_stores_nothing(open_file, sync_client, store, wrap):
    file = wrap(open_file("wb"))
    file.write(noise(PART + 1))
    file.flush()
    with pytest.warns(ResourceWarning, match="not closed"):  # noqa: PT031
        sync_client.list_buckets()  # The loop's thread lets go of the last call.
        del file
        gc.collect(1)
    sync_client.close()
    with sync_client:
        assert list(sync_client.list(store.bucket)) == []


def test_a_dropped_wrapper_leaves_the_file_to_its_owner(open_file):
    with open_file("wb") as file:
        io.TextIOWrapper(io.BufferedWriter(file), "utf-8").write("text")
        file.write(b" and bytes")
    with open_file() as file:
        assert file.read() == b"text and bytes"


def test_files_that_outlive_their_client(open_file, sync_client):
    with open_file("wb") as file:
        file.write(b"old")
    reader, writer = open_file(), open_file("wb")
    writer.write(b"new")
    sync_client.close()
    reader.close()
    with pytest.raises(ValueError, match="client is closed"):
        writer.close()
    writer.abort()
    assert (reader.closed, writer.closed) == (True, True)
