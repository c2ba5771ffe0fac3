"""Store an object, read it back, and see which path the bytes took."""

import asyncio
import os

import s3rdma


async def main(bucket: str) -> None:
    async with s3rdma.Client() as client:
        result = await client.put(bucket, "examples/hello", b"hello " * 1_000_000)
        print("stored", result.describe_path())
        print("read", await client.get(bucket, "examples/hello", offset=6, length=5))
        async for entry in client.list(bucket, prefix="examples/hello"):
            print(entry.key, entry.size)


asyncio.run(main(os.environ["BUCKET"]))
