"""What a path means to the bulk calls: final slashes, patterns, lists and versions."""

import pytest

from s3rdma import InvalidArgumentError

BESIDE_FOLDERS = ("d/a", "d/s", "d/s/b", "d/t/", "d/t/c", "d/u[1]")


@pytest.mark.parametrize(
    ("pattern", "recursive", "gone"),
    [
        ("d/*/", True, {"d/s/b", "d/t/", "d/t/c"}),
        ("d/*/", False, set()),
        ("d/s*/", True, {"d/s/b"}),
        ("d/s*", True, {"d/s", "d/s/b"}),
        ("d/s*", False, {"d/s"}),
        ("d/**/t", False, set()),
        ("d/*/**/", True, {"d/s/b", "d/t/", "d/t/c"}),
        ("d/a/", False, set()),
        ("d/t/", False, {"d/t/"}),
        ("d/u[1]", False, {"d/u[1]"}),
    ],
)
def test_rm_tells_files_from_directories(fs, bucket, store, stored, pattern, recursive, gone):
    store(*BESIDE_FOLDERS)
    fs.rm(f"{bucket}/{pattern}", recursive=recursive)
    assert set(BESIDE_FOLDERS) - set(stored()) == gone


@pytest.mark.parametrize("path", ["d/a/", "d/a*/", "d/u[1]/"])
def test_a_final_slash_never_names_a_file(fs, bucket, store, stored, path):
    store(*BESIDE_FOLDERS)
    before, path, other = stored(), f"{bucket}/{path}", f"{bucket}/d/s"
    for call in (
        lambda: fs.rm(path, recursive=True),
        lambda: fs.mv(path, other),
        lambda: fs.mv(path, other, recursive=True),
        lambda: fs.mv([path], [other]),
        lambda: fs.cp_file(other, path),
        lambda: fs.pipe(path, b"new"),
        lambda: fs.open(path, "wb"),
    ):
        with pytest.raises((FileNotFoundError, IsADirectoryError)):
            call()
    fs.rm_file(path)
    assert stored() == before


@pytest.mark.parametrize(
    ("path", "cause"),
    [("{}/a[1]", "both a name"), ("{}/d[1]", "both a name"), ("{}/d1//", "//"), ("{}*", "bucket")],
)
def test_a_doubtful_path_removes_nothing(fs, bucket, store, stored, path, cause):
    store("a1", "a[1]", "d1/a", "d[1]/a")
    before, path = stored(), path.format(bucket)
    with pytest.raises(InvalidArgumentError, match=cause):
        fs.rm(path, recursive=True)
    with pytest.raises(InvalidArgumentError, match=cause):
        fs.mv(path, f"{bucket}/o/", recursive=True)
    assert stored() == before


def test_removing_a_version_spares_the_current_one(fs, bucket, store, stored):
    store("a", "b[1]", "b1")
    for verb in (fs.rm, fs.rm_file):
        with pytest.raises(FileNotFoundError, match="NoSuchVersion"):
            verb(f"{bucket}/a", version_id="older")
        with pytest.raises(InvalidArgumentError, match="VersionId"):
            verb(f"{bucket}/a", VersionId="older")
    for call in (
        lambda: fs.rm([f"{bucket}/a", f"{bucket}/b1"], version_id="null"),
        lambda: fs.rm(bucket, recursive=True, version_id="null"),
        lambda: fs.mv(f"{bucket}/a", f"{bucket}/c", version_id="null"),
    ):
        with pytest.raises(InvalidArgumentError, match="version_id"):
            call()
    with pytest.raises(FileNotFoundError):
        fs.copy(f"{bucket}/a", f"{bucket}/c", recursive=True, version_id="older")
    fs.rm(f"{bucket}/b[1]", version_id="null")
    assert list(stored()) == ["a", "b1"]


@pytest.mark.parametrize(
    ("pattern", "recursive"),
    [("*", True), ("*/", True), ("**", False), ("*/a", False), ("**/a", False), ("*/*", True)],
)
def test_a_lone_subfolder_keeps_its_name(fs, bucket, store, stored, tmp_path, pattern, recursive):
    store("d/s/a", "o/a")
    fs.get(f"{bucket}/d/{pattern}", tmp_path, recursive=recursive)
    fs.put(f"{tmp_path}/{pattern}", f"{bucket}/p/", recursive=recursive)
    fs.copy(f"{bucket}/d/{pattern}", f"{bucket}/c/", recursive=recursive)
    fs.mv(f"s3rdma://{bucket}/d/{pattern}", f"{bucket}/o/", recursive=recursive)
    assert stored() == {"o/a": "o/a", **dict.fromkeys(["c/s/a", "o/s/a", "p/s/a"], "d/s/a")}


def test_mv_keeps_the_name_of_the_one_folder_that_matches(fs, bucket, store, stored):
    store("d/run1/a", "o/a")
    fs.mv(f"{bucket}/d/run*", f"{bucket}/o/", recursive=True)
    assert stored() == {"o/a": "o/a", "o/run1/a": "d/run1/a"}


def test_put_of_folders_by_pattern_leaves_files_out(fs, bucket, stored, tmp_path):
    (tmp_path / "s").mkdir()
    for name in ("a", "s/b"):
        (tmp_path / name).write_text(name)
    fs.put(f"{tmp_path}/*/", f"{bucket}/o/", recursive=True)
    assert stored() == {"o/s/b": "s/b"}


def test_lists_pair_directories_too(fs, bucket, store, stored, tmp_path):
    store("d[1]/a", "d[1]/s/b", "d1/no", "f")
    before, sources = stored(), [f"{bucket}/d[1]", f"{bucket}/d[1]/a", f"{bucket}/f"]

    def under(top):
        return [f"{top}/d", f"{top}/d/a", f"{top}/in/"]

    fs.get(sources, under(tmp_path), recursive=True)
    fs.put([tmp_path / n for n in ("d", "d/a", "in/f")], under(f"{bucket}/p"), recursive=True)
    fs.copy(sources, under(f"{bucket}/c"), recursive=True)
    fs.copy(sources[:1], [f"{bucket}/top"], recursive=True, maxdepth=1)
    with pytest.raises(FileNotFoundError):
        fs.copy([f"{bucket}/none"], [f"{bucket}/x"], recursive=True)
    fs.copy([f"{bucket}/none"], [f"{bucket}/x"], recursive=True, on_error="ignore")
    fs.mv(sources, under(f"{bucket}/m"), recursive=True)
    tree = {"d/a": "d[1]/a", "d/s/b": "d[1]/s/b", "in/f": "f"}
    copies = {f"{top}/{name}": text for top in "cmp" for name, text in tree.items()}
    assert stored() == {"d1/no": before["d1/no"], "top/a": "d[1]/a", **copies}


def test_no_key_leads_out_of_a_listed_folder(fs, bucket, store, tmp_path):
    store("d/../out")
    with pytest.raises(InvalidArgumentError, match="lead out"):
        fs.get([f"{bucket}/d"], [tmp_path / "d"], recursive=True)
    assert not list(tmp_path.iterdir())


def test_listed_downloads_may_not_share_a_name(fs, bucket, store, tmp_path):
    store("a", "b")
    with pytest.raises(InvalidArgumentError, match="overwrite each other"):
        fs.get([f"{bucket}/a", f"{bucket}/b"], [tmp_path / "x"] * 2)
