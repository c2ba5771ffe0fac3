import os
import time
from pathlib import Path

import pytest

from s3rdma.trees import compare
from tests.cli.support import make, tree
from tests.faults.injector import HEAD, LIST, PUT, Reply, answer, edit_body, refuse
from tests.support.data import MIB, noise, operations

TRANSFERS = {"PutObject", "GetObject", "CopyObject", "UploadPart", "DeleteObjects"}


class Folder:
    def __init__(self, name):
        self.url = name

    def fill(self, files):
        make({f"{self.url}/{name}": data for name, data in files.items()})

    def contents(self):
        return tree(self.url)


class Prefix:
    def __init__(self, bucket, name):
        self.bucket, self.prefix, self.url = bucket, f"{name}/", f"s3://bucket/{name}"

    def fill(self, files):
        self.bucket.fill({self.prefix + name: data for name, data in files.items()})

    def contents(self):
        inside = [(k, v) for k, v in self.bucket.contents().items() if k.startswith(self.prefix)]
        return {key.removeprefix(self.prefix): data for key, data in inside}


@pytest.fixture(params=["upload", "download", "copy"])
def ends(request, cli, bucket):
    source = Folder("from") if request.param == "upload" else Prefix(bucket, "from")
    return source, Folder("to") if request.param == "download" else Prefix(bucket, "to")


@pytest.fixture
def sync(cli, ends):
    return lambda *options: cli("sync", ends[0].url, ends[1].url, *options)


def assert_nothing_moves(server, run):
    server.requests.clear()
    outcome = run()
    assert (outcome.status, outcome.err) == (0, "")
    assert not TRANSFERS & set(operations(server))
    assert outcome.out.startswith("0 objects (")


def test_a_second_run_moves_nothing(ends, sync, server):
    source, target = ends
    files = {
        "t/a": b"1",
        "t-1": b"2",
        "t.txt": b"3",
        "t0": b"",
        "ü +%41/[1]": b"5",
        "\U0001f600": b"6",
    }
    source.fill(files)
    target.fill({"t.txt": b"longer", "extra": b"x"})
    assert sync().status == 0
    assert target.contents() == files | {"extra": b"x"}
    total = sync("--delete", "--json").records[-1]
    assert (total["objects"], total["unchanged"], total["deleted"]) == (0, 6, 1)
    assert target.contents() == files
    assert_nothing_moves(server, lambda: sync("--delete"))


def test_a_server_may_list_out_of_order(ends, sync, server, faults):
    ends[0].fill({"a": b"1", "b": b"2", "c": b"3"})
    sync()

    async def last_first(call):
        is_first, prefix = call.query.pop("continuation-token", None) is None, call.query["prefix"]
        call.query |= {"start-after": f"{prefix}b"} if is_first else {"max-keys": "2"}
        reply = await call.forward({"x-signed-again": "yes"})
        more = b"true</IsTruncated><NextContinuationToken>rest</NextContinuationToken>"
        old, new = (b"false</IsTruncated>", more) if is_first else (b">true<", b">false<")
        assert old in reply.body
        reply.body = reply.body.replace(old, new)
        return reply

    faults.add(last_first, LIST, times=None)
    assert_nothing_moves(server, lambda: sync("--delete"))
    assert len(faults.seen(LIST)) >= 3


def test_a_change_that_keeps_the_size_and_the_second_is_sent(ends, sync, server):
    source, target = ends
    for data in (b"aaaa", b"bbbb"):
        source.fill({"f": data})
        assert sync().status == 0
        assert target.contents() == {"f": data}
    assert_nothing_moves(server, sync)
    source.fill({"f": b"cccc"})
    assert_nothing_moves(server, lambda: sync("--size-only"))


@pytest.mark.parametrize("year", [1999, 2076])
def test_a_file_with_any_date_is_sent_once(cli, bucket, server, monkeypatch, year):
    monkeypatch.setattr(compare, "DOUBT_SECONDS", 0)
    bucket.fill({"f": b"aaaa"})
    time.sleep(0.02)  # A file's times move in ticks.
    make({"d/f": b"bbbb"})
    os.utime("d/f", ((year - 1970) * 365.25 * 86400,) * 2)
    assert cli("sync", "d", "s3://bucket").status == 0
    assert bucket.contents() == {"f": b"bbbb"}
    assert_nothing_moves(server, lambda: cli("sync", "d", "s3://bucket"))
    assert_nothing_moves(server, lambda: cli("sync", "s3://bucket", "d"))


