import gzip
import io
import pickle
import subprocess
import sys
import time
import zipfile

import fsspec
import httpx
import pytest

from s3rdma import InvalidArgumentError, PreconditionError
from s3rdma.fsspec import S3RdmaFileSystem
from tests.support.data import MIB, PART, noise, operations


@pytest.fixture
def path(bucket):
    return f"{bucket}/file"


@pytest.fixture
def untouched(fs, client, bucket, path):
    """The test must leave the old object in place, and no upload open."""
    fs.pipe(path, b"old")
    yield
    assert fs.cat(path) == b"old"
    assert not list(client.list_multipart_uploads(bucket))


def test_ranges_are_pythons_slices(fs, path):
    fs.pipe(path, data := b"0123456789")
    limits = [(s, e) for s in (None, 0, 3, -4, -20, 10, 20) for e in (None, 0, 5, -2, 20)]
    expected = [data[start:end] for start, end in limits]
    assert [fs.cat_file(path, start, end) for start, end in limits] == expected
    assert fs.cat_ranges([path] * len(limits), *zip(*limits, strict=True)) == expected


def test_near_ranges_share_a_request_and_errors_keep_their_place(fs, server, path):
    fs.pipe(path, b"0123456789")
    server.requests.clear()
    first, error, second = fs.cat_ranges([path, f"{path}.none", path], [7, 0, 1], [9, 1, 2])
    assert (first, second) == (b"78", b"1")
    assert isinstance(error, FileNotFoundError)
    assert operations(server) == ["GetObject"] * 2
    assert fs.cat([path, f"{path}.none"], on_error="omit") == {path: b"0123456789"}


@pytest.mark.parametrize("cache", ["readahead", "none", "bytes", "blockcache", "mmap", "all"])
def test_reading(fs, path, cache):
    fs.pipe(path, data := noise(MIB))
    with fs.open(path, block_size=100_000, cache_type=cache) as file:
        assert file.read(10) == data[:10]
        buffer = bytearray(500_000)
        assert file.readinto(buffer) == len(buffer)
        assert buffer + file.read() == data[10:]
        file.seek(-3, io.SEEK_END)
        assert file.readinto(buffer) == 3
        file.seek(2 * MIB)
        assert file.read() == b""
    with pytest.raises(ValueError, match="closed"):
        file.read(1)


def test_lines(fs, path):
    fs.write_text(path, "één\ntwee\ndrie", encoding="utf-8")
    with fs.open(path, "r", encoding="utf-8") as text, fs.open(path) as binary:
        assert list(text) == ["één\n", "twee\n", "drie"]
        assert [binary.readline(2), *binary] == [b"\xc3\xa9", b"\xc3\xa9n\n", b"twee\n", b"drie"]


def test_a_file_and_its_pickled_copy_never_mix_two_versions(fs, path):
    fs.pipe(path, b"0123")
    with fs.open(path, cache_type="none") as file:
        file.read(1)
        pickled = pickle.dumps(file)
        assert pickle.loads(pickled).read() == b"123"
        fs.pipe(path, b"abcd")
        for stale in (file, pickle.loads(pickled)):
            with pytest.raises(PreconditionError):
                stale.read()


@pytest.mark.parametrize(
    "read",
    [lambda fs: fs.open("bucket/f").read(), lambda fs: fs.cat_file("bucket/f", -2)],
    ids=["open", "negative start"],
)
def test_a_weak_etag_is_compared_and_not_sent(server, read):
    etags = ['W/"a"', 'W/"a"', 'W/"a"', 'W/"b"']

    def answer(request):
        if "if-match" in request.headers:  # HTTP compares strongly here, so it cannot match.
            return httpx.Response(412)
        headers = {"etag": etags.pop(0), "content-range": "bytes 0-1/2", "content-length": "2"}
        return httpx.Response(200, headers=headers, content=b"ab")

    transport = httpx.MockTransport(answer)
    fs = S3RdmaFileSystem(
        endpoint_url=server.endpoint_url, rdma="off", transport=transport, skip_instance_cache=True
    )
    assert read(fs) == b"ab"
    with pytest.raises(PreconditionError):
        read(fs)


@pytest.mark.parametrize("step", [1000, MIB, 3 * PART])
def test_writing_in_parts(fs, path, step):
    data, before = noise(2 * PART + MIB), fs.stats
    with fs.open(path, "wb", ContentType="a/b", metadata={"by": "me"}) as file:
        for start in range(0, len(data), step):
            file.write(data[start : start + step])
        assert file.tell() == len(data)
        assert not fs.exists(path)
    assert fs.stats.rdma_bytes - before.rdma_bytes == len(data)
    assert fs.cat(path) == data
    assert (fs.info(path)["ContentType"], fs.info(path)["Metadata"]) == ("a/b", {"by": "me"})


def test_a_write_leaves_numbered_neighbours_alone(fs, path):
    fs.pipe({f"{path}.0": b"rotated", f"{path}.1": b"rotated"})
    fs.touch(path)
    assert len(fs.glob(f"{path}*")) == 3


