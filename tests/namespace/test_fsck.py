import json
from contextlib import contextmanager
from pathlib import Path

import pytest
import sqlalchemy

import s3rdma
from s3rdma import namespace
from s3rdma.namespace.database import Database
from s3rdma.namespace.log import Log
from tests.namespace.support import contents, fill

SAMPLE = {"d": None, "d/empty": None, "d/f": b"f", "g": b"g"}


@contextmanager
def unmarked():
    """Changes succeed, but the log never hears that they have."""
    write = Log.write

    async def failing(log, record):
        if record.name.kind == "committed":
            raise s3rdma.TransportError("injected")
        await write(log, record)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Log, "write", failing)
        yield


@contextmanager
def never_made():
    """A change gets as far as its pending record."""

    async def failing(database, work):
        raise s3rdma.OutcomeUnknownError("injected")

    with pytest.MonkeyPatch.context() as patch, pytest.raises(s3rdma.OutcomeUnknownError):  # noqa: PT012
        patch.setattr(Database, "write", failing)
        yield


async def test_a_lost_database_is_refused_reported_and_rebuilt(tree, site):
    await fill(tree, {"tmp/f": b"first", "tmp/empty": None, "gone/x": b"x", "g": b"g"})
    await tree.write("tmp/f", b"f")
    await tree.rename("tmp", "d")
    await tree.delete("gone", recursive=True)
    entries, keys, old = await tree.listdir(recursive=True), await site.keys(""), site.store
    site.lose_database()
    with pytest.raises(s3rdma.ConfigurationError, match="fsck"):
        await site.open()
    report = await site.fsck(compact=True, remove_unnamed=True, grace=0)
    assert report == namespace.Report(files=2, folders=2, database_lost=True)
    assert (report.ok, await site.keys("")) == (False, keys)

    assert (await site.fsck(repair=True)).ok
    async with site.open() as rebuilt:
        assert await rebuilt.listdir(recursive=True) == entries
        await rebuilt.rename("g", "h")
    assert await site.fsck() == namespace.Report(files=2, folders=2)
    with pytest.raises(s3rdma.ConfigurationError, match="fsck"):
        await site.open(old)


@pytest.mark.parametrize("loss", ["a backup", "a backup, written to", "rows"])
async def test_a_database_that_lacks_what_is_logged_is_not_believed(tree, site, execute, loss):
    await fill(tree, SAMPLE)
    execute(site.store, "DELETE FROM s3rdma_entries WHERE name = 'g'")
    if loss != "rows":
        execute(site.store, "UPDATE s3rdma_heads SET sequence = sequence - 1")
        with pytest.raises(s3rdma.ConfigurationError, match="fsck"):
            await site.open()
    later = {"later": b"later"} if "written" in loss else {}
    await fill(tree, later)
    report = await site.fsck(repair=True, remove_unnamed=True, grace=0)
    assert (report.database_lost, await site.contents()) == (True, SAMPLE | later)
    with pytest.raises(s3rdma.ConfigurationError, match="has been rebuilt"):
        await tree.mkdir("x")


async def test_what_a_writer_adds_through_a_replaced_database_is_kept(tree, site):
    await fill(tree, SAMPLE)
    await site.rebuild()
    await tree.write("late", b"late")
    with pytest.raises(s3rdma.ConfigurationError, match="fsck"):
        await site.open()
    assert (await site.fsck(repair=True, remove_unnamed=True, grace=0)).database_lost
    assert await site.contents() == SAMPLE | {"late": b"late"}


@pytest.mark.parametrize("harm", ["unmarked", "deleted", "garbled"])
async def test_the_log_is_amended_from_a_live_database(tree, site, client, harm):
    await fill(tree, SAMPLE | {"h": b"h"})
    with unmarked():
        await tree.delete("h")
    for key in await site.keys("log/") + await site.keys("snapshots/"):
        if harm == "deleted":
            await client.delete("bucket", key)
        elif harm == "garbled":
            await client.put("bucket", key, b'{"format":1,"put":[[1,2,3,4,5,6,7]]}')
    report = await site.fsck()
    assert (report.ok, report.database_lost) == (False, False)
    assert report.unlogged == (("h",) if harm == "unmarked" else tuple(SAMPLE))
    assert (await site.fsck(repair=True)).ok
    assert (await site.rebuild()).in_doubt == ()
    assert await site.contents() == SAMPLE


async def test_changes_that_were_acknowledged_but_not_marked_are_rebuilt(tree, site):
    await tree.write("g", b"old")
    with unmarked():
        await tree.write("tmp/f", b"f")
        await tree.rename("tmp", "d")
        await tree.write("g", b"g")
    await tree.mkdir("d/empty")
    report = await site.rebuild()
    assert report.in_doubt == ("write tmp/f", "rename tmp to d", "write g")
    [path] = report.displaced
    assert await site.contents() == SAMPLE | {"lost+found": None, path: b"old"}


async def test_changes_that_were_never_made_give_way(tree, site):
    await fill(tree, {"a/1": b"1", "b/2": b"2", "c/3": b"3", "f": b"f", "g": b"g", "x": None})
    for source, target in [("a", "b/a"), ("c", "final"), ("f", "x/f"), ("g", "moved")]:
        with never_made():
            await tree.rename(source, target)
    with never_made():
        await tree.delete("c", recursive=True)
    await tree.rename("b", "a/b")
    await tree.mkdir("final")
    await tree.delete("x")
    await tree.rename("g", "h")
    expected = await contents(tree)
    assert len((await site.rebuild()).in_doubt) == 5
    assert await site.contents() == expected


