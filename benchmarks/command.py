"""`s3rdma sync` beside s5cmd and the AWS CLI: `python -m benchmarks.command`.

Each is a whole process, from its start to its exit, over HTTP against the embedded server. The
peers come from conda-forge on first use, unless --peers names a folder that holds them.
"""

import argparse
import asyncio
import compileall
import filecmp
import os
import random
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path
from statistics import median
from typing import NamedTuple

import s3rdma
import s3rdma_signing
from benchmarks.report import table
from s3rdma import Client
from s3rdma.cli.server_process import server_process
from s3rdma.server.service import DEFAULT_CREDENTIALS

PEERS = ["s5cmd==2.3.0", "awscli==2.36.47"]
CACHE = Path(__file__).resolve().parents[1] / ".cache" / "peers"
STEPS = ("up", "up, unchanged", "down")
MIB = 1 << 20


class Tree(NamedTuple):
    files: int
    size: int

    def __str__(self) -> str:
        size = f"{self.size // MIB} MiB" if self.size >= MIB else f"{self.size >> 10} KiB"
        return f"{self.files:,} of {size}"

    def write(self, folder: Path) -> None:
        for number in range(self.files):
            path = folder / f"{number // 100}" / f"{number}.bin"
            path.parent.mkdir(parents=True, exist_ok=True)
            piece = random.randbytes(min(self.size, MIB + 1))
            path.write_bytes((piece * (self.size // len(piece) + 1))[: self.size])


class Cost(NamedTuple):
    seconds: float
    cpu: float


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.command")
    parser.add_argument("--peers", type=Path, help="the folder that holds s5cmd and aws")
    parser.add_argument("--files", type=int, default=10_000, help="how many small files")
    parser.add_argument("--aws-client", choices=("crt", "classic"), default="crt")
    parser.add_argument("--repeats", type=int, default=1)
    arguments = parser.parse_args()
    peers = arguments.peers or _install_peers()
    for package in (s3rdma, s3rdma_signing):  # As an installation does.
        compileall.compile_dir(package.__path__[0], quiet=1)
    trees = [Tree(arguments.files, 4 << 10), Tree(4, 128 * MIB)]
    costs: dict[tuple[Tree, str], dict[str, list[Cost]]] = defaultdict(lambda: defaultdict(list))
    with (
        tempfile.TemporaryDirectory(dir="/dev/shm") as name,  # So that no disk is measured.
        server_process("--bucket", "bench") as (url, _),
    ):
        scratch = Path(name)
        _isolate(scratch, arguments.aws_client)
        ours = [sys.executable, "-m", "s3rdma", "--endpoint-url", url, "--rdma", "off"]
        commands = {
            "s3rdma": [*ours, "sync", "--quiet"],
            "s5cmd": [peers / "s5cmd", "--endpoint-url", url, "--log", "error", "sync"],
            "AWS CLI": [peers / "aws", "--endpoint-url", url, "s3", "sync", "--only-show-errors"],
        }
        for number, tree in enumerate(trees):
            tree.write(scratch / str(number))
        for number, tree in enumerate(trees):
            for tool, command in list(commands.items()) * arguments.repeats:
                trip = _round_trip(tool, command, scratch / str(number), scratch / "copy")
                for step, cost in zip(STEPS, trip, strict=True):
                    costs[tree, step][tool].append(cost)
                asyncio.run(_empty_bucket(url))
    header = ("Files", "sync", *commands, "s3rdma ÷ s5cmd", "s3rdma ÷ AWS CLI")
    for field, title in (("seconds", "Seconds"), ("cpu", "Seconds of the client's CPU")):
        rows = []
        for (tree, step), by_tool in costs.items():
            own, *others = (median(getattr(c, field) for c in runs) for runs in by_tool.values())
            figures = (own, *others, *(own / other for other in others))
            rows.append((str(tree), step, *(f"{figure:.2f}" for figure in figures)))
        table(f"{title} ({', '.join(PEERS)}, {arguments.aws_client} client)", header, rows)


def _install_peers() -> Path:
    if not (CACHE / "bin" / "aws").exists():
        create = ["micromamba", "create", "--yes", "--quiet", "--prefix", CACHE]
        subprocess.run([*create, "--override-channels", "-c", "conda-forge", *PEERS], check=True)
    return CACHE / "bin"


def _isolate(scratch: Path, aws_client: str) -> None:
    for name in [n for n in os.environ if n.startswith("AWS_") or n.lower().endswith("_proxy")]:
        del os.environ[name]
    config = scratch / "config"
    settings = f"preferred_transfer_client = {aws_client}\n  target_bandwidth = 25Gb/s"
    config.write_text(f"[default]\ns3 =\n  {settings}\n")
    os.environ.update(
        AWS_ACCESS_KEY_ID=DEFAULT_CREDENTIALS.access_key,
        AWS_SECRET_ACCESS_KEY=DEFAULT_CREDENTIALS.secret_key,
        AWS_REGION="us-east-1",
        AWS_CONFIG_FILE=str(config),
        AWS_SHARED_CREDENTIALS_FILE=os.devnull,
        AWS_EC2_METADATA_DISABLED="true",
    )


def _round_trip(tool: str, command: list, folder: Path, copy: Path) -> list[Cost]:
    prefix = "s3://bench/tree/"
    everything = f"{prefix}*" if tool == "s5cmd" else prefix
    ends = [(f"{folder}/", prefix), (f"{folder}/", prefix), (everything, f"{copy}/")]
    costs = [_run([*command, *pair]) for pair in ends]
    names = [path.relative_to(folder) for path in folder.glob("*/*")]
    filecmp.clear_cache()
    if filecmp.cmpfiles(folder, copy, names, shallow=False)[0] != names:
        raise AssertionError(f"{tool} moved the wrong bytes")
    shutil.rmtree(copy)
    return costs


def _run(command: list) -> Cost:
    def cpu() -> float:
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    started, cpu_before = time.perf_counter(), cpu()
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    return Cost(time.perf_counter() - started, cpu() - cpu_before)


async def _empty_bucket(url: str) -> None:
    async with Client(url, rdma="off") as client:
        await client.delete_many("bench", [entry.key async for entry in client.list("bench")])


if __name__ == "__main__":
    main()
