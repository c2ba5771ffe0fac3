"""Where a file could be dropped, skipped or deleted without a word."""

import asyncio
import contextlib
import os
import sys
import threading
from functools import partial

import httpx
import pytest

from s3rdma import InvalidArgumentError, PreconditionError
from s3rdma.fsspec import S3RdmaFileSystem
from tests.fsspec.test_files import OPENERS, WRAPPERS, write
from tests.support.data import PART


@contextlib.contextmanager
def closed_finally(file):
    try:
        yield file
    finally:
        file.close()


class ClosedOnExit:
    def __init__(self, file):
        self.file = file

    def __enter__(self):
        return self.file

    def __exit__(self, *exc_info):
        self.file.close()


class PassesExitOn(ClosedOnExit):
    def __exit__(self, *exc_info):
        self.file.__exit__(*exc_info)


@contextlib.contextmanager
def closed_by_callback(file):
    with contextlib.ExitStack() as stack:
        stack.callback(file.close)
        yield file


@contextlib.contextmanager
def in_a_block(file):
    with file:
        yield file


@contextlib.contextmanager
def on_a_stack(file):
    with contextlib.ExitStack() as stack:
        yield stack.enter_context(file)


MEANT = [closed_finally, ClosedOnExit, closed_by_callback, contextlib.closing]


@pytest.mark.parametrize("how", OPENERS)
@pytest.mark.parametrize("manager", [*MEANT, PassesExitOn, in_a_block, on_a_stack])
def test_only_a_close_that_is_meant_stores_under_an_exception(fs, bucket, how, manager):
    def fail():
        with manager(OPENERS[how](fs, f"{bucket}/log")) as file:
            write(file, b"so far")
            raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        fail()
    assert fs.exists(f"{bucket}/log") == (manager in MEANT)


@pytest.mark.parametrize("how", OPENERS | WRAPPERS)
@pytest.mark.parametrize("code", [None, 0, 1, "it failed"])
def test_a_clean_exit_stores(fs, bucket, how, code):
    def leave():
        with (OPENERS | WRAPPERS)[how](fs, f"{bucket}/out") as file:
            write(file, b"whole")
            sys.exit(code)

    with pytest.raises(SystemExit):
        leave()
    assert fs.exists(f"{bucket}/out") == (not code)


@pytest.mark.parametrize("how", OPENERS)
def test_any_file_can_be_discarded(fs, bucket, how):
    with OPENERS[how](fs, f"{bucket}/out") as file:
        write(file, b"half")
        file.discard()
    assert fs.ls(bucket) == []


def test_append_keeps_every_attribute(fs, server, bucket):
    path = f"{bucket}/a"
    kept = {
        "cache-control": "no-store",
        "content-language": "nl",
        "x-amz-meta-by": "me",
        "x-amz-server-side-encryption": "aws:kms",
        "x-amz-server-side-encryption-aws-kms-key-id": "mine",
        "x-amz-storage-class": "STANDARD_IA",
        "x-amz-tagging": "a=b",
    }
    fs.pipe(path, b"one", headers=kept)
    with fs.open(path, "ab", ContentLanguage="fy") as file:
        file.write(b"two")
    sent = server.requests[-1].headers
    assert {name: sent.get(name) for name in kept} == kept | {"content-language": "fy"}
    assert fs.cat(path) == b"onetwo"


