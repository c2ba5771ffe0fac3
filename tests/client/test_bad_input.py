"""Each mistake gets an error that names it, and what is stored stays as it was."""

import asyncio
import io
import pickle
import socket
import threading
from pathlib import Path

import numpy as np
import pytest

import s3rdma
from s3rdma import InvalidArgumentError, InvalidTypeError
from s3rdma.testing import Server
from tests.support.data import MIB


@pytest.fixture(scope="module")
def server():
    with Server(buckets=["bucket"]) as server:
        yield server


@pytest.mark.parametrize(
    ("options", "kind", "words"),
    [
        ({"part_size": MIB}, ValueError, "part_size must be at least .*5 MiB"),
        ({"part_size": "8MB"}, TypeError, "part_size must be an integer"),
        ({"rdma": "roce"}, ValueError, "rdma must be one of 'auto', 'dc', 'rc', 'shm', 'off'"),
        ({"rdma": "off", "require_rdma": True}, ValueError, "drop one"),
        ({"checksum": "md5"}, ValueError, "checksum must be one of 'crc32c'"),
        ({"max_concurrency": 0}, ValueError, "at least 1"),
        ({"memory_limit": MIB}, ValueError, "must hold a part"),
        ({"read_timeout": -1}, ValueError, "seconds above 0"),
        ({"credentials": ("a", "b")}, TypeError, r"s3rdma.Credentials\("),
        ({"transport": object()}, TypeError, "AsyncBaseTransport"),
    ],
)
def test_options(options, kind, words):
    with pytest.raises(kind, match=words) as raised:
        s3rdma.Client(**options)
    assert isinstance(raised.value, s3rdma.S3RdmaError)


NO_ID = s3rdma.MultipartUpload(bucket="bucket", key="key", upload_id="")
MISTAKES = [
    (lambda c: c.put("bucket", "key", "text"), InvalidTypeError, "not str; encode"),
    (lambda c: c.put("bucket", "key", None), InvalidTypeError, "not NoneType"),
    (lambda c: c.put("bucket", "key", 5), InvalidTypeError, "not int"),
    (lambda c: c.put("bucket", "key", {}), InvalidTypeError, "not dict"),
    (lambda c: c.put("bucket", "key", Path("file")), InvalidTypeError, "upload_file"),
    (lambda c: c.put("bucket", "key", io.StringIO("a")), InvalidTypeError, "'rb'"),
    (lambda c: c.put("bucket", "key", [b"a", "b"]), InvalidTypeError, "not str"),
    (lambda c: c.put("bucket", "key", np.zeros(9)[::2]), InvalidArgumentError, "contiguous"),
    (lambda c: c.put("bucket", "key", np.zeros(1, "i8,O")), InvalidTypeError, "Python objects"),
    (lambda c: c.put("bucket", "key", np.array([{}])), InvalidTypeError, "Python objects"),
    (lambda c: c.put("bucket", "key", b"", metadata={"a": 1}), InvalidTypeError, "must be a str"),
    (lambda c: c.put("bucket", "key", b"", metadata={"a": "\n"}), InvalidArgumentError, "break"),
    (lambda c: c.put("bucket", "key", b"", progress=1), InvalidTypeError, "callable"),
    (lambda c: c.put("s3://bucket", "key", b""), InvalidArgumentError, "no s3://"),
    (lambda c: c.put("bucket", "k" * 1025, b""), InvalidArgumentError, "1024 bytes"),
    (lambda c: c.delete("bucket", ""), InvalidArgumentError, "1 to 1024"),
    (lambda c: c.delete_many("bucket", "key"), InvalidTypeError, "list of keys"),
    (lambda c: c.delete_many("bucket", ["key", None]), InvalidTypeError, "must be a str"),
    (lambda c: c.abort_multipart_upload(NO_ID), InvalidArgumentError, "empty upload_id"),
    (lambda c: c.get("bucket", "key", offset=-1), InvalidArgumentError, "at least 0, not -1"),
    (lambda c: c.get("bucket", "key", length=1.5), InvalidTypeError, "integer, not float"),
    (lambda c: c.get_ranges("bucket", "key", [1, 2]), InvalidTypeError, "pairs"),
    (lambda c: c.get_into("bucket", "key", bytes(9)), InvalidTypeError, "read-only"),
    (lambda c: c.get_into("bucket", "key", bytearray(3)), InvalidArgumentError, "3 bytes, but 8"),
    (lambda c: c.get_into("bucket", "key", bytearray(3), 0, 4), InvalidArgumentError, "but 4"),
    (lambda c: c.presign("bucket", "key", expires_in=10**7), InvalidArgumentError, "at most"),
    (lambda c: c.upload_file("/no/such/file", "bucket", "key"), FileNotFoundError, "/no/such"),
    (lambda c: c.upload_file("/", "bucket", "key"), IsADirectoryError, "/"),
    (lambda c: c.download_file("bucket", "key", "/no/such/f"), FileNotFoundError, "/no/such/f"),
]


