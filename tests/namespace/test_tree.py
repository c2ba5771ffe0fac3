import asyncio
import errno
import io

import pytest

import s3rdma
from s3rdma import namespace
from s3rdma.namespace.log import Log
from tests.namespace.support import contents, fill
from tests.support.data import MIB, noise

SAMPLE = {"d": None, "d/e": None, "d/f": b"f", "g": b"g"}


async def test_a_job_commits_by_a_rename_that_copies_nothing(tree, server):
    data = noise(6 * MIB)
    async with tree.open("tmp/a/part-0", "wb") as file:
        await file.write(data)
        assert await tree.listdir("") == []
    assert (file.name, file.stats.path) == ("tmp/a/part-0", "shm")
    before = await tree.stat("tmp/a/part-0")

    server.requests.clear()
    await tree.rename("tmp", "out/final")
    assert [(r.operation, r.key.rpartition(".")[2]) for r in server.requests] == [
        ("PutObject", "pending"),
        ("PutObject", "committed"),
    ]
    assert [entry.name for entry in await tree.listdir("")] == ["out"]
    after = await tree.stat("/out//final/./a/part-0")
    assert (after.path, after.size, after.key) == ("out/final/a/part-0", len(data), before.key)
    async with tree.open(after.path) as file:
        assert await file.read() == data


async def test_no_request_is_conditional_and_no_key_is_written_twice(tree, server):
    server.requests.clear()
    await fill(tree, SAMPLE)
    await tree.write("g", b"again")
    await tree.write("new", b"", overwrite=False)
    await tree.rename("g", "d/f", overwrite=True)
    await tree.delete("d", recursive=True)
    assert not any(name.startswith("if-") for r in server.requests for name in r.headers)
    written = [r.key for r in server.requests if r.operation == "PutObject"]
    assert len(written) == len(set(written))


async def test_replaced_and_deleted_data_is_removed(tree, site, tmp_path):
    await fill(tree, SAMPLE)
    await tree.copy("g", "copy")
    await tree.download_file("d/f", tmp_path / "f")
    await tree.upload_file(tmp_path / "f", "g")
    await tree.rename("copy", "d/f", overwrite=True)
    assert await contents(tree) == {"d": None, "d/e": None, "d/f": b"g", "g": b"f"}
    await tree.delete("d", recursive=True)
    assert await site.keys("data/") == [(await tree.stat("g")).key]


async def test_refusals_change_nothing(tree, site):
    await fill(tree, SAMPLE)
    keys = await site.keys("")
    for number, kind, calls in [
        (
            errno.ENOENT,
            FileNotFoundError,
            [tree.stat("x"), tree.open("d/x"), tree.delete("x"), tree.rename("x", "y")],
        ),
        (
            errno.EEXIST,
            FileExistsError,
            [
                tree.open("g", "xb"),
                tree.mkdir("d"),
                tree.mkdir(""),
                tree.mkdir("g", exist_ok=True),
                tree.rename("g", "d/f"),
                tree.rename("d/e", "g", overwrite=True),
            ],
        ),
        (
            errno.EISDIR,
            IsADirectoryError,
            [tree.read("d"), tree.open("", "wb"), tree.rename("g", "d/e", overwrite=True)],
        ),
        (
            errno.ENOTDIR,
            NotADirectoryError,
            [tree.listdir("g"), tree.write("g/x/y", b""), tree.rename("g", "g/x")],
        ),
        (errno.ENOTEMPTY, OSError, [tree.delete("d")]),
    ]:
        for call in calls:
            with pytest.raises(kind) as caught:
                await call
            assert caught.value.errno == number
            assert isinstance(caught.value, s3rdma.S3RdmaError)
    for call in (
        tree.rename("d", "d/e/d"),
        tree.rename("", "x"),
        tree.delete("/", recursive=True),
        *(tree.mkdir(path) for path in ("d/../x", "a\0b", "é" * 513, "\ud800")),
    ):
        with pytest.raises(s3rdma.InvalidArgumentError):
            await call
    with pytest.raises(s3rdma.InvalidArgumentError, match="mode"):
        tree.open("g", "ab")
    await tree.rename("d", "d/")
    assert (await contents(tree), await site.keys("")) == (SAMPLE, keys)


async def test_names_are_exact_and_listed_in_order(tree, site):
    names = sorted(["a", "A", "a ", "a%", "a_", "'; --", "é", "e\u0301", "🙂\n", "\\", "é" * 512])
    await fill(tree, {name: name.encode() for name in reversed(names)})
    await site.rebuild()
    assert list((await site.contents()).items()) == [(name, name.encode()) for name in names]


