"""A long run of the model, which then reports what is left over. It fails if anything is."""

import argparse
import asyncio
import gc
import logging
import mmap
import os
import sys
import tempfile
from collections import Counter
from pathlib import Path

import httpx

from s3rdma.http import DirectTransport
from tests.faults.injector import until
from tests.faults.model import Model
from tests.faults.restartable import restartable_rig
from tests.faults.rig import assert_all_given_back, open_descriptors

TRANSPORTS = {"direct": DirectTransport, "httpx": httpx.AsyncHTTPTransport}
ROUNDS = 10


def resident_mebibytes():
    return int(Path("/proc/self/statm").read_text().split()[1]) * mmap.PAGESIZE >> 20


def counts(counter):
    return ", ".join(f"{count:,} {name}" for name, count in counter.most_common()) or "none"


def print_faults(model):
    """A call that met several kinds is counted under each."""
    print("\n| Fault | Times | Calls | Returned | IntegrityError | Other error | Cancelled |")
    print("| --- | --: | --: | --: | --: | --: | --: |")
    for name, times in sorted(model.chaos.injected.items()):
        calls = model.by_fault[name]
        returned, caught, cancelled = calls["returned"], calls["IntegrityError"], calls["cancelled"]
        other = calls.total() - returned - caught - cancelled
        figures = times, calls.total(), returned, caught, other, cancelled
        print(f"| {name} |", *(f"{figure:,} |" for figure in figures))
    print()


def count_descriptors():
    """A restarted server has new sockets, so those are only counted. SQLite has its own pool."""
    targets = (target for target in open_descriptors() if ".sqlite" not in target)
    return Counter("socket" if target.startswith("socket:") else target for target in targets)


async def soak(rig, options, folder):
    async with rig.server.client() as client:
        await client.list_buckets()  # By now the server's thread has opened its event loop.
    await asyncio.sleep(1)  # For the server to close its end.
    before = count_descriptors()
    print(f"seed {options.seed}, {options.transport} transport; the server shares this process")
    print("operations  descriptors  resident MiB")
    async with rig.witness, Model(rig, options.seed, folder) as model:
        for index in range(ROUNDS):
            start, stop = (options.operations * n // ROUNDS for n in (index, index + 1))
            await model.run(range(start, stop))
            print(
                f"{stop:10,}  {len(open_descriptors()):11}  {resident_mebibytes():12}", flush=True
            )
        for client in model.clients:
            await client.aclose()
        left_open, untold = await model.sweep_uploads()
    for client in model.clients:
        assert_all_given_back(client)
    await until(lambda: not rig.faults.busy)
    await asyncio.sleep(1)  # For the server to close its ends.
    gc.collect()
    after, files = count_descriptors(), len(model.files_left())

    print_faults(model)
    print(f"outcomes: {counts(model.outcomes)}")
    by_shm = sum(client.stats.rdma_bytes for client in model.clients)
    by_http = sum(client.stats.http_bytes for client in model.clients)
    print(f"moved: {by_shm >> 20:,} MiB by shm, {by_http >> 20:,} MiB by HTTP")
    for name, size in sorted(model.kept.items()):
        print(f"not moved again by a {name}: {size >> 20:,} MiB")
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
    logging.getLogger("uvicorn.error").disabled = True  # It reports each request that is cut off.
    with (
        tempfile.TemporaryDirectory() as folder,
        restartable_rig(Path(folder), TRANSPORTS[options.transport]) as rig,
    ):
        return 0 if asyncio.run(soak(rig, options, Path(folder) / "client")) else 1


if __name__ == "__main__":
    sys.exit(main())