def test_times_that_leave_no_doubt_are_trusted_but_for_checksum(cli, bucket, server, monkeypatch):
    monkeypatch.setattr(compare, "DOUBT_SECONDS", -60)
    make({"d/f": b"aaaa"})
    bucket.fill({"f": b"bbbb"})
    assert_nothing_moves(server, lambda: cli("sync", "d", "s3://bucket"))
    assert operations(server) == ["ListObjects"]
    assert cli("sync", "d", "s3://bucket", "--checksum").status == 0
    assert bucket.contents() == {"f": b"aaaa"}


def test_a_download_takes_the_objects_time_and_undoes_a_local_edit(cli, bucket):
    bucket.fill({"f": b"aaaa"})
    cli("sync", "s3://bucket", "d")
    [listed] = bucket.s3.list_objects_v2(Bucket="bucket")["Contents"]
    assert os.stat("d/f").st_mtime == pytest.approx(listed["LastModified"].timestamp(), abs=1e-3)
    make({"d/f": b"edit"})
    cli("sync", "s3://bucket", "d")
    assert tree("d") == {"f": b"aaaa"}


@pytest.mark.parametrize(("behaviour", "path"), [("accepts", "shm"), ("unaware", "http")])
def test_large_files_negotiate_and_are_compared(cli, server, behaviour, path):
    server.behaviour = behaviour
    make({"d/big": noise(9 * MIB)})
    for ends in (["d", "s3://bucket"], ["s3://bucket", "e"]):
        assert cli("sync", *ends, "--rdma", "shm", "--json").records[-1]["path"] == path
        assert_nothing_moves(server, lambda ends=ends: cli("sync", *ends))
        assert_nothing_moves(server, lambda ends=ends: cli("sync", *ends, "--checksum"))
    make({"d/big": noise(9 * MIB)[::-1]})
    assert cli("sync", "d", "s3://bucket", "--checksum").out.startswith("upload:")


def test_an_etag_that_is_no_md5_gives_way_to_the_checksum(cli, server, faults):
    make({"d/f": b"aaaa"})
    cli("sync", "d", "s3://bucket")
    faults.add(edit_body(lambda body: body.replace(b"74b87337", b"00000000")), LIST, times=None)
    assert_nothing_moves(server, lambda: cli("sync", "d", "s3://bucket"))
    assert faults.seen(HEAD)


def test_dry_run_says_what_a_run_does(ends, sync):
    source, target = ends
    source.fill({"new": b"1", "same": b"2", "kind": b"3"})
    target.fill({"same": b"2", "old/x": b"3", "kind/y": b""})
    before = target.contents()
    rehearsal = sync("--delete", "--dry-run").out.replace("(dryrun) ", "").splitlines()
    assert target.contents() == before
    assert sorted(rehearsal) == sorted(sync("--delete").out.splitlines()[:-1])
    assert len(rehearsal) == 4


def test_what_is_excluded_is_neither_sent_nor_deleted(ends, sync):
    source, target = ends
    source.fill({"a.log": b"1", "s/b.log": b"2", "s/wanted.log": b"3", "c": b"4"})
    kept = {"keep/x": b"5", "gone/old.log": b"6", "a.log": b"mine"}
    target.fill(kept | {"gone/y": b"7"})
    filters = ["--exclude", "keep/*", "--exclude", "*.log", "--include", "*/wanted.log"]
    assert sync("--delete", *filters).status == 0
    assert target.contents() == kept | {"s/wanted.log": b"3", "c": b"4"}


def test_a_name_changes_kind_only_with_delete(ends, sync):
    source, target = ends
    files, old = {"f": b"1", "d/x": b"2", "z": b"3"}, {"f/deep/y": b"4", "d": b"5"}
    source.fill(files)
    target.fill(old)
    outcome = sync()
    assert outcome.status == 1
    assert "'f' is a folder in the target" in outcome.err
    assert "'d' is a file in the target" in outcome.err
    assert target.contents() == old | {"z": b"3"}
    assert sync("--delete").status == 0
    assert target.contents() == files


@pytest.mark.parametrize(
    "fault",
    [refuse(504), refuse(403, "AccessDenied"), answer(Reply(body=b"<html/>")), answer(Reply())],
    ids=["504", "403", "html", "nothing"],
)
@pytest.mark.parametrize("ends", ["download", "copy"], indirect=True)
def test_a_listing_that_fails_deletes_nothing(ends, sync, faults, fault):
    source, target = ends
    source.fill({"a": b"1"})
    target.fill({"a": b"1", "b": b"2"})
    faults.add(fault, LIST, times=None, where=lambda call: call.query.get("prefix") == "from/")
    assert sync("--delete", "--max-attempts", 1).status in (1, 4)
    assert target.contents() == {"a": b"1", "b": b"2"}


