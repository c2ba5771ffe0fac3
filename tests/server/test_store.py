"""One set of rules for every back end. `make test-stores` runs them on Valkey."""

import functools
import itertools
import os
import random
from contextlib import closing, suppress

import pytest
from valkey import Valkey

from s3rdma.server.conditions import check_write
from s3rdma.server.errors import S3Error
from s3rdma.server.store import blobs
from s3rdma.server.store.kv import Conflict, Guard, MemoryStore
from s3rdma.server.store.objects import ObjectStore, Record
from s3rdma.server.store.sqlite import SqliteStore
from s3rdma.server.store.valkey import ValkeyStore

VALKEY = os.environ.get("S3RDMA_TEST_VALKEY")


@pytest.fixture(params=["valkey"] if VALKEY else ["memory", "sqlite"])
def kv(request, tmp_path):
    if VALKEY:
        with Valkey.from_url(VALKEY) as valkey:
            valkey.flushdb()
    makers = {
        "memory": MemoryStore,
        "sqlite": lambda: SqliteStore(tmp_path),
        "valkey": lambda: ValkeyStore(VALKEY),
    }
    with closing(makers[request.param]()) as store:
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


def test_a_start_sweeps_up_after_a_crash(store, kv, monkeypatch):
    monkeypatch.setattr(blobs, "_ABANDONED_SECONDS", -1)
    record = put(store, "k", b"kept whole")
    before = list(kv.scan(b""))
    store.new_blob().write(b"never given an owner")
    assert "unowned" in kinds(kv)
    assert b"".join(ObjectStore(kv).read(record, 0, 10)) == b"kept whole"
    assert list(kv.scan(b"")) == before


def test_a_guarded_write_is_made_only_if_all_of_its_guard_holds(kv):
    kv.write({b"a/1": b"", b"a/2": b"x", b"b": b"x"})
    for values, counts in [
        ({b"a/1": None}, {}),
        ({b"a/3": b""}, {}),
        ({b"a/1": b"", b"a/2": b"y"}, {}),
        ({b"b": b"x"}, {b"a/": 1}),
    ]:
        with pytest.raises(Conflict):
            kv.write_if(Guard(values, counts), {b"b": None})
    assert kv.get(b"b") == b"x"
    kv.write_if(Guard({b"a/1": b"", b"a/3": None}, {b"a/": 2, b"c": 0}), {b"b": None})
    assert kv.get(b"b") is None


def test_a_start_spares_another_servers_upload_unless_it_has_stalled(store, kv, monkeypatch):
    monkeypatch.setattr(kv, "is_shared", True)
    with store.new_blob() as data:
        data.write(b"half, ")
        ObjectStore(kv)
        data.write(b"and the rest")
        store.put("bucket", "k", Record(blobs=[data.blob]), data)
    monkeypatch.setattr(blobs, "_ABANDONED_SECONDS", -1)
    with store.new_blob() as data:
        data.write(b"stalled")
        ObjectStore(kv)
        with pytest.raises(S3Error, match="swept away"):
            store.put("bucket", "k", Record(blobs=[data.blob]), data)
    assert held(store, kv) == (b"half, and the rest", None)


def test_a_commit_whose_reply_is_lost_keeps_its_data(store, kv, monkeypatch):
    def unanswered(guard, changes):
        monkeypatch.setattr(kv, "write_if", write_if)
        write_if(guard, changes)
        raise TimeoutError

    with pytest.raises(TimeoutError), store.new_blob() as data:  # noqa: PT012
        data.write(b"all of it")
        write_if = kv.write_if
        monkeypatch.setattr(kv, "write_if", unanswered)
        store.put("bucket", "k", Record(blobs=[data.blob]), data)
    assert held(store, kv) == (b"all of it", None)


