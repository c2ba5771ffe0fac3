import os
import re
import time
from pathlib import Path

import pytest

from s3rdma.cli.options import Connection
from tests.cli.support import make, tree
from tests.faults.injector import GET, PART, refuse, stall
from tests.support.data import MIB, noise, operations


@pytest.mark.parametrize(
    ("behaviour", "rdma", "path"),
    [
        ("accepts", "shm", "9,437,184 bytes by shm (shared memory)"),
        ("declines", "shm", "9,437,184 bytes by HTTP (the "),
        ("accepts", "off", "9,437,184 bytes by HTTP"),
    ],
)
def test_a_round_trip_ends_with_its_path(cli, server, behaviour, rdma, path):
    server.behaviour = behaviour
    make({"big": noise(9 * MIB)})
    up = cli("cp", "big", "s3://bucket/k", "--rdma", rdma)
    down = cli("cp", "s3://bucket/k", "new/copy", "--rdma", rdma)
    assert Path("new/copy").read_bytes() == noise(9 * MIB)
    assert up.out.startswith("upload: big to s3://bucket/k\n")
    assert down.out.startswith("download: s3://bucket/k to new/copy\n")
    for outcome in (up, down):
        assert (outcome.status, outcome.err) == (0, "")
        last = outcome.out.splitlines()[-1]
        assert re.match(rf"1 object, 9.0 MiB in [0-9.]+ s: {re.escape(path)}", last)


def test_a_folder_as_target_takes_the_name(cli, bucket):
    make({"d/a.txt": b"a", "there/other": b""})
    for target in ("s3://bucket", "s3://bucket/p/", "s3://bucket/100%25?#"):
        assert cli("cp", "d/a.txt", target).status == 0
    assert cli("cp", "s3://bucket/a.txt", "s3://bucket/q/").status == 0
    assert bucket.names() == ["100%25?#", "a.txt", "p/a.txt", "q/a.txt"]
    for target in (".", "there", "new/"):
        assert cli("cp", "s3://bucket/p/a.txt", target).status == 0
    assert set(tree()) == {"d/a.txt", "there/other", "a.txt", "there/a.txt", "new/a.txt"}


def test_content_type_is_guessed_or_given(cli, bucket):
    make({"d/a.html": b"", "d/a.csv.gz": b""})
    cli("cp", "-r", "d", "s3://bucket")
    cli("cp", "d/a.html", "s3://bucket/given", "--content-type", "x/y")
    types = [bucket.s3.head_object(Bucket="bucket", Key=k)["ContentType"] for k in bucket.names()]
    assert types == ["binary/octet-stream", "text/html", "x/y"]


def test_a_tree_goes_up_across_and_down(cli, bucket):
    files = {"a": b"1", "empty": b"", "sub/deep/grüße +%41": b"22"}
    make({f"d/{name}": data for name, data in files.items()})
    bucket.fill({"p-sibling": b"no", "q/marker/": b"", "q/": b""})
    assert cli("cp", "--recursive", "d", "s3://bucket/p").status == 0
    across = cli("cp", "--recursive", "s3://bucket/p", "s3://bucket/q/")
    assert re.match(r"3 objects, 3 B in .* s: copied inside the server", across.out.split("\n")[-2])
    assert cli("cp", "--recursive", "s3://bucket/q", "out").status == 0
    assert tree("out") == files
    assert Path("out/marker").is_dir()


def test_listed_keys_cannot_leave_the_folder(cli, bucket, tmp_path):
    outside = tmp_path / "outside"
    make({"outside/precious": b"mine", "a/out/kept": b"old"})
    os.symlink(outside, "a/out/link")
    os.symlink(outside / "precious", "a/out/file-link")
    refused = ["../../x", "..", "../made/", f"{outside}/x", "d//x", "./kept", "nul\0", "data/"]
    refused += ["link/x", "file-link"]
    bucket.fill({f"p/{name}": b"theirs" for name in [*refused, "good"]})
    before = set(tmp_path.rglob("*"))
    outcome = cli("cp", "-r", "s3://bucket/p/", "a/out")
    assert outcome.status == 1
    assert outcome.err.count("s3rdma: skipped s3://bucket/p/") == len(refused)
    assert "1 object (10 failed)" in outcome.out
    assert set(tmp_path.rglob("*")) - before == {tmp_path / "a/out/good"}
    assert tree("outside") == {"precious": b"mine"}
    assert Path("a/out/kept").read_bytes() == b"old"
    assert "not a plain path" in cli("cp", "s3://bucket/p/..", "a/out").complaint(1)