@pytest.mark.parametrize("size", [10, PART + MIB])
def test_append(fs, path, size):
    with fs.open(path, "ab", metadata={"by": "me"}) as file:
        file.write(noise(size))
    with fs.open(path, "ab") as file:
        assert file.tell() == size
        file.write(b"more")
    assert fs.cat(path) == noise(size) + b"more"
    assert fs.info(path)["Metadata"] == {"by": "me"}


@pytest.mark.parametrize("size", [10, PART + MIB])
@pytest.mark.parametrize(("mode", "exists"), [("xb", False), ("ab", False), ("ab", True)])
def test_a_conditional_write_yields_to_another_writer(fs, client, bucket, path, mode, exists, size):
    if exists:
        fs.pipe(path, b"first")
    file = fs.open(path, mode)
    file.write(noise(size))
    fs.pipe(path, b"theirs")
    with pytest.raises(PreconditionError):
        file.close()
    assert fs.cat(path) == b"theirs"
    assert not list(client.list_multipart_uploads(bucket))


OPENERS = {
    "binary": lambda fs, path: fs.open(path, "wb"),
    "text": lambda fs, path: fs.open(path, "w"),
    "gzip": lambda fs, path: fs.open(path, "wb", compression="gzip"),
    "gzip text": lambda fs, path: fs.open(path, "w", compression="gzip"),
}
WRAPPERS = {
    "fsspec.open": lambda fs, path: fsspec.open(f"s3rdma://{path}", "w", **fs.storage_options),
    "TextIOWrapper": lambda fs, path: io.TextIOWrapper(fs.open(path, "wb")),
}


def write(file, data):
    file.write(data.decode() if isinstance(file, io.TextIOBase) else data)


@pytest.mark.parametrize("how", OPENERS | WRAPPERS)
def test_close_stores_the_file_there_and_then(fs, path, how):
    with (OPENERS | WRAPPERS)[how](fs, path) as file:
        write(file, b"whole")
    assert (gzip.decompress if "gzip" in how else bytes)(fs.cat(path)) == b"whole"


@pytest.mark.parametrize("how", OPENERS | WRAPPERS)
def test_a_block_that_raises_stores_nothing(fs, path, untouched, how):
    def fail():
        with (OPENERS | WRAPPERS)[how](fs, path) as file:
            write(file, bytes(PART + MIB))
            raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        fail()


@pytest.mark.parametrize("how", OPENERS)
def test_a_dropped_file_stores_nothing_and_says_so(
    fs, client, bucket, path, untouched, how, caplog
):
    write(OPENERS[how](fs, path), bytes(PART + MIB))
    assert "never closed" in caplog.text
    while list(client.list_multipart_uploads(bucket)):
        time.sleep(0.01)


@pytest.mark.parametrize("ending", ["", "del file"])
def test_a_file_left_open_at_exit_stores_nothing(options, path, untouched, ending):
    script = (
        f"import fsspec; file = fsspec.filesystem('s3rdma', **{options}).open({path!r}, 'w');"
        f"file.write('x' * {PART + MIB}); {ending}"
    )
    ended = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert ended.returncode == 0
    assert ended.stderr.splitlines() == [f"'s3://{path}' was never closed, so it is not stored"]


def test_handling_an_error_is_not_failing(fs, path):
    class Reporter:
        def __enter__(self):
            pass

        def __exit__(self, *exc_info):
            fs.write_text(f"{path}.report", "it failed")
            return True

    file = fs.open(path, "wb")
    try:
        file.write(b"whole")
        next(iter([]))
    except StopIteration:
        file.close()
    with Reporter():
        raise ZeroDivisionError
    assert fs.cat(f"{path}*") == {path: b"whole", f"{path}.report": b"it failed"}


def test_a_transaction_commits_at_its_end(fs, path):
    with fs.transaction:
        fs.write_text(path, "small")
        with fs.open(f"{path}.large", "wb") as file:
            file.write(noise(PART + MIB))
        assert not fs.glob(f"{path}*")
    assert fs.sizes([path, f"{path}.large"]) == [5, PART + MIB]


def test_a_transaction_that_fails_stores_nothing(fs, path, untouched):
    def fail():
        with fs.transaction:
            with fs.open(path, "wb") as file:
                file.write(noise(PART + MIB))
            raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        fail()
    with pytest.raises(InvalidArgumentError, match="still open"), fs.transaction:
        fs.open(path, "wb").write(b"half")
    fs.touch(f"{path}.later")
    assert fs.exists(f"{path}.later")


def test_a_zip_file(fs, options, path):
    with fs.open(path, "wb") as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr("inner", "zipped")
    with fsspec.open(f"zip://inner::s3rdma://{path}", s3rdma=options) as inner:
        assert inner.read() == b"zipped"


def test_what_cannot_be_opened(fs, bucket, path):
    fs.pipe(f"{bucket}/d/a", b"")
    with pytest.raises(FileNotFoundError):
        fs.open(path)
    for directory in (bucket, f"{bucket}/d"):
        with pytest.raises(IsADirectoryError):
            fs.open(directory)
    with pytest.raises(InvalidArgumentError, match="mode"):
        fs.open(path, "r+b")
    with pytest.raises(InvalidArgumentError, match="SSECustomerKey"):
        fs.open(path, "wb", SSECustomerKey="k")
