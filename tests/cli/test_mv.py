import asyncio
import os
from pathlib import Path

import pytest

from tests.cli.support import make, tree
from tests.faults.injector import COPY, GET, PUT, refuse
from tests.support.data import MIB, noise


def test_a_tree_moves_up_across_and_down(cli, bucket):
    files = {"a": b"1", "sub/deep/big": noise(MIB), "sub/empty": b""}
    make({f"d/{name}": data for name, data in files.items()} | {"d/logs/x.log": b"stays"})
    up = cli("mv", "-r", "d", "s3://bucket/p", "--exclude", "*.log", "--rdma", "shm")
    assert "move: d/a to s3://bucket/p/a\n" in up.out
    assert "1,048,576 bytes by shm" in up.out
    assert os.listdir("d") == ["logs"]
    bucket.fill({"p/marker/": b"", "p-sibling": b""})
    assert cli("mv", "-r", "s3://bucket/p", "s3://bucket/q").status == 0
    assert cli("mv", "-r", "s3://bucket/q", "out").status == 0
    assert (tree("out"), bucket.names()) == (files, ["p-sibling"])
    assert Path("out/marker").is_dir()


def test_one_file_moves_and_a_dry_run_moves_none(cli, bucket):
    make({"f": b"1"})
    assert cli("mv", "f", "s3://bucket", "--dry-run").out == "(dryrun) move: f to s3://bucket/f\n"
    assert (tree(), bucket.names()) == ({"f": b"1"}, [])
    for ends in (["f", "s3://bucket"], ["s3://bucket/f", "s3://bucket/g"], ["s3://bucket/g", "."]):
        assert cli("mv", *ends).status == 0
    assert (tree(), bucket.names()) == ({"g": b"1"}, [])


def test_a_move_onto_itself_or_into_itself_loses_nothing(cli, bucket):
    bucket.fill({"d/x": b"outer", "d/s/x": b"inner", "d/y": b"y"})
    before = bucket.contents()
    cli("mv", "-r", "s3://bucket/d/", "s3://bucket/d").complaint(2)
    cli("mv", "s3://bucket/d/x", "s3://bucket/d/").complaint(2)
    assert bucket.contents() == before
    cli("mv", "-r", "s3://bucket/d", "s3://bucket/d/s").complaint(1)
    assert bucket.contents() == {"d/x": b"outer", "d/s/s/x": b"inner", "d/s/y": b"y"}


def test_nothing_is_removed_through_a_link(cli, bucket):
    make({"d/a": b"1", "other/b": b"2"})
    os.symlink("../other", "d/link")
    assert "symbolic link" in cli("mv", "-r", "d", "s3://bucket").complaint(1)
    assert (tree("other"), bucket.names(), os.listdir("d")) == ({"b": b"2"}, ["a"], ["link"])


def test_a_copy_that_fails_keeps_its_source(cli, bucket, faults):
    make({"f": b"1"})
    bucket.fill({"k": b"2"})
    faults.add(refuse(403, "AccessDenied"), PUT, COPY, GET, times=3)
    for ends in (["f", "s3://bucket"], ["s3://bucket/k", "s3://bucket/c"], ["s3://bucket/k", "."]):
        cli("mv", *ends).complaint(4)
    assert (tree(), bucket.contents()) == ({"f": b"1"}, {"k": b"2"})


def test_a_file_that_grows_after_its_upload_stays(cli, faults):
    async def grow(call):
        reply = await call.forward()
        make({"f": b"12"})
        return reply

    make({"f": b"1"})
    faults.add(grow, PUT)
    assert "changed" in cli("mv", "f", "s3://bucket").complaint(7)
    assert tree() == {"f": b"12"}


@pytest.mark.parametrize("target", ["f", "s3://bucket/copy"])
def test_an_object_that_is_replaced_after_its_copy_stays(cli, bucket, faults, target):
    async def replace(call):
        reply = await call.forward()
        await asyncio.to_thread(bucket.fill, {"k": b"new"})
        return reply

    bucket.fill({"k": b"old"})
    faults.add(replace, GET, COPY)
    cli("mv", "s3://bucket/k", target).complaint(1)
    assert bucket.contents()["k"] == b"new"


@pytest.mark.parametrize("ends", ["- s3://bucket/k", "s3://bucket/k -", "s3://bucket/k /dev/null"])
def test_a_stream_is_no_place_to_move_to_or_from(cli, bucket, ends):
    bucket.fill({"k": b"1"})
    assert "cp takes streams" in cli("mv", *ends.split()).complaint(2)
    assert bucket.contents() == {"k": b"1"}


def test_keys_that_would_share_a_file_where_case_is_ignored_stay(cli, bucket):
    make({"out/old": b""})
    bucket.fill({"a": b"1", "A": b"2", "b": b"3"})
    assert cli("cp", "-r", "s3://bucket", "out", "--dry-run").status == 0
    os.link("out/old", "out/OLD")  # That is how such a file system looks.
    assert cli("mv", "-r", "s3://bucket", "out/new").err.count("overwrite each other") == 2
    assert (tree("out/new"), bucket.names()) == ({"b": b"3"}, ["A", "a"])
