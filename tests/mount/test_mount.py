"""Real mounts, by the real command."""

import errno
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from random import Random

import pytest

from s3rdma.cli.app import run
from tests.adios.datasets import BUCKET, contents, split_in_two, write
from tests.mount.support import LIBRARIES, assert_adios2_reads, mounted, refusal

pytestmark = pytest.mark.usefixtures("fuse")


def mapped_bytes(path):
    """In a process of its own: a page fault here would hold the GIL that the server needs."""
    code = "import mmap, sys; sys.stdout.buffer.write(mmap.mmap(0, 0, prot=mmap.PROT_READ)[:])"
    with open(path, "rb") as file:
        return subprocess.check_output([sys.executable, "-c", code], stdin=file, timeout=60)


def offload(server, path, *flags):
    where = ["--bucket", BUCKET, "--endpoint-url", server.endpoint_url]
    assert run(["adios", "offload", str(path), "--remove-local", *where, *flags]) == 0


@pytest.mark.parametrize("library", LIBRARIES)
def test_stock_adios2_reads_an_offloaded_dataset(server, library, monkeypatch):
    monkeypatch.setenv("FUSE_LIBRARY_NAME", library)
    sim = split_in_two(write("sim.bp"))
    before = contents(sim)
    offload(server, sim)
    with mounted("sim.bp") as view:
        assert_adios2_reads(view)
        assert contents(view) == before
        assert not (view / "s3.json").exists()
    assert list(sim.glob("data.*")) == []
    assert f"Using {server.endpoint_url}, from the sidecar" in Path("log").read_text()


def test_a_prefix(server, bucket):
    data = Random(0).randbytes(12 * 300_000)
    for number in range(12):
        bucket.put(BUCKET, f"p/deep/é f.{number}", data[number * 300_000 :][:300_000])
    for key in ("p/plain", "p/gap.0", "p/gap.2", "p2/other"):
        bucket.put(BUCKET, key, key.encode())
    bucket.put(BUCKET, "p/empty", b"")
    options = ["--endpoint-url", server.endpoint_url, "--cache-size", "2mb"]
    with mounted("s3://bucket/p", *options, stop=signal.SIGTERM) as view:
        assert sorted(os.listdir(view)) == ["deep", "empty", "gap.0", "gap.2", "plain"]
        assert set(os.listdir(view / "deep")) == {"é f", *(f"é f.{n}" for n in range(12))}
        assert (view / "empty").read_bytes() == b""
        assert (view / "gap.2").read_bytes() == b"p/gap.2"
        with open(view / "deep/é f", "rb") as file, ThreadPoolExecutor(8) as pool:
            offsets = Random(1).sample(range(len(data)), 40)
            found = pool.map(lambda at: os.pread(file.fileno(), 70_000, at), offsets)
            assert list(found) == [data[at : at + 70_000] for at in offsets]
        assert mapped_bytes(view / "deep/é f") == data
        for action, code in [
            ((view / "gap").read_bytes, errno.EIO),
            ((view / "absent").read_bytes, errno.ENOENT),
            ((view / "plain").unlink, errno.EROFS),
            ((view / "new").touch, errno.EROFS),
        ]:
            with pytest.raises(OSError, match=os.strerror(code)):
                action()
    assert "segment 'p/gap.1' is missing" in Path("log").read_text()


def test_files_that_change(server, bucket):
    old, new = Random(0).randbytes(2 << 20), Random(1).randbytes(3 << 20)
    bucket.put(BUCKET, "live.0", b"one ")
    bucket.put(BUCKET, "file", old)
    options = ["--endpoint-url", server.endpoint_url, "--listing-ttl", "0", "--rdma", "shm"]
    with mounted("s3://bucket", *options, stop=None) as view:
        with open(view / "live", "rb", 0) as live:
            assert live.read() == b"one "
            bucket.put(BUCKET, "live.1", b"two")
            assert live.read() == b"two"
        with open(view / "file", "rb", 0) as file:
            assert file.read(10) == old[:10]
            bucket.put(BUCKET, "file", new)
            with pytest.raises(OSError, match=os.strerror(errno.ESTALE)):
                file.readall()
        assert (view / "file").read_bytes() == new
    assert "by shm" in Path("log").read_text()


def test_a_new_open_sees_past_a_cached_listing(server, bucket):
    bucket.put(BUCKET, "file", b"short")
    options = ["--endpoint-url", server.endpoint_url, "--listing-ttl", "3600"]
    with mounted("s3://bucket", *options) as view:
        assert (view / "file").read_bytes() == b"short"
        for data in (b"a good deal longer", b"tiny"):
            bucket.put(BUCKET, "file", data)
            assert (view / "file").read_bytes() == data


def test_a_dataset_that_would_read_wrongly_is_not_mounted(server, bucket):
    offload(server, write("sim.bp"))
    offload(server, write("other.bp", run=1), "--prefix", "sim.bp", "--replace", "--yes")
    assert "not those that were offloaded" in refusal("sim.bp", "view")
    bucket.delete(BUCKET, "sim.bp/data.0.4")
    assert "'sim.bp/data.0.4' is missing" in refusal("other.bp", "view")


def test_mistakes(server):
    endpoint = ["--endpoint-url", server.endpoint_url]
    assert "NoSuchBucket" in refusal("s3://absent", "view", *endpoint)
    assert "is not empty" in refusal("s3://bucket", ".", *endpoint)
    assert "joins no segments" in refusal("s3://bucket", "view", "--writable", "--view", "all")


def test_a_copy_of_numbered_objects_has_them_all(server, bucket):
    chunks = {"0.0": b"a", "0.1": b"b", "1.0": b"c", "1.2": b"d"}
    for name, data in chunks.items():
        bucket.put(BUCKET, f"array/{name}", data)
    with mounted("s3://bucket", "--endpoint-url", server.endpoint_url) as view:
        subprocess.run(["cp", "-r", view / "array", "copy"], check=True)
    assert contents("copy") == {**chunks, "0": b"ab"}
