"""Renaming a folder against fsspec's `mv`, and `fsck`: `python -m benchmarks.namespace`.

The embedded server runs in another process, in memory. Its store is filled directly, with what
writing the files one at a time would have left, since that would take longer than all the rest.
"""

import argparse
import hashlib
import itertools
import multiprocessing
import tempfile
import time
from contextlib import closing, contextmanager

import s3rdma
from s3rdma import namespace
from s3rdma.fsspec import S3RdmaFileSystem
from s3rdma.namespace import log
from s3rdma.namespace.entries import ROOT, Row, new_id
from s3rdma.server.service import DEFAULT_CREDENTIALS
from s3rdma.server.store.objects import Record
from s3rdma.testing import Server

BUCKET = "bucket"
DATA = bytes(1024)
PEERS = ("s3rdma", "s3fs")


def namespace_objects(count, changes):
    """A folder "tmp" of `count` files, the last `changes` of them written since a snapshot."""
    folder = Row.new()._replace(parent=ROOT.id, name="tmp")
    rows = [
        Row.new(log.new_data(), len(DATA))._replace(parent=folder.id, name=f"part-{number}")
        for number in range(count)
    ]
    yield from ((row.data, DATA) for row in rows)
    snapshot = log.Record(log.Name(0, new_id(), "snapshot"), "", [folder, *rows[changes:]])
    yield snapshot.name, log._encode(snapshot)
    for number, row in enumerate(rows[:changes]):
        for name in (
            log.Name(number, row.id, "pending"),
            log.Name(number + 1, row.id, "committed"),
        ):
            yield name, log._encode(log.Record(name, f"write tmp/{row.name}", [row]))


def serve(pipe, counts, changes):
    """Sends its endpoint, and then how many requests it has had whenever it is asked."""
    server = Server(buckets=[BUCKET])
    objects = itertools.chain(
        ((f"{peer}/tmp/part-{n}", DATA) for peer in PEERS for n in range(counts[0])),
        ((f"{n}/{key}", body) for n in counts for key, body in namespace_objects(n, changes)),
    )
    store, requests = server._service.app.store, itertools.count()
    for key, body in objects:
        with store.new_blob() as data:
            data.write(body)
            etag = f'"{hashlib.md5(body).hexdigest()}"'
            store.put(BUCKET, key, Record(etag, blobs=[data.blob]), data)
    server._service.app.on_request = lambda request: next(requests)
    with server:
        pipe.send(server.endpoint_url)
        while pipe.recv():
            count, requests = next(requests), itertools.count()
            pipe.send(count)


def file_systems(url):
    keys = {"key": DEFAULT_CREDENTIALS.access_key, "secret": DEFAULT_CREDENTIALS.secret_key}
    yield "s3rdma", S3RdmaFileSystem(endpoint_url=url, **keys)
    try:
        from s3fs import S3FileSystem
    except ModuleNotFoundError:
        print("s3fs is not installed, so it is left out.\n")
    else:
        pool = {"max_pool_connections": 16}
        yield "s3fs", S3FileSystem(endpoint_url=url, config_kwargs=pool, **keys)


def measure(pipe, folder, counts, changes):
    url, renames, checks = pipe.recv(), [], []

    @contextmanager
    def timed(table, *labels):
        pipe.send(True)
        pipe.recv()
        wall, cpu = time.perf_counter(), time.process_time()
        yield
        wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
        pipe.send(True)
        table.append((*labels, wall, cpu, pipe.recv()))

    with s3rdma.SyncClient(url, credentials=DEFAULT_CREDENTIALS) as client:
        for count in counts:
            for case, database, repair in [
                (f"Rebuild from a snapshot and {min(count, changes):,} changes", "first", True),
                ("Check, just after a snapshot", "first", False),
                ("Rebuild from a snapshot alone", "second", True),
            ]:
                store = f"sqlite:///{folder}/{database}.db"
                with timed(checks, case, count):
                    report = namespace.fsck(client, BUCKET, str(count), store=store, repair=repair)
                assert (report.ok, report.files, report.database_lost) == (True, count, repair)
        with namespace.open(client, BUCKET, str(counts[0]), store=store) as tree:
            with timed(renames, "The namespace, on SQLite"):
                tree.rename("tmp", "final")
            assert len(tree.listdir("final")) == counts[0]
    for name, fs in file_systems(url):
        fs.info(f"{BUCKET}/{name}/tmp/part-0")  # So that its client is made beforehand.
        with timed(renames, f"fsspec's `mv`, by {name}"):
            if name == "s3fs":  # Given the folder, it fails to copy that, which is no object.
                fs.mv(f"{BUCKET}/{name}/tmp/*", f"{BUCKET}/{name}/final/")
            else:
                fs.mv(f"{BUCKET}/{name}/tmp", f"{BUCKET}/{name}/final", recursive=True)
        assert len(fs.find(f"{BUCKET}/{name}/final")) == counts[0]
    return renames, checks


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--files", type=int, nargs="+", default=[10_000, 100_000])
    parser.add_argument("--changes", type=int, default=10_000, help="since the last snapshot")
    options = parser.parse_args()
    counts, changes = options.files, options.changes
    ours, theirs = multiprocessing.Pipe()
    server = multiprocessing.Process(target=serve, args=(theirs, counts, changes), daemon=True)
    server.start()
    theirs.close()
    with closing(ours), tempfile.TemporaryDirectory() as folder:
        renames, checks = measure(ours, folder, counts, changes)
        ours.send(False)
    server.join()

    print(f"| Renaming {counts[0]:,} files | Seconds | Client CPU seconds | Requests | Ratio |")
    print("| --- | ---: | ---: | ---: | ---: |")
    for name, wall, cpu, requests in renames:
        print(f"| {name} | {wall:.3f} | {cpu:.3f} | {requests:,} | {wall / renames[0][1]:,.0f} |")
    print("\n| fsck | Files | Seconds | Client CPU seconds | Requests |")
    print("| --- | ---: | ---: | ---: | ---: |")
    for case, count, wall, cpu, requests in checks:
        print(f"| {case} | {count:,} | {wall:.1f} | {cpu:.1f} | {requests:,} |")


if __name__ == "__main__":
    main()
