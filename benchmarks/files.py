"""Reading 256 MiB through `files.open`: as one object, and as 64 segments.

Each time includes opening the file. "One at a time" reads as ADIOS2 does, one request after
another, but with this client and into the same buffer, so that only the order differs.
"""

import asyncio
import random
import shutil
import time
from collections.abc import Awaitable, Callable
from functools import partial
from pathlib import Path
from typing import Any

import s3rdma
from benchmarks.contenders import page_aligned
from s3rdma import files
from s3rdma.http import DirectTransport

SIZE = 256 << 20
SEGMENTS = 64
DELAY_SECONDS = 0.005

ONE_OBJECT = "one object"
SEGMENTED = "64 segments"
DELAYED = "64 segments, 5 ms a request"
DELAYED_IN_TURN = "64 segments, 5 ms a request, one at a time"

_BUCKET = "files"


async def measure(root: Path, endpoint_url: str, repeats: int) -> dict[str, list[float]]:
    """Seconds for each case. The cases take turns, after one round that is not counted."""
    chance = random.Random(0)
    segments = [chance.randbytes(SIZE // SEGMENTS) for _ in range(SEGMENTS)]
    data, blank, buffer = b"".join(segments), bytes(SIZE), page_aligned(SIZE)
    connect = partial(s3rdma.Client, endpoint_url, credentials=s3rdma.Credentials("a", "b"))
    try:
        _store(root / _BUCKET, data, segments)
        async with connect(rdma="off") as near, connect(rdma="off", transport=_delayed()) as far:
            cases: dict[str, Callable[[], Awaitable[None]]] = {
                ONE_OBJECT: partial(_read, near, "whole", buffer),
                SEGMENTED: partial(_read, near, "data", buffer),
                DELAYED: partial(_read, far, "data", buffer),
                DELAYED_IN_TURN: partial(_read_in_turn, far, "data", buffer),
            }
            seconds: dict[str, list[float]] = {name: [] for name in cases}
            for _ in range(1 + repeats):
                for name, read in cases.items():
                    buffer[:] = blank
                    started = time.perf_counter()
                    await read()
                    seconds[name].append(time.perf_counter() - started)
                    if bytes(buffer) != data:
                        raise AssertionError(f"{name}: the bytes read are not those stored")
    finally:
        shutil.rmtree(root / _BUCKET)
    return {name: times[1:] for name, times in seconds.items()}


async def _read(client: s3rdma.Client, key: str, buffer: memoryview) -> None:
    async with files.open(client, _BUCKET, key) as file:
        await file.readinto(buffer)


async def _read_in_turn(client: s3rdma.Client, key: str, buffer: memoryview) -> None:
    async with files.open(client, _BUCKET, key) as file:
        for segment in file.segments:
            await file.readinto(buffer[file.tell() :][: segment.size])


def _delayed() -> DirectTransport:
    """Patched, since the client would send a subclass's requests through httpx, which copies."""
    transport = DirectTransport()
    send = transport.send

    async def send_late(*request: Any) -> Any:
        await asyncio.sleep(DELAY_SECONDS)
        return await send(*request)

    transport.send = send_late
    return transport


def _store(folder: Path, data: bytes, segments: list[bytes]) -> None:
    """nginx answers any listing with index.xml, and makes an ETag of a file's time and size."""
    folder.mkdir()
    (folder / "whole").write_bytes(data)
    entries = []
    for number, segment in enumerate(segments):
        path = folder / f"data.{number}"
        path.write_bytes(segment)
        etag = f'"{int(path.stat().st_mtime):x}-{len(segment):x}"'
        fields = f"<Key>{path.name}</Key><Size>{len(segment)}</Size><ETag>{etag}</ETag>"
        entries.append(f"<Contents>{fields}</Contents>")
    listing = f"<ListBucketResult>{''.join(sorted(entries))}</ListBucketResult>"
    (folder / "index.xml").write_text(listing)