async def test_an_exclusive_create_has_one_winner(tree, site):
    files = [await tree.open("locks/job", "xb") for _ in range(6)]
    for number, file in enumerate(files):
        await file.write(b"%d" % number)
    outcomes = await asyncio.gather(*(file.aclose() for file in files), return_exceptions=True)
    assert sum(isinstance(outcome, FileExistsError) for outcome in outcomes) == 5
    assert await tree.read("locks/job") == b"%d" % outcomes.index(None)
    report = await site.fsck()
    assert (report.ok, report.in_doubt, report.unnamed) == (True, (), ())


async def test_two_renames_make_no_cycle(tree, monkeypatch):
    await fill(tree, {"a/1": b"1", "b/2": b"2"})
    both_planned, write = asyncio.Barrier(2), Log.write

    async def together(log, record):
        await both_planned.wait()
        monkeypatch.setattr(Log, "write", write)
        await write(log, record)

    monkeypatch.setattr(Log, "write", together)
    await asyncio.gather(tree.rename("a", "b/a"), tree.rename("b", "a/b"))
    assert sorted(filter(None, (await contents(tree)).values())) == [b"1", b"2"]


async def test_a_write_that_is_given_up_leaves_nothing(tree, site):
    await tree.write("f", b"old")
    with pytest.raises(KeyError):  # noqa: PT012
        async with tree.open("f", "wb") as file:
            await file.write(bytes(6 * MIB))
            raise KeyError
    assert (await tree.read("f"), (await site.fsck()).unnamed) == (b"old", ())


async def test_a_cancelled_change_is_finished(tree, site, monkeypatch):
    write = Log.write

    async def cancelling(log, record):
        task.cancel()
        await write(log, record)

    monkeypatch.setattr(Log, "write", cancelling)
    task = asyncio.create_task(tree.mkdir("d"))
    with pytest.raises(asyncio.CancelledError):
        await task
    report = await site.fsck()
    assert (report.ok, report.folders, report.in_doubt) == (True, 1, ())


async def test_a_reader_gets_its_own_bytes_or_an_error(tree):
    await tree.write("f", b"old")
    async with tree.open("f") as renamed, tree.open("f") as replaced:
        await tree.rename("f", "g")
        assert await renamed.read() == b"old"
        await tree.write("g", b"new")
        with pytest.raises((s3rdma.PreconditionError, s3rdma.NotFoundError)):
            await replaced.read()


async def test_a_file_replaced_while_it_is_looked_up_is_read(tree, client, monkeypatch):
    await tree.write("f", b"old")
    get = client.get

    async def overtaken(*arguments):
        monkeypatch.setattr(client, "get", get)
        await tree.write("f", b"new")
        return await get(*arguments)

    monkeypatch.setattr(client, "get", overtaken)
    assert await tree.read("f") == b"new"


async def test_one_database_holds_many_namespaces(tree, site):
    await tree.write("f", b"ours")
    other = await namespace.open(site.client, "bucket", f"{site.prefix}/data/", store=site.store)
    await other.write("f", b"theirs")
    assert (await site.fsck(remove_unnamed=True, grace=0)).unnamed == ()
    assert (await tree.read("f"), await other.read("f")) == (b"ours", b"theirs")
    await other.aclose()
    with pytest.raises(s3rdma.ClosedError):
        await other.stat("f")


async def test_a_store_that_cannot_be_used(site, execute, tmp_path):
    for store in ("names.db", "sqlite://", "sqlite:///:memory:", "mysql://u:hunter2@h/d"):
        with pytest.raises(s3rdma.InvalidArgumentError, match="store must be a URL such as"):
            site.open(store)
    (tmp_path / "noise").write_bytes(noise(4096))
    for store in (
        f"sqlite:///{tmp_path}/noise",
        f"sqlite:///{tmp_path}/no/folder",
        f"postgresql://user:hunter2@/names?host={tmp_path}",
    ):
        with pytest.raises(s3rdma.ConfigurationError, match="cannot open") as caught:
            await site.open(store)
        assert "hunter2" not in str(caught.value)
    await site.contents()
    execute(site.store, "UPDATE s3rdma_schema SET version = 2")
    with pytest.raises(s3rdma.ConfigurationError, match="schema version 2"):
        await site.open()


def test_with_a_sync_client_the_calls_block(server, prefix, new_store):
    store = new_store()
    with s3rdma.SyncClient(server.endpoint_url) as client:
        with namespace.open(client, "bucket", prefix, store=store) as tree:
            with io.TextIOWrapper(tree.open("tmp/f", "xb")) as text:
                text.write("line\n")
            tree.rename("tmp", "final")
            with tree.open("final/f") as file:
                assert file.readline() == b"line\n"
            assert [entry.name for entry in tree.listdir("final")] == ["f"]
        assert namespace.fsck(client, "bucket", prefix, store=store).files == 1
