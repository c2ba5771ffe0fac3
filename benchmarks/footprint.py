"""Costs that are not per request: resident memory for a 2 GiB file, and import time."""

import asyncio
import filecmp
import multiprocessing
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.contenders import CREDENTIALS, MIB
from benchmarks.harness import peak_memory
from benchmarks.workloads import block

FILE_MIB = 2048
IMPORTS = {
    "s3rdma": "from s3rdma import Client",
    "obstore": "from obstore.store import S3Store",
    "awscrt": "from awscrt.s3 import S3Client",
    "aiobotocore": "from aiobotocore.session import get_session",
    "boto3": "from boto3 import client",
}


def file_peaks(url: str, limits: list[int]) -> dict[tuple[int, str], int]:
    """Peak resident bytes of a process that uploads and downloads, by memory limit and path."""
    peaks = {}
    with tempfile.TemporaryDirectory() as name:
        source, copy, filler = Path(name, "source"), Path(name, "copy"), block(MIB - 8)
        with source.open("wb") as file:
            file.writelines(number.to_bytes(8) + filler for number in range(FILE_MIB))
        for limit in limits:
            for rdma in ("off", "shm"):
                with multiprocessing.get_context("spawn").Pool(1) as pool:
                    peaks[limit, rdma] = pool.apply(_round_trip, (url, source, copy, limit, rdma))
                if not filecmp.cmp(source, copy, shallow=False):
                    raise AssertionError("the file came back changed")
                copy.unlink()
    return peaks


def _round_trip(url: str, source: Path, copy: Path, limit: int, rdma: str) -> int:
    import s3rdma

    async def up_and_down() -> None:
        options = {"credentials": CREDENTIALS, "memory_limit": limit, "rdma": rdma}
        async with s3rdma.Client(url, **options) as client:
            await client.upload_file(source, "sink", "file")
            await client.download_file("sink", "file", copy)
            await client.delete("sink", "file")

    asyncio.run(up_and_down())
    return peak_memory()


def import_seconds(repeats: int) -> dict[str, list[float]]:
    """The first round is not counted: it compiles, as pip does for all but an editable install."""
    seconds: dict[str, list[float]] = {name: [] for name in IMPORTS}
    with tempfile.TemporaryDirectory() as bytecode:
        python = [sys.executable, "-E", "-X", f"pycache_prefix={bytecode}", "-c"]
        for _ in range(1 + repeats):
            for name, line in IMPORTS.items():
                program = f"from time import perf_counter as t; s = t(); {line}; print(t() - s)"
                seconds[name].append(float(subprocess.check_output([*python, program])))
    return {name: times[1:] for name, times in seconds.items()}