def test_one_failure_leaves_the_others_going(cli, bucket):
    bucket.fill({"p/" + "x" * 300: b"", "p/z": b"z"})
    outcome = cli("cp", "-r", "s3://bucket/p", "out")
    assert "File name too long" in outcome.complaint(1)
    assert tree("out") == {"z": b"z"}


def test_a_failure_that_all_would_meet_is_told_once(cli):
    make({f"d/{number}": b"" for number in range(40)})
    assert "NoSuchBucket" in cli("cp", "-r", "d", "s3://missing").complaint(3)


def test_what_cannot_be_uploaded_is_named(cli, bucket):
    make({"d/a": b"a", "other/b": b"b", os.fsdecode(b"d/latin\xe9"): b""})
    os.symlink("../other", "d/linked")
    os.symlink(".", "d/circle")
    os.symlink("nowhere", "d/broken")
    os.mkfifo("d/pipe")
    outcome = cli("cp", "-r", "d", "s3://bucket")
    assert (outcome.status, len(outcome.err.splitlines())) == (1, 4)
    assert all(name in outcome.err for name in ("circle", "broken", "pipe", "latin"))
    assert bucket.contents() == {"a": b"a", "linked/b": b"b"}


def test_a_copy_never_replaces_one_of_its_own_sources(cli, bucket):
    bucket.fill({"a/x": b"outer", "a/a/x": b"inner"})
    assert "is being copied too" in cli("cp", "-r", "s3://bucket/a", "s3://bucket").complaint(1)
    assert bucket.contents() == {"a/x": b"outer", "a/a/x": b"inner", "x": b"outer"}


def test_dryrun_changes_nothing(cli, bucket, server):
    make({"d/a": b"a"})
    bucket.fill({"k": b"abc"})
    server.requests.clear()
    assert cli("cp", "-r", "d", "s3://bucket/p", "--dryrun").out == (
        "(dryrun) upload: d/a to s3://bucket/p/a\n"
    )
    assert cli("cp", "-r", "s3://bucket", "out", "--dryrun").status == 0
    assert cli("cp", "s3://bucket/k", "s3://bucket/c", "--dryrun", "--json").records == [
        {
            "action": "copy",
            "source": "s3://bucket/k",
            "target": "s3://bucket/c",
            "size": 3,
            "dryrun": True,
        }
    ]
    assert operations(server) == ["ListObjects", "HeadObject"]
    assert os.listdir() == ["d"]


def test_json_gives_the_bytes_by_path(cli, server):
    make({"d/big": noise(MIB), "d/small": b"abc"})
    *jobs, total = cli("cp", "-r", "d", "s3://bucket", "--rdma", "shm", "--json").records
    assert {job["target"]: job["path"] for job in jobs} == {
        "s3://bucket/big": "shm",
        "s3://bucket/small": "http",
    }
    assert total.pop("seconds") >= 0
    assert total == {
        "action": "total",
        "objects": 2,
        "failed": 0,
        "size": MIB + 3,
        "path": "shm+http",
        "provider": "shm",
        "rdma_bytes": MIB,
        "http_bytes": 3,
        "fallbacks": {},
    }
    server.behaviour = "declines"
    total = cli("cp", "s3://bucket/big", "x", "--rdma", "shm", "--json").records[-1]
    assert total["fallbacks"] == {"declined": 1}


def test_require_rdma_fails_in_place_of_falling_back(cli, server, bucket):
    server.behaviour = "unaware"
    make({"big": noise(MIB)})
    outcome = cli("cp", "big", "s3://bucket/k", "--rdma", "shm", "--require-rdma")
    assert "--require-rdma" in outcome.complaint(6)
    assert bucket.names() == []


def test_a_failed_download_keeps_the_old_file(cli):
    make({"f": b"old"})
    assert "s3://bucket/missing" in cli("cp", "s3://bucket/missing", "f").complaint(3)
    assert tree() == {"f": b"old"}


def test_standard_output_holds_only_the_data(cli, bucket):
    bucket.fill({"k": noise(9 * MIB), "digits": b"0123456789"})
    outcome = cli("cp", "s3://bucket/k", "-", "--rdma", "shm")
    assert outcome.data == noise(9 * MIB)
    assert outcome.err.endswith("9,437,184 bytes by shm (shared memory)\n")
    twice = cli("cat", *["s3://bucket/digits"] * 2, "--offset", 2, "--length", 3)
    assert twice.data == b"234234"
    assert twice.err.endswith("6 bytes by HTTP\n")
    assert cli("cat", "-q", "s3://bucket/digits") == (0, b"0123456789", "")
    assert cli("cp", "-q", "s3://bucket/digits", os.devnull) == (0, b"", "")


