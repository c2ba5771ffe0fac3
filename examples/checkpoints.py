"""Save and restore NumPy arrays in place.

Memory from `allocate` is registered with the device once, so each checkpoint moves straight between
the array and the server.
"""

import asyncio
import os

import numpy as np

import s3rdma

SHAPE = (1024, 1024)
DTYPE = np.dtype(np.float32)
PREFIX = "examples/checkpoints/"


async def main(bucket: str) -> None:
    nbytes = SHAPE[0] * SHAPE[1] * DTYPE.itemsize
    async with s3rdma.Client() as client, client.allocate(nbytes) as memory:
        weights = np.frombuffer(memory, DTYPE).reshape(SHAPE)

        for step in range(1, 4):
            weights += 0.5
            # The array must not change until `put` returns.
            await client.put(bucket, f"{PREFIX}{step:06}", weights, metadata={"step": str(step)})

        weights[:] = np.nan  # The run diverges, and goes back to its last checkpoint.
        latest = max([entry.key async for entry in client.list(bucket, PREFIX)])
        result = await client.get_into(bucket, latest, weights)
        if result.size != weights.nbytes:
            raise SystemExit(f"{latest} is of another shape")
        info = await client.head(bucket, latest)
        print(f"restored step {info.metadata['step']}, mean {weights.mean()}")
        print("in all:", client.stats.describe_path())


asyncio.run(main(os.environ["BUCKET"]))
