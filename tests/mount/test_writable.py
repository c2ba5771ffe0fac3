"""Unmodified programs on a writable mount."""

import ctypes
import errno
import io
import os
import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import pytest

from s3rdma.testing import Server
from tests.adios.datasets import BUCKET
from tests.mount.support import LIBRARIES, ROOT, assert_adios2_reads, mounted
from tests.support.data import MIB, noise

pytestmark = pytest.mark.usefixtures("fuse")


@pytest.fixture
def denied():
    """The server answers 403 to a PUT whose path ends with one of these."""
    return []


@pytest.fixture
def server(denied):
    def middleware(app):
        async def guarded(scope, receive, send):
            if scope.get("method") != "PUT" or not scope["path"].endswith(tuple(denied)):
                return await app(scope, receive, send)
            await send({"type": "http.response.start", "status": 403, "headers": []})
            body = b"<Error><Code>AccessDenied</Code></Error>"
            return await send({"type": "http.response.body", "body": body})

        return guarded

    with Server(buckets=[BUCKET], middleware=middleware) as server:
        yield server


def writable(server, *options):
    endpoint = ["--endpoint-url", server.endpoint_url, "--listing-ttl", "3600"]
    return mounted("s3://bucket/p", "--writable", *endpoint, *options)


def objects(bucket):
    return {e.key[2:]: bucket.get(BUCKET, e.key) for e in bucket.list(BUCKET, "p/")}


def shell(script):
    return subprocess.check_output(["sh", "-ec", script], text=True, timeout=120)


def python(code):
    """In a process of its own: these libraries block with the GIL that the server needs."""
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join([str(ROOT), *sys.path])}
    subprocess.run([sys.executable, "-c", code], env=environment, check=True, timeout=120)


def fails(code):
    return pytest.raises(OSError, match=os.strerror(code))


@pytest.mark.parametrize("library", LIBRARIES)
def test_shell_tools(server, bucket, library, monkeypatch):
    monkeypatch.setenv("FUSE_LIBRARY_NAME", library)
    for name in ("app.log.0", "app.log.1", "old/deep/x"):
        bucket.put(BUCKET, f"p/{name}", b"x")
    shell("mkdir -p tree/sub tree/empty; echo 1 > tree/a; echo 2 > tree/sub/b; tar cf t.tar tree")
    with writable(server) as view:
        assert sorted(os.listdir(view)) == ["app.log.0", "app.log.1", "old"]
        assert shutil.disk_usage(view).free > 1 << 40
        shell("""
            cd view
            (echo a; /bin/echo b; echo c) > f
            touch g
            echo one > app.log; echo two >> app.log
            cp -p f short; truncate -s 2 short
            echo new > h; mv h f2; cp f f3; mv f2 f3
            tar xf ../t.tar; diff -r tree ../tree; mv tree moved; diff -r moved ../tree
            tar cf ../again.tar moved
            rm -r old
        """)
        assert objects(bucket) == {
            "f": b"a\nb\nc\n",
            "g": b"",
            "app.log": b"one\ntwo\n",
            "app.log.0": b"x",
            "app.log.1": b"x",
            "short": b"a\n",
            "f3": b"new\n",
            "moved/": b"",
            "moved/a": b"1\n",
            "moved/empty/": b"",
            "moved/sub/": b"",
            "moved/sub/b": b"2\n",
        }
        assert set(os.listdir(view)) == {key.partition("/")[0] for key in objects(bucket)}
        with fails(errno.ENOTEMPTY):
            (view / "moved").rmdir()
        with fails(errno.EPERM):
            (view / "link").symlink_to("f")
        exchange = ctypes.CDLL(None).renameat2(-100, b"view/f", -100, b"view/g", 2)
        assert (exchange, (view / "g").read_bytes()) == (-1, b"")

        with open(view / "f", "wb", 0) as file:  # The old object stays until the file is closed.
            file.write(b"half")
            assert (view / "f").read_bytes() == b"half"
            assert objects(bucket)["f"] == b"a\nb\nc\n"
        assert objects(bucket)["f"] == b"half"