def held(store, kv):
    """The object's data and the upload's parts. Every chunk must belong to one of them."""

    def data(record):
        return b"".join(store.read(record, 0, record.size))

    tables = {kind: dict(kv.scan(kind)) for kind in (b"object/", b"upload/", b"part/", b"bucket/")}
    objects, uploads, parts, buckets = ([*map(Record.decode, t.values())] for t in tables.values())
    owned = blobs.deletions(blob for record in objects + parts for blob in record.blobs)
    assert {key for key, _ in kv.scan(b"chunk/")} == set(owned)
    assert "unowned" not in kinds(kv)
    assert buckets or not (objects or uploads)
    assert uploads or not parts
    return data(objects[0]) if objects else None, [*map(data, parts)] if uploads else None


def requests(store, upload_id):
    """What the handlers do, each with a view of its own."""

    def view(**conditions):
        return store.for_request(lambda current: check_write(conditions, current))

    def write(content, **conditions):
        ours = view(**conditions)
        with ours.new_blob() as data:
            data.write(content)
            check_write(conditions, ours.find("bucket", "k"))
            ours.put("bucket", "k", Record(blobs=[data.blob]), data)

    def part(number):
        ours = view()
        with ours.new_blob() as data:
            data.write(b"part %d again" % number)
            ours.upload("bucket", "k", upload_id)
            ours.put_part(upload_id, number, Record(blobs=[data.blob]), data)

    def complete():
        ours = view()
        ours.upload("bucket", "k", upload_id)
        chosen = [blob for n, part in ours.parts(upload_id) if n == 1 for blob in part.blobs]
        if not chosen:
            raise S3Error("InvalidPart", "")
        ours.complete_upload("bucket", "k", upload_id, Record(blobs=chosen))

    def tag():
        ours = view()
        if record := ours.find("bucket", "k"):
            record.tags = {"a": "b"}
            ours.update("bucket", "k", record)

    return {
        "put": lambda: write(b"overwritten"),
        "create": lambda: write(b"created", **{"if-none-match": "*"}),
        "tag": tag,
        "delete": lambda: view().delete("bucket", "k"),
        "resend a part": lambda: part(1),
        "add a part": lambda: part(2),
        "complete": complete,
        "abort": lambda: view().abort_upload("bucket", "k", upload_id),
        "delete the bucket": lambda: view().delete_bucket("bucket"),
    }


@pytest.mark.parametrize("exists", [False, True])
def test_two_servers_requests_end_as_if_one_came_first(store, kv, monkeypatch, exists):
    """For every pair of requests, the second runs whole just before each write of the first."""
    upload_id = store.create_upload("bucket", "k", Record())
    with store.new_blob() as data:
        data.write(b"part 1")
        store.put_part(upload_id, 1, Record(blobs=[data.blob]), data)
    if exists:
        put(store, "k", b"the old one")
    start, calls, write_if = dict(kv.scan(b"")), requests(store, upload_id), kv.write_if

    def succeeds(name):
        with suppress(S3Error):
            calls[name]()
            return True
        return False

    def restart():
        kv.write(dict.fromkeys(key for key, _ in kv.scan(b"")) | start)

    @functools.cache
    def in_turn(*names):
        restart()
        return [succeeds(name) for name in names], held(store, kv)

    def overlapped(first, second, step):
        writes, outcomes = itertools.count(), []

        def interrupted(guard, changes):
            if next(writes) == step:
                outcomes.append(succeeds(second))
            write_if(guard, changes)

        restart()
        monkeypatch.setattr(kv, "write_if", interrupted)
        outcomes.append(succeeds(first))
        monkeypatch.setattr(kv, "write_if", write_if)
        return outcomes, held(store, kv)

    for first, second in itertools.product(calls, repeat=2):
        allowed = [in_turn(second, first)]
        outcomes, state = in_turn(first, second)
        allowed.append((outcomes[::-1], state))
        if (first, second) == ("complete", "resend a part"):  # It is told to try again.
            allowed.append(([True, False], in_turn(second)[1]))
        for step in itertools.count():
            outcomes, state = overlapped(first, second, step)
            if len(outcomes) == 1:
                break
            assert (outcomes, state) in allowed, (first, second, step)
