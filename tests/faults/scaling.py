"""Shows that time and memory grow in line with the job, as ratios for ten times the work.

The embedded server runs in a second process. Both sides allow parts of 4 KiB here, so that what
is measured is the cost of a part, and not that of copying 50 GiB.
"""

import asyncio
import multiprocessing
import os
import time
import tracemalloc

from s3rdma import Client
from s3rdma.config import options as _options
from s3rdma.server.handlers import multipart
from s3rdma.server.service import DEFAULT_CREDENTIALS
from s3rdma.server.store.objects import Record
from s3rdma.testing import Server
from s3rdma.transfer.upload import sizes

KEY_COUNTS, PART_COUNTS, PART_SIZE, REPEATS = (10_000, 100_000), (1_000, 10_000), 4096, 3
DATA = memoryview(os.urandom(PART_COUNTS[-1] * PART_SIZE))


def serve(pipe):
    """Sends its endpoint, and then its CPU time whenever it is asked."""
    multipart.MIN_PART_SIZE = PART_SIZE
    server = Server(buckets=["bucket"])
    store = server._service.app.store
    for count in KEY_COUNTS:
        for number in range(count):
            with store.new_blob() as data:
                store.put("bucket", f"{count}/{number:06}", Record('"0"', blobs=[data.blob]), data)
    with server:
        pipe.send(server.endpoint_url)
        while pipe.recv():
            server.requests.clear()
            pipe.send(time.process_time())


async def list_keys(client, count):
    listed = 0
    async for _ in client.list("bucket", f"{count}/"):
        listed += 1
    assert listed == count


async def put_parts(client, count):
    result = await client.put("bucket", "parts", DATA[: count * PART_SIZE])
    assert result.etag.endswith(f'-{count}"')
    assert result.path == "shm"


async def gather_calls(client, count):
    key = f"{KEY_COUNTS[0]}/000000"
    await asyncio.gather(*(client.head("bucket", key) for _ in range(count)))


JOBS = [
    ("keys", list_keys, KEY_COUNTS),
    ("parts", put_parts, PART_COUNTS),
    ("calls", gather_calls, (1_000, 10_000)),
]


async def measure(job, client, count, pipe):
    """The client's and the server's least CPU seconds, and the client's peak of Python memory."""

    def clocks():
        pipe.send(True)
        return time.process_time(), pipe.recv()

    spent = []
    for _ in range(REPEATS):
        before = clocks()
        await job(client, count)
        spent.append([now - then for then, now in zip(before, clocks(), strict=True)])
    tracemalloc.start()
    await job(client, count)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return *map(min, zip(*spent, strict=True)), peak / (1 << 20)


async def compare(endpoint_url, pipe):
    _options.MIN_PART_SIZE = PART_SIZE
    sizes.part_size_for = lambda size, least: least  # It would round up to a whole MiB.
    options = {"rdma": "shm", "rdma_threshold": 1, "part_size": PART_SIZE}
    print(f"{'':16}{'client CPU s':>14}{'server CPU s':>14}{'client MiB':>14}")
    async with Client(endpoint_url, credentials=DEFAULT_CREDENTIALS, **options) as client:
        for name, job, counts in JOBS:
            small, large = [await measure(job, client, count, pipe) for count in counts]
            ratios = [more / less for less, more in zip(small, large, strict=True)]
            labels = [*(f"{count:,} {name}" for count in counts), "ratio"]
            for label, row in zip(labels, (small, large, ratios), strict=True):
                print(f"{label:>16}" + "".join(f"{figure:14.2f}" for figure in row), flush=True)


def main():
    os.environ.update(AWS_EC2_METADATA_DISABLED="true", no_proxy="*")
    ours, theirs = multiprocessing.Pipe()
    server = multiprocessing.Process(target=serve, args=[theirs], daemon=True)
    server.start()
    theirs.close()
    asyncio.run(compare(ours.recv(), ours))
    ours.send(False)
    server.join()


if __name__ == "__main__":
    main()
