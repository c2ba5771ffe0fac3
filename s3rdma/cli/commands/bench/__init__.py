"""`s3rdma bench`."""

import math
import secrets
import sys
from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import Argument, Option

from s3rdma.cli.options import AsJson, Connection, S3Url, parse_size, with_connection
from s3rdma.cli.output import human_size, say, say_json
from s3rdma.cli.running import run_with_client
from s3rdma.errors import InvalidArgumentError

if TYPE_CHECKING:
    from s3rdma.cli.commands.bench.load import Load, Sample
    from s3rdma.client import Client

_ROW = "{:<5}{:<6}{:>10}{:>10}{:>9}{:>9}{:>9}{:>11}{:>13}"
_HEADINGS = (
    "",
    "rdma",
    "MiB/s",
    "calls/s",
    "p50 ms",
    "p90 ms",
    "p99 ms",
    "CPU s/GiB",
    "out of band",
)


@with_connection
def bench(
    connection: Connection,
    url: Annotated[str, Argument(help="s3://bucket[/prefix], for the scratch objects.")],
    size: Annotated[str, Option(help="Of each object, such as 4KiB or 1GiB.")] = "8MiB",
    concurrency: Annotated[int, Option(min=1, help="Calls in flight in each process.")] = 16,
    duration: Annotated[float, Option(min=0.01, help="Seconds for each run.")] = 10,
    processes: Annotated[int, Option(min=1, help="Client processes.")] = 1,
    operation: Annotated[Literal["put", "get", "both"], Option(help="What to time.")] = "both",
    checksum: Annotated[bool, Option(help="Compute and verify CRC32C.")] = True,
    as_json: AsJson = False,
) -> None:
    """Time PUT and GET on your endpoint, by RDMA and by HTTP, and remove the objects again."""
    from s3rdma.cli.commands.bench.load import Load, run_load

    bucket, prefix = S3Url.parse(url).as_folder()
    folder, nbytes = f"{prefix}s3rdma-bench-{secrets.token_hex(6)}/", parse_size(size)
    if nbytes < 1:
        raise InvalidArgumentError("--size must be at least 1 byte")
    # The threshold is lifted so that small objects can be compared too.
    options = {**connection.client_options(), "rdma_threshold": 1}
    options["checksum"] = "crc32c" if checksum else None

    async def work(client: "Client") -> None:
        modes = [options, {**options, "rdma": "off", "require_rdma": False}]
        if client.stats.provider is None and not connection.require_rdma:
            del modes[0]
            if connection.rdma != "off":
                say("No RDMA device, so only HTTP is measured; see `s3rdma doctor`.", sys.stderr)
        if not as_json:
            say(f"{human_size(nbytes)} objects, {processes} x {concurrency} in flight")
            say(_ROW.format(*_HEADINGS))
        for name in ("put", "get") if operation == "both" else (operation,):
            for mode in modes:
                load = Load(mode, bucket, folder, name, nbytes, concurrency, processes, duration)
                figures = _figures(load, await run_load(load))
                say_json(**figures) if as_json else _show(figures)
        if client.stats.provider == "shm" and not as_json:
            say("shm is shared memory: its figures are the control path's cost, not RDMA's speed.")

    run_with_client(connection, work)


def _figures(load: "Load", sample: "Sample") -> dict[str, Any]:
    latencies = sorted(sample.latencies)
    moved = len(latencies) * load.size
    return {
        "operation": load.operation,
        "provider": sample.provider,
        "size": load.size,
        "calls": len(latencies),
        "bytes": moved,
        "seconds": sample.seconds,
        "cpu_seconds": sample.cpu_seconds,
        "latency_seconds": {
            f"p{rank}": latencies[math.ceil(len(latencies) * rank / 100) - 1]
            for rank in (50, 90, 99)
        },
        "rdma_share": sample.rdma_bytes / moved,
        "fallbacks": dict(sample.fallbacks),
    }


def _show(figures: dict[str, Any]) -> None:
    moved, seconds = figures["bytes"], figures["seconds"]
    say(
        _ROW.format(
            figures["operation"].upper(),
            figures["provider"] or "off",
            f"{moved / (1 << 20) / seconds:,.1f}",
            f"{figures['calls'] / seconds:,.0f}",
            *(f"{latency * 1000:,.1f}" for latency in figures["latency_seconds"].values()),
            f"{figures['cpu_seconds'] / moved * (1 << 30):,.3f}",
            f"{figures['rdma_share']:.1%}",
        )
    )
    for reason, count in figures["fallbacks"].items():
        say(f"     {count:,} requests fell back: {reason.explanation}")
