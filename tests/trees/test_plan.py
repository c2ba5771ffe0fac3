import os

import pytest

from s3rdma.trees import local
from s3rdma.trees.entries import Entry
from s3rdma.trees.plan import collisions, escapes, overlaps, relocate


def objects(*paths):
    return [Entry(path.rstrip("/"), not path.endswith("/"), key=path) for path in paths]


def refused(conflicts):
    return [step.source.key for step, _ in conflicts]


def test_a_marker_keeps_its_slash():
    plan = relocate(objects("b/d/", "b/d/x", "b/d/s/y"), "b/d", "c/e/")
    assert [step.target_key for step in plan] == ["c/e/", "c/e/x", "c/e/s/y"]


def test_a_source_is_not_a_target():
    assert refused(overlaps(relocate(objects("b/a/x", "b/a/a/x"), "b/a", "b"))) == ["b/a/a/x"]


def test_no_target_leaves_its_folder_or_shares_a_file(tmp_path):
    (tmp_path / "out").symlink_to(tmp_path.parent)
    (tmp_path / "same").symlink_to(tmp_path / "x")
    plan = relocate(objects("b/x", "b/same", "b/../y", "b/out/z"), "b", str(tmp_path))
    assert refused(escapes(plan, str(tmp_path))) == ["b/../y", "b/out/z"]
    assert refused(collisions(plan, os.path.realpath)) == ["b/x", "b/same"]


def test_a_walk_follows_links_but_not_in_circles(tmp_path):
    (tmp_path / "d").mkdir()
    (tmp_path / "d/file").write_bytes(b"abc")
    (tmp_path / "d/up").symlink_to(tmp_path)
    (tmp_path / "link").symlink_to(tmp_path / "d/file")
    errors = []
    found = [(entry.name, entry.size) for entry in local.walk(str(tmp_path), errors.append)]
    assert found == [(f"{tmp_path}/d/file", 3), (f"{tmp_path}/link", 3)]
    assert [error.filename for error in errors] == [f"{tmp_path}/d/up"]


def test_a_walk_goes_no_further_than_it_is_asked_to(tmp_path):
    for name in ("a[1]/b/c", "a1/b"):
        (tmp_path / name).mkdir(parents=True)
    (tmp_path / "broken").symlink_to("nowhere")
    found = local.walk(str(tmp_path), pytest.fail, depth=2, stem="a[1", with_folders=True)
    assert [entry.name.removeprefix(str(tmp_path)) for entry in found] == ["", "/a[1]", "/a[1]/b"]