@pytest.mark.parametrize(("mistake", "kind", "words"), MISTAKES)
async def test_calls(client, mistake, kind, words):
    await client.put("bucket", "key", b"precious")
    with pytest.raises(kind, match=words):
        await mistake(client)
    assert await client.get("bucket", "key") == b"precious"


async def test_an_error_says_what_failed_and_survives_pickling(client):
    with pytest.raises(FileNotFoundError) as raised:
        await client.get("bucket", "missing\x1b[2J")
    error = pickle.loads(pickle.dumps(raised.value))

    assert type(error) is s3rdma.NotFoundError
    assert (error.operation, error.bucket, error.key) == ("GetObject", "bucket", "missing\x1b[2J")
    assert (error.status, error.code) == (404, "NoSuchKey")
    assert error.request_id in str(error)
    assert "\x1b" not in str(error)


async def test_no_credentials(server, monkeypatch):
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    async with s3rdma.Client(server.endpoint_url, rdma="shm") as client:
        with pytest.raises(s3rdma.ConfigurationError, match=r"no credentials.*AWS_ACCESS_KEY_ID"):
            await client.put("bucket", "key", bytes(MIB))


async def test_a_wrong_secret_is_denied_and_not_shown(server):
    credentials = s3rdma.Credentials("s3rdma", "hunter2", None)
    async with server.client(credentials=credentials) as client:
        with pytest.raises(s3rdma.PermissionDeniedError, match="SignatureDoesNotMatch") as raised:
            await client.get("bucket", "key")
    assert "hunter2" not in f"{raised.value!r} {raised.value} {credentials} {client}"


@pytest.mark.parametrize("required", [False, True])
async def test_no_server(required):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{unused.getsockname()[1]}"
        async with s3rdma.Client(url, rdma="shm", require_rdma=required, max_attempts=2) as client:
            with pytest.raises(ConnectionError, match=f"cannot connect to {url}.*is running"):
                await client.put("bucket", "key", bytes(MIB))


async def test_a_download_does_not_replace_the_file_behind_a_descriptor(server, tmp_path):
    (tmp_path / "log").write_text("so far")
    async with server.client() as client:
        await client.put("bucket", "line", b"more")
        with (tmp_path / "log").open("a") as log:
            (tmp_path / "link").symlink_to(f"/proc/self/fd/{log.fileno()}")
            for path in (f"/dev/fd/{log.fileno()}", tmp_path / "link"):
                with pytest.raises(InvalidArgumentError, match="open descriptor"):
                    await client.download_file("bucket", "line", path)
    assert (tmp_path / "log").read_text() == "so far"


async def test_a_closed_client_says_so(server):
    async with server.client() as client:
        pass
    with pytest.raises(InvalidArgumentError, match="closed"):
        await client.list_buckets()


async def test_closing_gives_a_waiting_call_an_error_and_no_cancellation(server):
    asked, never = threading.Event(), threading.Event()

    class Stuck:
        def get_frozen_credentials(self):
            asked.set()
            never.wait()

    async with server.client(credentials=Stuck()) as client:
        call = asyncio.create_task(client.list_buckets())
        await asyncio.to_thread(asked.wait)
    never.set()
    with pytest.raises(InvalidArgumentError, match="closed"):
        await call
