"""`make bench`, or `make bench ARGS="small large --repeats 3"`."""

import argparse
import asyncio
import os
import platform
import resource
import tempfile
from importlib.metadata import version
from pathlib import Path

from benchmarks import report, workloads
from benchmarks.cases import Cases
from benchmarks.contenders import CREDENTIALS
from benchmarks.nginx import nginx

CASES = "small large put tls far out_of_band listing boto segments memory imports".split()  # noqa: SIM905


def main() -> None:
    from s3rdma.cli.server_process import server_process

    parser = argparse.ArgumentParser(prog="make bench")
    parser.add_argument("cases", nargs="*", help=f"by default, all of: {' '.join(CASES)}")
    parser.add_argument("--repeats", type=int, default=7)
    parser.add_argument("--chart", type=Path, help="draw the CPU figures into this file")
    parser.add_argument("--against", type=Path, help="also run the s3rdma of this checkout")
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"no such case: {', '.join(unknown)}")
    _isolate()
    versions = [f"{name} {version(name)}" for name in ("obstore", "awscrt", "aiobotocore", "boto3")]
    print(f"Python {platform.python_version()}, {os.cpu_count()} cores, {', '.join(versions)}")

    with (
        # In memory, so that no disk is measured.
        tempfile.TemporaryDirectory(dir="/dev/shm") as folder,
        nginx(Path(folder)) as server,
        server_process("--bucket", "bench", "--bucket", "sink") as (embedded_url, _),
    ):
        asyncio.run(_store_objects(server.root, embedded_url))
        other = arguments.against and _packages_of(arguments.against, Path(folder) / "other")
        cases = Cases(server, embedded_url, arguments.repeats, other)
        targets = [row for name in arguments.cases or CASES for row in getattr(cases, name)()]
    report.table("Targets", ("Ratio", "Measured", "Target", "Result"), targets + cases.gains)
    if arguments.chart:
        report.chart(arguments.chart, cases.panels)


def _packages_of(checkout: Path, folder: Path) -> Path:
    """Its packages alone, so that its benchmarks do not hide these."""
    folder.mkdir()
    for package in ("s3rdma", "signing/s3rdma_signing"):
        (folder / Path(package).name).symlink_to((checkout / package).resolve(strict=True))
    return folder


def _isolate() -> None:
    for name in [n for n in os.environ if n.startswith("AWS_") or n.lower().endswith("_proxy")]:
        del os.environ[name]
    os.environ.update(AWS_EC2_METADATA_DISABLED="true", AWS_CONFIG_FILE=os.devnull)
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))


async def _store_objects(root: Path, embedded_url: str) -> None:
    from s3rdma import Client

    large = memoryview(bytearray(workloads.LARGE))
    workloads.fill_large(large)
    for bucket in ("bench", "sink"):
        (root / bucket).mkdir()
    (root / "bench" / "small").write_bytes(workloads.block(workloads.SMALL))
    (root / "bench" / "large").write_bytes(large)
    async with Client(embedded_url, credentials=CREDENTIALS) as client:
        await client.put("bench", "large", large)


if __name__ == "__main__":
    main()
