"""Write a file a step at a time, add to it later, and read it as one.

The segments are the objects `results.0`, `results.1` and so on. Those that are stored outlast a
crash of the writer.
"""

import asyncio
import os

import s3rdma
from s3rdma import files

KEY = "examples/results"


async def main(bucket: str) -> None:
    async with s3rdma.Client() as client:
        async with files.open(client, bucket, KEY, "wb", segmented=True) as file:
            for step in range(3):
                await file.write(f"step {step}\n".encode())
                await file.finalize_segment()

        async with files.open(client, bucket, KEY, "ab") as file:
            await file.write(b"step 3\n")

        async with files.open(client, bucket, KEY) as file:
            print(file.size, "bytes in", len(file.segments), "segments")
            print(await file.read_at(14, 14))


asyncio.run(main(os.environ["BUCKET"]))
