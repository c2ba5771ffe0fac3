"""One set of rules for both back ends."""

import random
from contextlib import closing

import pytest

from s3rdma.server.store import blobs
from s3rdma.server.store.kv import MemoryStore
from s3rdma.server.store.objects import ObjectStore, Record
from s3rdma.server.store.sqlite import SqliteStore


@pytest.fixture(params=["memory", "sqlite"])
def kv(request, tmp_path):
    with closing(MemoryStore() if request.param == "memory" else SqliteStore(tmp_path)) as store:
        yield store


@pytest.fixture
def store(kv, monkeypatch):
    monkeypatch.setattr(blobs, "CHUNK_BYTES", 4)
    store = ObjectStore(kv)
    store.create_bucket("bucket")
    return store


def put(store, key, *pieces):
    with store.new_blob() as data:
        for piece in pieces:
            data.write(piece)
        record = Record(blobs=[data.blob])
        store.put("bucket", key, record, data)
    return record


def kinds(kv):
    return {key.partition(b"/")[0].decode() for key, _ in kv.scan(b"")}


def test_it_behaves_as_a_sorted_dictionary(kv):
    dice, model = random.Random(1), {}

    def key():
        return "".join(dice.choices("ab/\0%_é🙂", k=dice.randint(0, 3))).encode()

    for _ in range(300):
        changes = {key(): dice.choice([None, b"", dice.randbytes(3)]) for _ in range(3)}
        kv.write(changes)
        model = {name: value for name, value in (model | changes).items() if value is not None}
        prefix, start = key(), key()
        assert kv.get(prefix) == model.get(prefix)
        expected = [e for e in sorted(model.items()) if e[0].startswith(prefix) and e[0] >= start]
        assert list(kv.scan(prefix, start)) == expected


def test_every_range_across_chunks(store):
    record = put(store, "k", b"0123", b"45", b"6789abcde")
    for start in range(15):
        for stop in range(start, 16):
            assert b"".join(store.read(record, start, stop)) == b"0123456789abcde"[start:stop]


def test_a_read_under_way_outlives_an_overwrite_and_a_delete(store):
    record = put(store, "k", b"old old old")
    begun, waiting = store.read(record, 0, 11), store.read(record, 0, 11)
    first = next(begun)
    put(store, "k", b"new new new")
    store.delete("bucket", "k")
    assert first + b"".join(begun) == b"".join(waiting) == b"old old old"


def test_nothing_is_left_behind(store, kv):
    put(store, "k", b"overwritten")
    with store.new_blob() as never_committed:
        never_committed.write(b"dropped half way")
    for ending in ("complete", "abort", "delete the bucket"):
        upload_id = store.create_upload("bucket", "k", Record())
        for number in (1, 1, 2):
            with store.new_blob() as data:
                data.write(b"part data")
                part = Record(blobs=[data.blob])
                store.put_part(upload_id, number, part, data)
        if ending == "complete":
            store.complete_upload("bucket", "k", upload_id, part)
            assert b"".join(store.read(store.find("bucket", "k"), 0, 9)) == b"part data"
            store.delete("bucket", "k")
        elif ending == "abort":
            store.abort_upload("bucket", "k", upload_id)
        else:
            store.delete_bucket("bucket")
        assert kinds(kv) <= {"bucket"}
    assert kinds(kv) == set()


def test_a_start_sweeps_up_after_a_crash(store, kv):
    record = put(store, "k", b"kept whole")
    before = list(kv.scan(b""))
    store.new_blob().write(b"never given an owner")
    assert "unowned" in kinds(kv)
    assert b"".join(ObjectStore(kv).read(record, 0, 10)) == b"kept whole"
    assert list(kv.scan(b"")) == before