@pytest.fixture
def folder(tmp_path):
    for name in ("d[1]/a[1].txt", "d[1]/a1.txt", "elsewhere/b.txt"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(name)
    (tmp_path / "d[1]/linked").symlink_to(tmp_path / "elsewhere")
    return tmp_path / "d[1]"


def test_put_sends_what_is_named(fs, bucket, stored, folder):
    fs.put(folder / "a[1].txt", f"{bucket}/one")
    fs.put([folder / "a[1].txt"], f"{bucket}/list/")
    fs.put(folder, f"{bucket}/tree", recursive=True)
    fs.put([folder], [f"{bucket}/pair"], recursive=True)
    fs.put(f"{folder.parent}/d*/**/b.txt", f"{bucket}/match/")
    tree = {"a[1].txt": "d[1]/a[1].txt", "a1.txt": "d[1]/a1.txt", "linked/b.txt": "elsewhere/b.txt"}
    assert stored() == {
        **dict.fromkeys(["one", "list/a[1].txt"], "d[1]/a[1].txt"),
        **{f"{top}/{name}": text for top in ("tree", "pair") for name, text in tree.items()},
        "match/d[1]/linked/b.txt": "elsewhere/b.txt",
    }


@pytest.mark.parametrize(
    ("spoil", "error"),
    [
        (lambda path: path.symlink_to("nowhere"), FileNotFoundError),
        (lambda path: path.symlink_to(path.parent), OSError),
        (os.mkfifo, InvalidArgumentError),
    ],
)
def test_put_sends_nothing_of_a_folder_that_it_cannot_send_whole(fs, bucket, folder, spoil, error):
    spoil(folder / "z")
    with pytest.raises(error, match="z"):
        fs.put(folder, bucket, recursive=True)
    assert fs.ls(bucket) == []


def test_put_says_what_it_leaves_out(fs, bucket, folder, caplog):
    for missing in ("none", "none*"):
        with pytest.raises(FileNotFoundError, match="none"):
            fs.put([folder, folder.parent / missing], f"{bucket}/", recursive=True)
    fs.put(folder, bucket)
    assert "recursive=True" in caplog.text
    assert fs.ls(bucket) == []


def test_an_empty_object_gives_way_to_its_folder(fs, client, bucket, store, tmp_path):
    store("d/sub/a", "e/sub", "e/sub/a")
    client.put(bucket, "d/sub", b"")
    fs.get(f"{bucket}/d", tmp_path / "d", recursive=True)
    fs.get(f"{bucket}/d/sub", tmp_path / "sub", recursive=True)
    assert (tmp_path / "d/sub/a").read_text() == (tmp_path / "sub/a").read_text() == "d/sub/a"
    with pytest.raises(InvalidArgumentError, match="both a file and a folder"):
        fs.get(f"{bucket}/e", tmp_path / "e", recursive=True)
    with pytest.raises(FileNotFoundError):
        fs.get_file(f"{bucket}/none", tmp_path / "e/none")
    assert not (tmp_path / "e").exists()


@pytest.mark.parametrize("after", ["copy", "last look"])
@pytest.mark.parametrize("pairs", [False, True])
def test_mv_spares_a_source_that_is_replaced(
    intercepted, client, bucket, store, stored, after, pairs
):
    store("d/a", "d/b")
    methods = []

    def replace(request):
        methods.append(request.method)
        is_due = request.method == ("HEAD" if after == "copy" else "DELETE")
        if is_due and methods.count("PUT") == 2 and request.url.path.endswith("/d/a"):
            client.put(bucket, "d/a", b"newer")

    sources, targets = ([f"{bucket}/{top}/{name}" for name in "ab"] for top in "de")
    arguments = (sources, targets) if pairs else (f"{bucket}/d", f"{bucket}/e", True)
    with pytest.raises(PreconditionError, match="d/a"):
        intercepted(replace).mv(*arguments)
    assert stored() == {"d/a": "newer", "e/a": "d/a", "e/b": "d/b"}


def test_walk_raises_what_it_cannot_list(intercepted, bucket, store):
    store("a", "shut/b", "z/c")
    fs = intercepted(lambda r: httpx.Response(403) if b"shut" in r.url.query else None)

    async def walk():
        return [level async for level in fs._walk(bucket)]

    for call in (lambda: list(fs.walk(bucket)), lambda: asyncio.run(walk())):
        with pytest.raises(PermissionError):
            call()
    errors = []
    for on_error in ("omit", errors.append):
        assert [files for *_, files in fs.walk(bucket, on_error=on_error)] == [["a"], ["c"]]
    assert len(errors) == 1
    assert list(fs.walk(f"{bucket}/none")) == []


@pytest.mark.parametrize("fails", [True, False])
def test_a_transaction_holds_back_every_write(fs, bucket, store, stored, tmp_path, fails):
    store("m/gone", "old")
    before, mapper, value = stored(), fs.get_mapper(f"{bucket}/m"), bytearray(b"piped")
    with contextlib.suppress(ZeroDivisionError), fs.transaction:
        fs.get_mapper(f"{bucket}/nothing").clear()
        mapper["a"] = value
        value[:] = b"later"
        mapper.setitems({"b": b"b", "c": b"c"})
        del mapper["c"], mapper["gone"]
        (tmp_path / "f").write_text("put")
        fs.put(tmp_path / "f", f"{bucket}/f")
        (tmp_path / "f").unlink()
        fs.touch(f"{bucket}/t")
        fs.mv(f"{bucket}/f", f"{bucket}/moved")
        fs.cp_file(f"{bucket}/m/b", f"{bucket}/old")
        assert stored() == before
        if fails:
            raise ZeroDivisionError
    after = {"m/a": "piped", "m/b": "b", "moved": "put", "old": "b", "t": ""}
    assert stored() == (before if fails else after)


def test_another_threads_write_is_no_part_of_a_transaction(fs, bucket, stored):
    fs.start_transaction()
    fs.pipe(f"{bucket}/mine", b"")
    (thread := threading.Thread(target=fs.pipe, args=(f"{bucket}/theirs", b""))).start()
    thread.join()
    assert list(stored()) == ["theirs"]
    fs.end_transaction()
    assert list(stored()) == ["mine", "theirs"]


@pytest.mark.parametrize(
    "condition",
    [
        {"x-amz-copy-source-if-match": '"other"'},
        {"x-amz-copy-source-if-unmodified-since": "Mon, 01 Jan 2001 00:00:00 GMT"},
    ],
)
def test_a_condition_on_the_source_stops_every_kind_of_copy(fs, client, bucket, condition):
    client.put(bucket, "a", bytes(PART + 1))
    for call in (fs.mv, fs.cp_file, partial(fs.cp_file, preserve_etag=True)):
        with pytest.raises(PreconditionError):
            call(f"{bucket}/a", f"{bucket}/b", headers=condition)
    assert fs.ls(bucket) == [f"{bucket}/a"]


def test_a_copy_that_keeps_the_etag_is_a_copy_like_any_other(fs, client, bucket):
    etag = client.put(bucket, "a", bytes(PART + 1), metadata={"old": "1"}).etag
    replace = {"Metadata": {"new": "2"}, "MetadataDirective": "REPLACE"}
    fs.cp_file(f"{bucket}/a", f"{bucket}/b", preserve_etag=True, **replace)
    result = client.get_into(bucket, "b", bytearray(PART + 1))
    assert (result.etag, result.verified) == (etag, True)
    assert client.head(bucket, "b").metadata == {"new": "2"}


def test_a_move_names_the_payer_in_every_request(options, server, bucket, store):
    store("a")
    before = len(server.requests)
    S3RdmaFileSystem(**options, requester_pays=True).mv(f"{bucket}/a", f"{bucket}/b")
    payers = {r.headers.get("x-amz-request-payer") for r in [*server.requests][before:]}
    assert payers == {"requester"}


def test_a_move_to_another_spelling_of_the_same_object_is_refused(
    fs, intercepted, client, bucket, store, stored
):
    def ignore_case(request):
        if request.url.path.endswith("/A") and request.method == "HEAD":
            return httpx.Response(200, headers=dict(client.head(bucket, "a").headers))
        return None

    store("a")
    with pytest.raises(InvalidArgumentError, match="as one object"):
        intercepted(ignore_case).mv(f"{bucket}/a", f"{bucket}/A")
    fs.mv(f"{bucket}/a", f"{bucket}/A")
    assert stored() == {"A": "a"}
