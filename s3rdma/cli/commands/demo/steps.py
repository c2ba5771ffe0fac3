"""The demo: a round trip through a server that accepts tokens, and one that declines them."""

import asyncio
import filecmp
import random
import sys
import tempfile
import time
from collections.abc import Awaitable
from pathlib import Path

from s3rdma.cli.output import say
from s3rdma.cli.server_process import server_process
from s3rdma.client import Client
from s3rdma.errors import IntegrityError, InvalidArgumentError
from s3rdma.http import DirectTransport
from s3rdma.models import TransferResult
from s3rdma.server.service import DEFAULT_CREDENTIALS

_MIB = 1 << 20
_DEFAULT_MIB = 128
# Above this the server keeps its objects on disk, so that any file can be tried.
_MAX_IN_MEMORY = 1 << 30


def run_demo(file: Path | None) -> None:
    if file is not None and not file.is_file():
        raise InvalidArgumentError(f"{file} is not a regular file, so it cannot be read twice")
    with tempfile.TemporaryDirectory(prefix="s3rdma-demo-") as name:
        scratch = Path(name)
        file = file or _make_file(scratch / "sample.bin")
        size = file.stat().st_size
        say(f"{file}: {size:,} bytes")
        print("shm is shared memory: it negotiates as RDMA does, but is not RDMA.")
        for behaviour in ("accepts", "declines"):
            print(f"\nThe server {behaviour} shm tokens")
            store = ["--data", str(scratch / behaviour)] if size > _MAX_IN_MEMORY else []
            with server_process("--behaviour", behaviour, "--bucket", "demo", *store) as (url, _):
                asyncio.run(_round_trip(url, file, size, scratch / "copy.bin"))


def _make_file(path: Path) -> Path:
    with path.open("wb") as file:
        for _ in range(_DEFAULT_MIB):
            file.write(random.randbytes(_MIB))
    return path


async def _round_trip(url: str, file: Path, size: int, copy: Path) -> None:
    offset, length = size // 3, min(size // 2, 64 * _MIB)
    async with Client(
        url,
        credentials=DEFAULT_CREDENTIALS,
        addressing_style="path",
        transport=DirectTransport(),  # Loopback needs no proxy, whatever the environment says.
        rdma="shm" if sys.platform == "linux" else "off",
        rdma_threshold=1,  # So that a small file shows the negotiation too.
    ) as client:
        await _report("upload", client.upload_file(file, "demo", "file"))
        await _report("download", client.download_file("demo", "file", copy))
        async with client.allocate(length) as view:
            await _report("range", client.get_into("demo", "file", view, offset, length))
            await asyncio.to_thread(_compare, file, copy, offset, view)
    print("  The copy and the range match the file, byte for byte.")


async def _report(step: str, transfer: Awaitable[TransferResult]) -> None:
    started, cpu_before = time.perf_counter(), time.process_time()
    result = await transfer
    seconds, cpu = time.perf_counter() - started, time.process_time() - cpu_before
    speed = result.size / _MIB / seconds
    print(f"  {step:9}{speed:7,.0f} MiB/s  {cpu:6.3f} s client CPU  {result.describe_path()}")


def _compare(file: Path, copy: Path, offset: int, piece: memoryview) -> None:
    with file.open("rb") as original:
        original.seek(offset)
        same_range = original.read(len(piece)) == bytes(piece)
    filecmp.clear_cache()
    if not same_range or not filecmp.cmp(file, copy, shallow=False):
        raise IntegrityError("the bytes that came back differ from the file")
