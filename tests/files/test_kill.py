"""SIGKILL, at random points in a segmented writer's life."""

import asyncio
import multiprocessing
import random
import signal

import pytest

import s3rdma
from s3rdma import files
from tests.support.data import KIB, MIB, noise

DATA = noise(8 * MIB)


def write_for_ever(server, bucket, seed):
    """Writes, truncates, appends and starts anew, but always with a prefix of DATA."""
    chance = random.Random(seed)
    client = s3rdma.SyncClient(server.endpoint_url, credentials=server.credentials, rdma="shm")
    while True:
        for mode in ("wb", "ab"):
            with files.open(client, bucket, f"f{seed}", mode, segmented=True) as file:
                for _ in range(15):
                    size = chance.choice([1, 100, 100, 5 * KIB, 5 * KIB, 40 * KIB, MIB])
                    file.write(DATA[file.tell() : file.tell() + size])
                    if chance.random() < 0.8:
                        file.finalize_segment()
                    if chance.random() < 0.08:
                        file.truncate(chance.randint(file.tell() // 2, file.tell()))


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
async def test_what_remains_is_a_prefix(store, server):
    chance, sizes = random.Random(0), set()
    for seed in range(10):
        server.requests.clear()
        requests_before_the_kill = chance.randrange(5, 70)
        writer = multiprocessing.get_context("fork").Process(
            target=write_for_ever, args=(server, store.bucket, seed)
        )
        writer.start()
        try:
            while len(server.requests) < requests_before_the_kill and writer.is_alive():
                await asyncio.sleep(0.001)
            await asyncio.sleep(chance.random() / 500)
        finally:
            writer.kill()
            writer.join()
        assert writer.exitcode == -signal.SIGKILL
        remains = await read_once_settled(store, f"f{seed}")
        assert DATA.startswith(remains)
        sizes.add(len(remains))
    assert len(sizes) > 3
    for upload in await store.uploads():  # A probe for RDMA that was cut short.
        await store.client.abort_multipart_upload(upload)


async def read_once_settled(store, key):
    """The server may still be acting on the writer's last request."""
    for _ in range(3):
        try:
            return await store.read(key)
        except (s3rdma.PreconditionError, FileNotFoundError):
            if not any(name.partition(".")[0] == key for name in await store.sizes()):
                return b""
    pytest.fail("the file has objects, but cannot be read")