@pytest.mark.parametrize("name", ["/dev/fd/{}", "/proc/self/fd/{}", "/dev/fd/../fd/{}", "link"])
@pytest.mark.parametrize("mode", ["ab", "wb"])
def test_a_descriptor_is_written_where_it_stands(cli, bucket, tmp_path, name, mode):
    bucket.fill({"k": b"object "})
    with open(tmp_path / "log", mode, buffering=0) as log:
        (tmp_path / "link").symlink_to(f"/dev/fd/{log.fileno()}")
        log.write(b"before ")
        assert cli("cp", "s3://bucket/k", name.format(log.fileno())).status == 0
        log.write(b"after")
    assert (tmp_path / "log").read_bytes() == b"before object after"


def test_a_descriptor_must_be_open(cli, bucket):
    bucket.fill({"k": b"object"})
    assert "/dev/fd/999" in cli("cp", "s3://bucket/k", "/dev/fd/999").complaint(3)


def test_filters_apply_to_a_tree_and_to_one_name(cli, bucket, tmp_path):
    make({"d/a.txt": b"", "d/b.bin": b"", "d/skip/c.txt": b""})
    filters = ["--exclude", "*", "--include", "*.txt", "--exclude", f"{tmp_path}/d/skip/*"]
    assert cli("cp", "-r", "d", "s3://bucket", *filters).status == 0
    assert cli("cp", "d/b.bin", "s3://bucket", "--exclude", "b.*").status == 0
    assert bucket.names() == ["a.txt"]


def test_a_folder_comes_before_an_object_of_its_name(cli, bucket):
    files = {"part/0": b"0"} | {f"part-{number}": b"" for number in range(40)}
    bucket.fill({"part": b""} | files)
    assert "skipped s3://bucket/part:" in cli("cp", "-r", "s3://bucket", "out").complaint(1)
    assert tree("out") == files


def test_two_keys_are_not_written_to_one_file(cli, bucket):
    make({"out/a": b"old"})
    os.symlink("a", "out/link")
    bucket.fill({"a": b"1", "link": b"2"})
    assert cli("cp", "-r", "s3://bucket", "out").err.count("overwrite each other") == 1
    assert Path("out/a").read_bytes() == b"1"


@pytest.mark.parametrize("direction", ["up", "down"])
def test_resume_moves_only_what_is_missing(cli, bucket, faults, monkeypatch, tmp_path, direction):
    options = Connection.client_options
    few = {"part_size": 5 * MIB, "max_concurrency": 1}
    monkeypatch.setattr(Connection, "client_options", lambda c: options(c) | few)
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    files = {"big": noise(6 * MIB), "small": b"whole"}
    if direction == "up":
        make({f"d/{name}": data for name, data in files.items()})
        faults.add(refuse(403, "AccessDenied"), PART, number=2)
        ends = ["d", "s3://bucket"]
    else:
        bucket.fill(files)
        is_last = lambda call: call.headers.get("range", "").startswith(f"bytes={5 * MIB}")  # noqa: E731
        faults.add(refuse(403, "AccessDenied"), GET, where=is_last)
        ends = ["s3://bucket", "d"]
    assert cli("cp", "-r", "--resume", *ends).status == 4
    big, total = cli("cp", "-r", "--resume", "--json", *ends).records
    assert (big["verified"], total["http_bytes"], total["unchanged"]) == (True, MIB, 1)
    assert tree("d") == bucket.contents() == files


def test_a_killed_download_leaves_nothing_once_it_is_run_again(cli, spawn, bucket, faults):
    bucket.fill({"k": b"data"})
    rule = faults.add(stall, GET)
    process = spawn("cp", "s3://bucket/k", "d/k")
    while not rule.hits:
        assert process.poll() is None
        time.sleep(0.01)
    process.kill()
    process.wait()
    assert len(tree("d")) == 1
    assert cli("sync", "d", "s3://bucket").out.startswith("0 objects,")
    assert cli("cp", "s3://bucket/k", "d/k").status == 0
    assert tree("d") == {"k": b"data"}


@pytest.mark.parametrize(("behaviour", "verified"), [("accepts", True), ("noobaa", False)])
def test_what_no_checksum_covers_is_counted(cli, server, behaviour, verified):
    server.behaviour = behaviour
    make({"f": b"data"})
    for ends in (["f", "s3://bucket/k"], ["s3://bucket/k", "g"]):
        assert cli("cp", *ends, "--json").records[0]["verified"] is verified
        assert ("1 object (1 not verified)" in cli("cp", *ends).out) is not verified