async def test_files_whose_folder_left_no_record_are_found(tree, site, client):
    await fill(tree, {"d": None, "d/f": b"f", "lost+found": b"taken"})
    for key in await site.keys("log/"):
        if json.loads(await client.get("bucket", key))["operation"] == "mkdir d":
            await client.delete("bucket", key)
    report = await site.rebuild()
    assert report.damaged == (f"{site.prefix}/log/{1:016}",)
    [path] = report.displaced
    assert await site.contents() == {"lost+found": b"taken", "lost+found+": None, path: b"f"}


async def test_a_lost_commit_keeps_the_data(tree, site, monkeypatch):
    commit, commits = sqlalchemy.Connection.commit, []

    def lose_the_reply(connection):
        commit(connection)
        commits.append(connection)
        if len(commits) == 3:  # After the two reads.
            raise sqlalchemy.exc.OperationalError("COMMIT", None, OSError("injected"))

    monkeypatch.setattr(sqlalchemy.Connection, "commit", lose_the_reply)
    with pytest.raises(s3rdma.OutcomeUnknownError):
        await tree.write("f", b"f")
    assert await tree.read("f") == b"f"


async def test_a_change_that_cannot_be_logged_is_not_made(tree, site, monkeypatch):
    async def refused(log, record):
        raise s3rdma.PermissionDeniedError("injected")

    monkeypatch.setattr(Log, "write", refused)
    with pytest.raises(PermissionError):
        await tree.write("f", b"f")
    assert await site.fsck() == namespace.Report(files=0, folders=0)


async def test_unnamed_data_goes_only_when_asked_and_old_enough(tree, site, client):
    await fill(tree, SAMPLE)
    with never_made():
        await tree.write("orphan", b"orphan")
    upload = await client.create_multipart_upload("bucket", f"{site.prefix}/data/{'0' * 24}-1")
    await client.put("bucket", f"{site.prefix}/data/notes", b"not ours")
    report = await site.fsck(repair=True, compact=True)
    assert (len(report.unnamed), report.removed) == (2, ())
    assert (await site.fsck(remove_unnamed=True)).removed == (upload.key,)
    assert (await site.fsck(remove_unnamed=True, grace=0)).removed == report.unnamed[1:]
    assert (await site.fsck()).unnamed == ()
    assert (len(await site.keys("data/")), await contents(tree)) == (3, SAMPLE)


@pytest.mark.parametrize("options", [{"compact": True}, {"remove_unnamed": True, "grace": 0}])
async def test_fsck_in_the_middle_of_a_write(tree, site, monkeypatch, options):
    write = Log.write

    async def interrupted(log, record):
        monkeypatch.setattr(Log, "write", write)
        await write(log, record)
        await site.fsck(**options)

    monkeypatch.setattr(Log, "write", interrupted)
    if "compact" in options:
        await tree.write("f", b"f")
        assert [key.rpartition(".")[2] for key in await site.keys("log/")] == [
            "pending",
            "committed",
        ]
    else:
        with pytest.raises(s3rdma.PreconditionError, match="grace period"):
            await tree.write("f", b"f")
    await site.rebuild()
    assert await site.contents() == ({"f": b"f"} if "compact" in options else {})


async def test_compaction_leaves_one_snapshot(tree, site, client):
    await fill(tree, SAMPLE)
    await site.fsck(compact=True)
    [snapshot] = await site.keys("log/") + await site.keys("snapshots/")
    await tree.rename("g", "d/g")
    expected, body = await contents(tree), await client.get("bucket", snapshot)
    site.lose_database()
    await client.put("bucket", snapshot, body[:-1])
    with pytest.raises(s3rdma.IntegrityError, match="snapshot is damaged"):
        await site.fsck(repair=True)
    await client.put("bucket", snapshot, b'{"format": 2}')
    with pytest.raises(s3rdma.ConfigurationError, match="format version 2"):
        await site.fsck(repair=True)
    await client.put("bucket", snapshot, body)
    await site.rebuild()
    assert await site.contents() == expected


async def test_missing_data_is_reported(tree, site, client):
    await fill(tree, SAMPLE)
    await client.delete("bucket", (await tree.stat("d/f")).key)
    await client.put("bucket", (await tree.stat("g")).key, b"longer")
    report = await site.fsck(repair=True)
    assert (report.ok, report.missing) == (False, ("d/f", "g"))
    with pytest.raises(s3rdma.IntegrityError, match="data of d/f is missing"):
        await tree.open("d/f")


async def test_no_namespace_and_bad_options(site):
    with pytest.raises(s3rdma.NotFoundError, match="no namespace"):
        await site.fsck(repair=True)
    for grace in (-1, float("nan")):
        with pytest.raises(s3rdma.InvalidArgumentError, match="grace"):
            site.fsck(grace=grace)


async def test_a_log_of_format_1_is_rebuilt(site, client):
    for key, body in json.loads(Path(__file__).with_name("format_1.json").read_text()).items():
        await client.put("bucket", f"{site.prefix}/{key}", json.dumps(body).encode())
    assert (await site.rebuild()).in_doubt == ("mkdir empty",)
    assert await site.contents() == {"empty": None, "final": None, "final/grüße": b'"hello"'}