def test_h5py_and_adios2_write(server, bucket):
    with writable(server) as view:
        python("""if True:
            import h5py, mmap
            from tests.adios.datasets import write
            with h5py.File("view/a.h5", "w") as h5:
                h5["x"] = range(1000)
            with h5py.File("view/a.h5", "r+") as h5:
                h5["x"][5] = -1
            write(write("view/sim.bp", range(8)), range(8, 12), "a")
            with open("view/mapped", "w+b") as file:
                file.truncate(3)
                with mmap.mmap(file.fileno(), 0) as memory:
                    memory[:] = b"map"
        """)
        assert (view / "mapped").read_bytes() == b"map"
    stored = objects(bucket)
    with h5py.File(io.BytesIO(stored["a.h5"])) as h5:
        assert list(h5["x"][4:7]) == [4, -1, 6]
    assert stored["mapped"] == b"map"
    Path("sim.bp").mkdir()
    for name in ("md.idx", "md.0", "mmd.0", "data.0"):
        Path("sim.bp", name).write_bytes(stored[f"sim.bp/{name}"])
    assert_adios2_reads(Path("sim.bp"))


def test_a_large_file_changes_as_a_local_one_does(server, bucket):
    bucket.put(BUCKET, "p/big", noise(12 * MIB))
    Path("big").write_bytes(noise(12 * MIB))
    with writable(server, "--cache-size", "2MiB", "--rdma", "shm") as view:
        for path in (Path("big"), view / "big"):
            with open(path, "r+b", 0) as file:
                os.pwrite(file.fileno(), b"x", 9 * MIB)
                os.pwrite(file.fileno(), b"end", 13 * MIB)
                os.fsync(file.fileno())
                file.truncate(10 * MIB)
                file.truncate(11 * MIB)
            os.truncate(path, 11 * MIB + 1)
        assert objects(bucket) == {"big": Path("big").read_bytes()}
        assert (view / "big").read_bytes() == Path("big").read_bytes()


def test_failures_and_other_writers(server, bucket, denied):
    attributes = {"x-amz-storage-class": "STANDARD_IA", "content-type": "a/b"}
    for name in ("denied", "raced", "log", "open"):
        bucket.put(BUCKET, f"p/{name}", b"old", headers=attributes)
    denied.append("denied")
    with writable(server) as view:
        descriptor = os.open(view / "denied", os.O_WRONLY)
        os.write(descriptor, b"new")
        for step in (os.fsync, os.close):
            with fails(errno.EACCES):
                step(descriptor)
        with fails(errno.EACCES):
            (view / "log").rename(view / "also denied")

        descriptor = os.open(view / "raced", os.O_WRONLY)
        os.write(descriptor, b"ours")
        bucket.put(BUCKET, "p/raced", b"theirs")
        with fails(errno.ESTALE):
            os.close(descriptor)

        descriptor = os.open(view / "raced", os.O_RDWR)
        bucket.put(BUCKET, "p/raced", b"theirs, again")
        (view / "raced").read_bytes()
        os.ftruncate(descriptor, 3)
        with fails(errno.ESTALE):
            os.close(descriptor)
        assert bucket.get(BUCKET, "p/raced") == b"theirs, again"
        bucket.put(BUCKET, "p/raced", b"theirs")

        bucket.put(BUCKET, "p/log", b"old, and longer")  # The listing is out of date now.
        bucket.put(BUCKET, "p/lock", b"taken")
        shell("printf + >> view/log")
        with fails(errno.EEXIST):
            (view / "lock").touch(exist_ok=False)

        with open(view / "open", "r+b", 0) as file:
            file.write(b"O")
            (view / "open").rename(view / "renamed")
            file.write(b"L")
        with open(view / "temporary", "w+b", 0) as file:
            file.write(b"still ")
            (view / "temporary").unlink()
            file.write(b"here")
            assert os.pread(file.fileno(), 20, 0) == b"still here"
        while any(name.startswith(".fuse_hidden") for name in os.listdir(view)):
            pass  # The kernel releases a file after `close` has returned.
    assert objects(bucket) == {
        "denied": b"old",
        "raced": b"theirs",
        "log": b"old, and longer+",
        "lock": b"taken",
        "renamed": b"OLd",
    }
    assert bucket.head(BUCKET, "p/renamed").headers.items() >= attributes.items()
    assert "AccessDenied" in Path("log").read_text()


def test_unmounting_stores_no_half_written_file(server, bucket):
    bucket.put(BUCKET, "p/f", b"old")
    with writable(server) as view:
        descriptor = os.open(view / "f", os.O_WRONLY | os.O_TRUNC)
        os.write(descriptor, b"half")
    with fails(errno.ENOTCONN):
        os.close(descriptor)
    assert objects(bucket) == {"f": b"old"}
    assert "was still open" in Path("log").read_text()
