"""How long a 512 MiB transfer over `rc` holds the event loop at worst, in each checkout.

`python -m interop.verbs --stall [OTHER_CHECKOUT...]` runs it. The checkouts share one server, and
each runs this file as a script, so `measure` keeps to what every release has.
"""

import asyncio
import os
import subprocess
import sys
import time

import s3rdma

SIZE = 512 << 20
CASES = ("`get_into` a bytearray", "`get_into` an allocation")


def compare(checkouts):
    from s3rdma.cli.server_process import server_process

    with server_process("--rdma", "rc", "--bucket", "bucket") as (url, _):
        with s3rdma.SyncClient(url, rdma="off", checksum=None) as client:
            client.put("bucket", "key", bytes(SIZE))
        print(f"| Worst stall, ms | {' | '.join(CASES)} |\n|{' --- |' * (1 + len(CASES))}")
        for checkout in checkouts:
            path = [checkout, f"{checkout}/signing", os.environ.get("PYTHONPATH", "")]
            environment = os.environ | {"PYTHONPATH": os.pathsep.join(path)}
            row = subprocess.check_output([sys.executable, __file__, url], env=environment)
            print(f"| {checkout} | {row.decode().strip()} |", flush=True)


async def measure(url):
    async def into_allocation():
        async with client.allocate(SIZE) as memory:
            await client.get_into("bucket", "key", memory)

    async with s3rdma.Client(url, rdma="rc", require_rdma=True, checksum=None) as client:
        await client.get("bucket", "key", 0, 2 << 20)  # Imports, and connects.
        buffer = bytearray(SIZE)
        stalls = [await worst_stall(client.get_into("bucket", "key", buffer))]
        del buffer
        stalls.append(await worst_stall(into_allocation()))
    print(" | ".join(f"{stall * 1000:.0f}" for stall in stalls))


async def worst_stall(work):
    task, worst, tick = asyncio.ensure_future(work), 0.0, 0.002
    while not task.done():
        start = time.monotonic()
        await asyncio.sleep(tick)
        worst = max(worst, time.monotonic() - start - tick)
    await task
    return worst


if __name__ == "__main__":
    asyncio.run(measure(sys.argv[1]))
