"""Listing, removing, moving and downloading, where S3 is not quite a file system."""

import pytest
from fsspec.callbacks import Callback

from s3rdma import InvalidArgumentError
from s3rdma.fsspec import S3RdmaFileSystem
from tests.support.data import AWKWARD_KEYS, operations


def test_listing(fs, bucket, store):
    store("a", "d/b", "d/e/c", "empty/", "d/")
    assert fs.ls(f"s3rdma://{bucket}/") == [f"{bucket}/{name}" for name in ("a", "d", "empty")]
    assert fs.ls(f"{bucket}/empty") == []
    assert fs.ls(f"{bucket}/a") == [f"{bucket}/a"]
    assert [(i["type"], i["size"]) for i in fs.ls(f"{bucket}/d", detail=True)] == [
        ("file", 3),
        ("directory", 0),
    ]
    assert fs.find(bucket) == [f"{bucket}/{name}" for name in ("a", "d/b", "d/e/c")]
    assert fs.find(bucket, maxdepth=2) == [f"{bucket}/a", f"{bucket}/d/b"]
    assert fs.glob(f"{bucket}/d/**/c") == fs.glob(f"{bucket}*/d/*/c") == [f"{bucket}/d/e/c"]
    assert [files for _, _, files in fs.walk(bucket)] == [["a"], ["b"], ["c"], []]
    assert fs.du(bucket) == 9
    assert fs.modified(f"{bucket}/a").timestamp() == fs.info(f"{bucket}/a")["mtime"]
    assert bucket in fs.ls("")
    assert fs.isdir(f"{bucket}/empty")


@pytest.mark.parametrize("path", ["{}/none", "no-such-bucket", "no-such-bucket/a"])
def test_what_is_missing(fs, bucket, path):
    path = path.format(bucket)
    assert not any(verb(path) for verb in (fs.exists, fs.isfile, fs.isdir, fs.find))
    for verb in (fs.ls, fs.info, fs.rmdir, lambda path: fs.rm(path, recursive=True)):
        with pytest.raises(FileNotFoundError):
            verb(path)


def test_a_refusal_is_not_taken_for_absence(options, bucket):
    fs = S3RdmaFileSystem(**options, key="s3rdma", secret="wrong")
    for verb in (fs.exists, fs.isfile, fs.isdir, fs.find):
        with pytest.raises(PermissionError):
            verb(f"{bucket}/a")


def test_another_writer_is_seen_at_once(fs, bucket, store):
    assert fs.ls(bucket) == []
    store("a")
    assert fs.ls(bucket) == [f"{bucket}/a"]


def test_a_deep_find_is_one_listing(fs, server, bucket, store):
    store("a/b/c/d", "a/e/f")
    server.requests.clear()
    assert len(fs.find(bucket, withdirs=True)) == 7
    assert len(server.requests) == 1


def test_buckets(fs, client):
    with pytest.raises(FileNotFoundError):
        fs.mkdir("made/folder", create_parents=False)
    fs.makedirs("made/folder")
    fs.makedirs("made", exist_ok=True)
    with pytest.raises(FileExistsError):
        fs.mkdir("made")
    client.put("made", "folder/", b"")
    with pytest.raises(OSError, match="not empty"):
        fs.rmdir("made")
    fs.rmdir("made/folder")
    fs.rmdir("made")
    assert not fs.exists("made")


def test_a_recursive_rm_takes_every_key_below_and_none_beside(fs, bucket, store, stored):
    store("d.txt", "d2/a", "d/", "d/[ab]", "d/sub//", *(f"d/{key}" for key in AWKWARD_KEYS))
    fs.rm(f"{bucket}/d", recursive=True)
    assert list(stored()) == ["d.txt", "d2/a"]
    fs.rm(bucket, recursive=True)
    assert not fs.exists(bucket)


def test_rm_takes_no_more_than_it_is_told(fs, bucket, store, stored):
    store("d", "d/a", "e/a.tmp", "e/b", "e/sub/c.tmp")
    fs.rm([f"{bucket}/e", f"{bucket}/none", f"{bucket}/e/*.tmp"])
    fs.rm(f"{bucket}/d/", recursive=True)
    assert list(stored()) == ["d", "e/b", "e/sub/c.tmp"]
    fs.rm(f"{bucket}/e", recursive=True, maxdepth=1)
    assert list(stored()) == ["d", "e/sub/c.tmp"]
    with pytest.raises(InvalidArgumentError, match="every bucket"):
        fs.rm("s3rdma://", recursive=True)


