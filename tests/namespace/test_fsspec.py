import pickle
import posixpath
import secrets

import fsspec
import pytest
from fsspec.tests import abstract

import s3rdma
from s3rdma.namespace.fsspec import NamespaceFileSystem


@pytest.fixture(scope="module")
def systems():
    """One serves the module. It is made inside a test, where the environment is isolated."""
    made = []
    yield made
    for fs in made:
        fs.close()


@pytest.fixture(name="fs")
def shared_fs(systems, server, new_store):
    if not systems:
        options = {"store": new_store(), "endpoint_url": server.endpoint_url}
        systems.append(NamespaceFileSystem("bucket", "fsspec", **options))
    return systems[0]


@pytest.fixture
def top(fs):
    path = f"/{secrets.token_hex(4)}"
    fs.pipe({f"{path}/{name}": name.encode() for name in ("a", "[a]", "tmp/1", "tmp/d/2")})
    return path


class Fixtures(abstract.AbstractFixtures):
    @pytest.fixture
    def fs(self, fs):
        return fs

    @pytest.fixture
    def fs_path(self):
        return f"/{secrets.token_hex(4)}"

    @pytest.fixture
    def fs_join(self):
        return posixpath.join

    @pytest.fixture
    def fs_glob_edge_cases_files(self, fs):
        """Eighty tests only read these, so they are written once."""
        if not fs.exists("/globs"):
            self._glob_edge_cases_files(fs, posixpath.join, "/globs")
        return "/globs/source"


class TestCopy(abstract.AbstractCopyTests, Fixtures):
    pass


class TestGet(abstract.AbstractGetTests, Fixtures):
    pass


class TestPut(abstract.AbstractPutTests, Fixtures):
    pass


class TestPipe(abstract.AbstractPipeTests, Fixtures):
    pass


class TestOpen(abstract.AbstractOpenTests, Fixtures):
    pass


def names(fs, top):
    return [path.removeprefix(f"{top}/") for path in fs.find(top)]


def test_mv_renames_and_copies_nothing(fs, top, server):
    server.requests.clear()
    fs.mv(f"{top}/tmp", f"{top}/final", recursive=True)
    fs.mv(f"{top}/final", f"{top}/final/")
    fs.mv(f"{top}/[a]", f"{top}/final")
    assert names(fs, top) == ["a", "final/1", "final/[a]", "final/d/2"]
    fs.mv(f"{top}/final/[1d]", f"{top}/some")
    fs.mv(f"{top}/final/", f"{top}/some")
    fs.mv([f"{top}/a"], [f"{top}/some/1"])
    assert names(fs, top) == ["some/1", "some/[a]", "some/d/2"]
    assert all("/log/" in r.key or r.operation == "DeleteObjects" for r in server.requests)
    with pytest.raises(FileExistsError):
        fs.rename(f"{top}/some", f"{top}/final")
    fs.pipe(f"{top}/1", b"")
    with pytest.raises(s3rdma.InvalidArgumentError, match="overwrite each other"):
        fs.mv([f"{top}/1", f"{top}/some/1"], f"{top}/final")


def test_rm(fs, top):
    fs.rm(f"{top}/[a]")
    for call in (fs.rm, fs.rmdir):
        with pytest.raises(OSError, match="not empty"):
            call(f"{top}/tmp")
    with pytest.raises(NotADirectoryError):
        fs.rmdir(f"{top}/a")
    fs.rm(f"{top}/t*", recursive=True)
    assert fs.ls(top, detail=False) == [f"{top}/a"]
    with pytest.raises(FileNotFoundError):
        fs.rm(f"{top}/t*")


def test_files(fs, top, tmp_path):
    fsspec.register_implementation("s3rdma-ns", NamespaceFileSystem, clobber=True)
    options = {"bucket": "bucket", "prefix": "fsspec", **fs.storage_options}
    with fsspec.open(f"s3rdma-ns:/{top}/f.gz", "wt", compression="infer", **options) as file:
        file.write("text")
    fsspec.filesystem("s3rdma-ns", **options).close()
    with pickle.loads(pickle.dumps(fs)).open(f"{top}/f.gz", "rt", compression="gzip") as file:
        assert file.read() == "text"
    ranges = [(1, 3), (-2, None), (None, -4), (9, None), (3, 1)]
    assert [fs.cat_file(f"{top}/tmp/1", *r) for r in ranges] == [b"mp", b"/1", b"t", b"", b""]

    with pytest.raises(KeyError), fs.open(f"{top}/a", "w") as file:  # noqa: PT012
        file.write("half")
        raise KeyError
    with fs.transaction:
        (tmp_path / "later").touch()
        fs.put_file(tmp_path / "later", f"{top}/later")
        assert not fs.exists(f"{top}/later")
    assert fs.cat([f"{top}/a", f"{top}/later"]) == {f"{top}/a": b"a", f"{top}/later": b""}
    with pytest.raises(s3rdma.InvalidArgumentError, match="mode"):
        fs.open(f"{top}/a", "ab")


def test_no_source_is_overwritten_or_removed_by_mistake(fs, top):
    before = fs.cat(top, recursive=True, on_error="omit")
    for call in (fs.mv, fs.copy):
        with pytest.raises(s3rdma.InvalidArgumentError, match="both a source and a target"):
            call([f"{top}/a", f"{top}/tmp/1"], [f"{top}/tmp/1", f"{top}/c"])
    with pytest.raises(s3rdma.InvalidArgumentError, match="name were missing"):
        fs.rm(f"{top}//", recursive=True)
    assert fs.cat(top, recursive=True, on_error="omit") == before


def test_copies_take_names_as_they_are_and_follow_links(fs, top, tmp_path):
    fs.copy(f"{top}/[a]", f"{top}/out")
    assert fs.cat(f"{top}/out") == b"[a]"
    (tmp_path / "real").mkdir()
    fs.get(f"{top}/[a]", str(tmp_path / "real" / "b[1]"))
    fs.put(str(tmp_path / "real" / "b[1]"), f"{top}/back")
    assert fs.cat(f"{top}/back") == b"[a]"
    (tmp_path / "link").symlink_to("real")
    fs.put(str(tmp_path), f"{top}/tree", recursive=True)
    assert fs.find(f"{top}/tree") == [f"{top}/tree/link/b[1]", f"{top}/tree/real/b[1]"]
    fs.get("/", str(tmp_path / "all"), recursive=True)
    assert (tmp_path / f"all{top}/tmp/d/2").read_bytes() == b"tmp/d/2"


def test_a_walk_does_not_take_a_failure_for_an_empty_folder(fs, top, monkeypatch):
    def fail(path):
        raise ConnectionError("the database is down")

    assert list(fs.walk(f"{top}/missing")) == []
    monkeypatch.setattr(fs._tree, "listdir", fail)
    with pytest.raises(ConnectionError):
        list(fs.walk(top))
