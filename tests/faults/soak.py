"""A long run of the model, which then reports what is left over. It fails if anything is."""

import argparse
import asyncio
import gc
import mmap
import os
import sys
import tempfile
from collections import Counter
from pathlib import Path

import httpx

from s3rdma.http import DirectTransport
from s3rdma.server.service import DEFAULT_CREDENTIALS
from s3rdma.testing import Server
from tests.faults.injector import Injector, until
from tests.faults.model import Model
from tests.faults.rig import Rig, assert_all_given_back, open_descriptors

TRANSPORTS = {"direct": DirectTransport, "httpx": httpx.AsyncHTTPTransport}
ROUNDS = 10


def resident_mebibytes():
    return int(Path("/proc/self/statm").read_text().split()[1]) * mmap.PAGESIZE >> 20


def counts(counter):
    return ", ".join(f"{count:,} {name}" for name, count in counter.most_common()) or "none"


async def soak(rig, options, folder):
    async with rig.server.client() as client:
        await client.list_buckets()  # By now the server's thread has opened its event loop.
    before = Counter(open_descriptors())
    print(f"seed {options.seed}, {options.transport} transport; the server shares this process")
    print("operations  descriptors  resident MiB")
    async with rig.witness, Model(rig, options.seed, folder) as model:
        for index in range(ROUNDS):
            start, stop = (options.operations * n // ROUNDS for n in (index, index + 1))
            await model.run(range(start, stop))
            rig.server.requests.clear()
            print(
                f"{stop:10,}  {len(open_descriptors()):11}  {resident_mebibytes():12}", flush=True
            )
        await model.client.aclose()
        left_open, untold = await model.sweep_uploads()
    assert_all_given_back(model.client)
    await until(lambda: not rig.faults.busy)
    await asyncio.sleep(1)  # For the server to close its ends.
    gc.collect()
    after, files = Counter(open_descriptors()), len(list(folder.iterdir()))

    print(f"outcomes: {counts(model.outcomes)}")
    print(f"faults: {counts(model.chaos.injected)}")
    stats = model.client.stats
    print(f"moved: {stats.rdma_bytes >> 20:,} MiB by shm, {stats.http_bytes >> 20:,} MiB by HTTP")
    print(f"descriptors: {after.total()} after closing; left open: {counts(after - before)}")
    print(f"resident memory: {resident_mebibytes()} MiB after closing")
    print(f"temporary files: {files}")
    print(f"open uploads: {left_open}, and {untold} empty ones whose id never reached the client")
    return after <= before and not files and not left_open


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--operations", type=int, default=10_000)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--transport", choices=TRANSPORTS, default="direct")
    options = parser.parse_args()
    os.environ.update(AWS_EC2_METADATA_DISABLED="true", no_proxy="*")
    faults = Injector(DEFAULT_CREDENTIALS)
    with (
        Server(buckets=["bucket"], middleware=faults) as server,
        tempfile.TemporaryDirectory() as folder,
    ):
        rig = Rig(server, faults, TRANSPORTS[options.transport])
        return 0 if asyncio.run(soak(rig, options, Path(folder))) else 1


if __name__ == "__main__":
    sys.exit(main())
