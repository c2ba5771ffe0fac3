import pytest

from s3rdma import PreconditionError
from s3rdma.fsspec import S3RdmaFileSystem
from tests.support.data import operations

TREE = ("d/train-1", "d/test-1", "d/s/a.txt", "d/s/t/b", "d/g", "d/g/x", "d/m/", "top")


@pytest.fixture
def cached(options):
    return S3RdmaFileSystem(**options, use_listings_cache=True, skip_instance_cache=True)


def view(fs, bucket):
    paths = [f"{bucket}/{name}" for name in (*TREE, "d", "d/g/", "d/s", "d/s/t", "d/n", "d/n/e/w")]
    facts = [[verb(path) for verb in (fs.exists, fs.isfile, fs.isdir)] for path in paths]
    sizes = [(fs.info(path)["type"], fs.size(path)) for path in paths if fs.exists(path)]
    return facts, sizes, list(fs.walk(bucket, detail=True)), fs.glob(f"{bucket}/d/*")


def test_a_listing_answers_for_its_entries(cached, server, bucket, store):
    store(*(f"d/{number}" for number in range(20)))
    server.requests.clear()
    names = cached.ls(f"{bucket}/d")
    cached.ls(f"{bucket}/d", detail=True)[0]["size"] = -1
    assert [cached.isfile(name) and cached.size(name) for name in names] == [
        len(name) - len(bucket) - 1 for name in names
    ]
    assert not cached.exists(f"{bucket}/d/none")
    assert len(server.requests) == 1


@pytest.mark.parametrize(
    "look",
    [
        lambda fs, top: fs.glob(f"{top}/d/train-*"),
        lambda fs, top: fs.glob(f"{top}/**/*.txt"),
        lambda fs, top: fs.find(top, maxdepth=2),
        lambda fs, top: fs.find(f"{top}/d", prefix="s"),
        lambda fs, top: fs.ls(f"{top}/d/train-1"),
    ],
)
def test_part_of_a_listing_is_never_kept_as_the_whole(cached, fs, bucket, store, look):
    store(*TREE)
    assert look(cached, bucket) == look(fs, bucket)
    assert view(cached, bucket) == view(fs, bucket)


WRITES = {
    "pipe": lambda fs, top: fs.pipe(f"{top}/d/n/e/w", b"new"),
    "open": lambda fs, top: fs.write_text(f"{top}/d/train-1", "of another size"),
    "put": lambda fs, top: fs.put(__file__, f"{top}/d/n/e/w"),
    "touch": lambda fs, top: fs.touch(f"{top}/d/n/"),
    "copy": lambda fs, top: fs.copy(f"{top}/d/s", f"{top}/d/n", recursive=True),
    "merge": lambda fs, top: fs.merge(f"{top}/d/n", [f"{top}/top"]),
    "mv": lambda fs, top: fs.mv(f"{top}/d/s", f"{top}/d/n", recursive=True),
    "rm": lambda fs, top: fs.rm(f"{top}/d/s", recursive=True),
    "rm_file": lambda fs, top: fs.rm_file(f"{top}/d/s/t/b"),
    "rmdir": lambda fs, top: fs.rmdir(f"{top}/d/m"),
    "call_s3": lambda fs, top: fs.call_s3("delete_object", Bucket=top, Key="top"),
}


@pytest.mark.parametrize("how", WRITES)
def test_a_write_by_any_instance_keeps_it_true(cached, fs, bucket, store, how):
    store(*TREE)
    before = cached.find(bucket, withdirs=True, detail=True)
    WRITES[how](fs, bucket)
    assert fs.find(bucket, withdirs=True, detail=True) != before
    assert view(cached, bucket) == view(fs, bucket)


def test_a_listing_that_a_write_overtakes_is_not_kept(intercepted, fs, bucket):
    cached = intercepted(lambda _: fs.pipe(f"{bucket}/a", b""), use_listings_cache=True)
    cached.ls(bucket)
    assert not cached.dircache


def test_only_looking_goes_by_the_cache(cached, client, bucket, store, stored):
    store("d/old", "e/old")
    cached.find(bucket)
    store("d/new", "e/new")
    client.put(bucket, "d/old", b"replaced")
    assert not cached.exists(f"{bucket}/d/new")
    assert [cached.cat(f"{bucket}/d/{n}") for n in ("new", "old")] == [b"d/new", b"replaced"]
    cached.mv(f"{bucket}/d/*", f"{bucket}/f/")
    cached.rm(f"{bucket}/e/*")
    assert stored() == {"f/new": "d/new", "f/old": "replaced"}


def test_ways_to_look_again(cached, options, server, bucket, store):
    store("d/a")
    expiring = S3RdmaFileSystem(**options, use_listings_cache=True, listings_expiry_time=1e-9)
    for fs, again in (
        (cached, lambda: cached.invalidate_cache(bucket)),
        (cached, cached.invalidate_cache),
        (cached, lambda: cached.ls(f"{bucket}/d", refresh=True)),
        (cached, lambda: cached.info(f"{bucket}/d/a", refresh=True)),
        (expiring, tuple),
    ):
        fs.ls(f"{bucket}/d")
        server.requests.clear()
        again()
        fs.ls(f"{bucket}/d")
        assert operations(server).count("ListObjects") == 1


def test_open_takes_the_listed_version_and_never_another(cached, client, bucket, store):
    store("d/a")
    cached.ls(f"{bucket}/d")
    before = cached.stats.requests
    with cached.open(f"{bucket}/d/a") as file:
        assert (file.read(), cached.stats.requests - before) == (b"d/a", 1)
    client.put(bucket, "d/a", b"new")
    with pytest.raises(PreconditionError), cached.open(f"{bucket}/d/a") as file:
        file.read()
    with cached.open(f"{bucket}/d/a") as file:
        assert file.read() == b"new"