def test_a_mistyped_source_deletes_nothing(ends, sync):
    ends[1].fill({"a": b"1"})
    sync("--delete").complaint(3)
    assert ends[1].contents() == {"a": b"1"}


def test_an_unreadable_folder_stops_deletions_unless_it_is_excluded(cli, bucket, monkeypatch):
    def scandir(path, real=os.scandir):  # Permissions would not stop root.
        if str(path).endswith("secret"):
            raise PermissionError(13, "Permission denied", path)
        return real(path)

    make({"d/secret/a": b"1", "d/new": b"2"})
    bucket.fill({"secret/a": b"1", "extra": b""})
    with monkeypatch.context() as patch:
        patch.setattr(os, "scandir", scandir)
        outcome = cli("sync", "d", "s3://bucket", "--delete")
        assert (outcome.status, "was not deleted" in outcome.err) == (4, True)
        assert bucket.names() == ["extra", "new", "secret/a"]
        assert cli("sync", "d", "s3://bucket", "--delete", "--exclude", "secret/*").status == 0
    assert bucket.names() == ["new", "secret/a"]


def test_a_failed_copy_keeps_the_files_old_name(cli, bucket, faults):
    make({"d/renamed": b"1"})
    bucket.fill({"old": b"1"})
    faults.add(refuse(403, "AccessDenied"), PUT)
    assert cli("sync", "d", "s3://bucket", "--delete").status == 4
    assert bucket.names() == ["old"]


def test_deletions_do_not_follow_links(cli, bucket, server):
    make({"outside/precious": b"1", "d/real/extra": b"2"})
    os.symlink("../outside", "d/out")
    os.symlink("../outside/precious", "d/file-link")
    os.symlink("real", "d/alias")
    bucket.fill({"alias/x": b"3", "empty/": b""})
    assert cli("sync", "s3://bucket", "d", "--delete").status == 0
    assert sorted(os.listdir("d")) == ["alias", "empty", "out", "real"]
    assert (tree("outside"), tree("d/real")) == ({"precious": b"1"}, {"x": b"3"})
    assert_nothing_moves(server, lambda: cli("sync", "s3://bucket", "d", "--delete"))


def test_one_tree_inside_the_other(cli, bucket, server):
    bucket.fill({"d/x": b"1"})
    assert cli("sync", "s3://bucket/d", "s3://bucket/d/backup").status == 0
    for ends in (["d", "d/backup"], ["d/backup", "d"]):
        urls = [f"s3://bucket/{end}" for end in ends]
        assert_nothing_moves(server, lambda urls=urls: cli("sync", *urls, "--delete"))
    assert bucket.names() == ["d/backup/x", "d/x"]
    assert "the same" in cli("sync", "s3://bucket/d", "s3://bucket/d/", "--delete").complaint(2)


def test_a_partial_download_is_not_uploaded(cli, bucket):
    make({"d/.s3rdma-0123456789abcdef": b"half", "d/.s3rdma-notes": b"mine"})
    assert cli("sync", "d", "s3://bucket").status == 0
    assert bucket.names() == [".s3rdma-notes"]
    assert cli("sync", "s3://bucket", "d", "--delete").status == 0
    assert Path("d/.s3rdma-0123456789abcdef").exists()  # Its download may be running.


@pytest.mark.parametrize(("link", "to", "key"), [("f", "{}/x", "f"), ("f", "{}", "f/x")])
def test_a_link_that_is_pointed_elsewhere_is_a_change(cli, bucket, monkeypatch, link, to, key):
    make({"v1/x": b"one", "v2/x": b"two", "d/other": b""})
    monkeypatch.setattr(compare, "DOUBT_SECONDS", 0)
    time.sleep(1.05)  # Objects are dated to the second.
    for version, data in (("v1", b"one"), ("v2", b"two")):
        Path("d", link).unlink(missing_ok=True)
        os.symlink(f"../{to.format(version)}", f"d/{link}")
        assert cli("sync", "d", "s3://bucket").status == 0
        assert bucket.contents()[key] == data


def test_a_link_leads_no_download_onto_another_file(cli, bucket):
    make({"d/notes": b"mine", "d/v2": b"old"})
    os.symlink("notes", "d/k")
    os.symlink("v2", "d/latest")
    bucket.fill({"k": b"theirs", "v2": b"newer", "latest": b"other"})
    assert cli("sync", "s3://bucket", "d", "--exclude", "notes").status == 1
    assert (Path("d/notes").read_bytes(), Path("d/v2").read_bytes()) == (b"mine", b"newer")
