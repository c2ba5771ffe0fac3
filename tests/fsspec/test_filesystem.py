"""Options, and use from loops, threads and processes."""

import asyncio
import multiprocessing
import pickle
import signal
import sys
import threading

import fsspec
import httpx
import pytest
from fsspec.exceptions import FSTimeoutError

import s3rdma.fsspec
from s3rdma import Credentials, InvalidArgumentError
from s3rdma.fsspec import S3RdmaFileSystem
from tests.support.data import MIB, PART, noise


def test_it_is_registered_and_is_all_that_is_public():
    assert fsspec.get_filesystem_class("s3rdma") is S3RdmaFileSystem
    assert s3rdma.fsspec.__all__ == ["S3RdmaFileSystem"]


def test_it_can_stand_in_for_s3fs(fs, options, bucket, monkeypatch):
    monkeypatch.setitem(sys.modules["fsspec.registry"]._registry, "s3", S3RdmaFileSystem)
    with fsspec.open(f"s3://{bucket}/a", "wb", **options) as file:
        file.write(b"abc")
    assert fs.cat(f"{bucket}/a") == b"abc"
    assert bucket in fs.ls("s3://")


def test_options_as_s3fs_spells_them(server, bucket, monkeypatch):
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "wrong")
    fs = S3RdmaFileSystem(
        key=server.credentials.access_key,
        secret=server.credentials.secret_key,
        token=None,
        anon=False,
        client_kwargs={"endpoint_url": server.endpoint_url, "region_name": "eu-north-1"},
        config_kwargs={"max_pool_connections": 2, "s3": {"addressing_style": "path"}},
        s3_additional_kwargs={"CacheControl": "no-store"},
        requester_pays=True,
        use_listings_cache=False,
    )
    fs.pipe(f"{bucket}/a", b"abc")
    assert fs.cat(f"{bucket}/a") == b"abc"
    put, get = (request.headers for request in server.requests[-2:])
    assert "/eu-north-1/" in put["authorization"]
    assert (put["cache-control"], get.get("cache-control")) == ("no-store", None)
    assert put["x-amz-request-payer"] == get["x-amz-request-payer"] == "requester"
    assert httpx.get(fs.sign(f"{bucket}/a")).content == b"abc"


@pytest.mark.parametrize(
    ("given", "error", "message"),
    [
        ({"key": "alone"}, InvalidArgumentError, "key and secret"),
        ({"client_kwargs": {"endpoint_url": "http://127.0.0.1:1"}}, InvalidArgumentError, "twice"),
        ({"colour": "red"}, TypeError, "colour"),
    ],
)
def test_bad_options(options, given, error, message):
    with pytest.raises(error, match=message):
        S3RdmaFileSystem(**options, **given)


def test_a_new_secret_is_a_new_instance(server, options, bucket):
    stale = Credentials(server.credentials.access_key, "stale")
    assert S3RdmaFileSystem(**options, credentials=stale) is not (
        fs := S3RdmaFileSystem(**options, credentials=server.credentials)
    )
    assert fs.ls(bucket) == []
    assert pickle.loads(pickle.dumps(fs)) is fs


@pytest.mark.parametrize("asynchronous", [True, False])
def test_any_loop_may_await_it(options, bucket, asynchronous):
    fs = S3RdmaFileSystem(**options, asynchronous=asynchronous)

    async def use(path):
        await fs._pipe_file(path, b"abc")
        assert await fs._glob(f"{path}*") == [path]
        assert await fs._cat_file(path, -2) == fs.cat_file(path, 1) == b"bc"
        await fs._rm(path)

    asyncio.run(use(f"{bucket}/a"))
    asyncio.run(use(f"{bucket}/b"))
    assert fs.ls(bucket) == []


async def test_async_files(fs, client, bucket):
    path, data = f"{bucket}/a", noise(PART + MIB)
    async with await fs.open_async(path, "wb") as file:
        await file.write(data)

    async def fail():
        async with await fs.open_async(path, "wb") as file:
            await file.write(bytes(PART + MIB))
            raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        await fail()
    assert not list(client.list_multipart_uploads(bucket))
    async with await fs.open_async(path) as file:
        file.seek(5)
        assert [await file.read(5), await file.read()] == [data[5:10], data[10:]]
        assert await file.read() == b""


@pytest.fixture
def large_files(tmp_path):
    for name in "ab":
        (tmp_path / name).write_bytes(noise(PART + MIB))
    return str(tmp_path)


async def test_a_cancelled_call_has_cleaned_up(fs, client, bucket, gate, large_files):
    gate.hold(bucket, "partNumber=2")
    task = asyncio.create_task(fs._put(large_files, bucket, recursive=True))
    await asyncio.to_thread(gate.reached.wait)
    task.cancel()
    with pytest.raises(asyncio.CancelledError):
        await task
    assert not list(client.list_multipart_uploads(bucket))


def test_ctrl_c_stops_every_transfer_of_a_call(fs, client, bucket, gate, large_files):
    gate.hold(bucket, "partNumber=2")
    gate.then(lambda: signal.pthread_kill(threading.main_thread().ident, signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        fs.put(large_files, bucket, recursive=True)
    assert not list(client.list_multipart_uploads(bucket))
    assert fs.ls(bucket) == []


def test_timeout(fs, bucket, gate):
    gate.hold(bucket, "held")
    with pytest.raises(FSTimeoutError):
        fs.cat_file(f"{bucket}/held", timeout=0.05)


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_forked_child_uses_it_and_leaves_the_parents_file_alone(fs, bucket):
    fs.pipe(f"{bucket}/a", b"abc")
    with fs.open(f"{bucket}/a") as source, fs.open(f"{bucket}/parent", "wb") as file:
        file.write(noise(PART + MIB))

        def child():
            fs.pipe(f"{bucket}/child", source.read())
            file.discard()

        process = multiprocessing.get_context("fork").Process(target=child)
        process.start()
        process.join()
    assert fs.cat(f"{bucket}/child") == b"abc"
    assert fs.cat(f"{bucket}/parent") == noise(PART + MIB)


@pytest.mark.parametrize("wrapper", ["simplecache", "filecache", "blockcache"])
def test_under_a_caching_file_system(fs, options, bucket, tmp_path, wrapper):
    fs.pipe(f"{bucket}/a", b"abc")
    url, storage = f"{wrapper}::s3rdma://{bucket}/a", {"cache_storage": str(tmp_path)}
    with fsspec.open(url, s3rdma=options, **{wrapper: storage}) as file:
        assert file.read() == b"abc"


def test_under_a_directory_file_system_and_a_mapper(fs, bucket):
    folder = fsspec.filesystem("dir", path=f"{bucket}/d", fs=fs)
    folder.pipe("a", b"abc")
    mapper = fs.get_mapper(f"{bucket}/d")
    mapper["b"] = b"def"
    assert dict(mapper) == {"a": b"abc", "b": b"def"}
    assert "c" not in mapper
    assert folder.cat("b") == b"def"
