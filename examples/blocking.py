"""The same verbs with no `await`, from threads and from other processes."""

import hashlib
import os
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from multiprocessing import get_context

import s3rdma

PREFIX = "examples/shards/"


def store(client: s3rdma.SyncClient, bucket: str, number: int) -> None:
    client.put(bucket, f"{PREFIX}{number}", bytes([number]) * 2_000_000)


def digest(client: s3rdma.SyncClient, bucket: str, key: str) -> str:
    checksum = hashlib.sha256()
    with client.stream(bucket, key) as chunks:
        for chunk in chunks:
            checksum.update(chunk)
    return checksum.hexdigest()


def main(bucket: str) -> None:
    with s3rdma.SyncClient() as client:
        # Threads share the client, with its connections and its limits.
        with ThreadPoolExecutor() as threads:
            list(threads.map(partial(store, client, bucket), range(4)))
        print("stored", client.stats.describe_path())

        # A process gets a copy, with connections of its own.
        keys = [entry.key for entry in client.list(bucket, PREFIX)]
        with ProcessPoolExecutor(2, get_context("spawn")) as processes:
            digests = processes.map(partial(digest, client, bucket), keys)
            for key, value in zip(keys, digests, strict=True):
                print(value, key)

        client.delete_many(bucket, keys)


if __name__ == "__main__":
    main(os.environ["BUCKET"])