TOP_FILE_MOVED = {"e/a": "d/a", "d/m/": "d/m/", "d/s/b": "d/s/b"}


@pytest.mark.parametrize(
    ("source", "target", "keywords", "after"),
    [
        ("d", "e", {"recursive": True}, {"e/a": "d/a", "e/m/": "d/m/", "e/s/b": "d/s/b"}),
        ("d", "d/n", {"recursive": True}, {"d/n/a": "d/a", "d/n/m/": "d/m/", "d/n/s/b": "d/s/b"}),
        ("d/*", "e/", {}, TOP_FILE_MOVED),
        ("d/", "e/", {"recursive": True, "maxdepth": 1}, TOP_FILE_MOVED),
        ("d", "d/", {"recursive": True}, None),
        ("d/a", "d", {}, None),
        ("d/a", "d/a", {}, None),
    ],
)
def test_mv_loses_nothing(fs, bucket, store, stored, source, target, keywords, after):
    store("d/a", "d/m/", "d/s/b")
    before = stored()
    fs.mv(f"{bucket}/{source}", f"s3rdma://{bucket}/{target}", **keywords)
    assert stored() == (after or before)


def test_a_pattern_that_matches_nothing_may_be_a_name(fs, bucket, store, stored):
    store("a[1]", "d[1]/b")
    assert fs.cat(f"{bucket}/a[1]") == b"a[1]"
    fs.mv(f"{bucket}/a[1]", f"{bucket}/a")
    fs.mv(f"{bucket}/d[1]", f"{bucket}/d", recursive=True)
    assert stored() == {"a": "a[1]", "d/b": "d[1]/b"}


def test_a_move_that_cannot_work_changes_nothing(fs, bucket, store, stored):
    store("x/a", "y/a")
    before, both = stored(), [f"{bucket}/x/a", f"{bucket}/y/a"]
    with pytest.raises(InvalidArgumentError, match="overwrite each other"):
        fs.mv(both, f"{bucket}/z/")
    with pytest.raises(InvalidArgumentError, match="both a source and a target"):
        fs.mv(both, both[::-1])
    for verb in (fs.mv, fs.copy):
        with pytest.raises(FileNotFoundError):
            verb(f"{bucket}/x", "no-such-bucket/x", recursive=True)
    assert stored() == before


@pytest.mark.parametrize("source", ["d", "d/", "d/**", "d/*"])
@pytest.mark.parametrize("key", ["d/../../../out", "d/s/../../../../made/", "d/link/out"])
def test_no_key_leads_out_of_a_download_folder(fs, bucket, store, tmp_path, source, key):
    store("d/a", key)
    folder = tmp_path / "one" / "two" / "three"
    (folder / "d").mkdir(parents=True)
    for link in (folder / "link", folder / "d" / "link"):
        link.symlink_to(tmp_path)
    before = sorted(tmp_path.rglob("*"))
    with pytest.raises(InvalidArgumentError, match="lead out"):
        fs.get(f"{bucket}/{source}", str(folder), recursive=True)
    assert sorted(tmp_path.rglob("*")) == before


def test_keys_that_would_share_a_local_name_are_refused(fs, bucket, store, tmp_path):
    store("d/a/b", "d/a//b")
    with pytest.raises(InvalidArgumentError, match="overwrite each other"):
        fs.get(f"{bucket}/d", tmp_path, recursive=True)


def test_a_tree_goes_down_and_up_with_progress(fs, server, bucket, store, stored, tmp_path):
    store("d/a.json", "d/s/[b]", "d/empty/")
    down, up, single = Callback(), Callback(), Callback()
    server.requests.clear()
    fs.get(f"{bucket}/d", tmp_path / "d", recursive=True, callback=down)
    assert operations(server).count("HeadObject") == 1
    assert (tmp_path / "d" / "empty").is_dir()
    fs.put(tmp_path / "d", f"{bucket}/e", recursive=True, callback=up)
    assert stored()["e/s/[b]"] == "d/s/[b]"
    assert fs.info(f"{bucket}/e/a.json")["ContentType"] == "application/json"
    with open(tmp_path / "file", "wb") as file:
        fs.get_file(f"{bucket}/d/a.json", file, callback=single)
    assert (tmp_path / "file").read_text() == "d/a.json"
    assert [(c.size, c.value) for c in (down, up, single)] == [(2, 2), (2, 2), (8, 8)]
