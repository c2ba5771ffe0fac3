"""`s3rdma ls`."""

from datetime import datetime
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from s3rdma._util.text import count_of
from s3rdma.cli.options import AsJson, Connection, HumanReadable, Recursive, S3Url, with_connection
from s3rdma.cli.output import human_size, say, say_json
from s3rdma.cli.running import run_with_client
from s3rdma.errors import NotFoundError
from s3rdma.models import ListEntry

if TYPE_CHECKING:
    from s3rdma.client import Client


@with_connection
def ls(
    connection: Connection,
    url: Annotated[
        str, Argument(help="s3://bucket/prefix. Without it, the buckets.", show_default=False)
    ] = "s3://",
    recursive: Recursive = False,
    human_readable: HumanReadable = False,
    summarize: Annotated[bool, Option("--summarize", help="End with the totals.")] = False,
    as_json: AsJson = False,
) -> None:
    """List buckets, or the objects and groups whose keys start with a prefix."""
    show_size = human_size if human_readable else str

    async def list_buckets(client: "Client") -> None:
        for bucket in await client.list_buckets():
            if as_json:
                say_json(bucket=bucket.name, created=_iso(bucket.created))
            else:
                say(f"{_local(bucket.created)} {bucket.name}")

    async def list_objects(client: "Client") -> None:
        bucket, prefix = S3Url.parse(url)
        folder = "" if recursive else prefix[: prefix.rfind("/") + 1]
        entries = objects = size = 0
        async for entry in client.list(bucket, prefix, None if recursive else "/"):
            entries, objects, size = entries + 1, objects + (not entry.is_prefix), size + entry.size
            name = entry.key.removeprefix(folder)
            if as_json:
                _say_entry(bucket, entry)
            elif entry.is_prefix:
                say(f"{'PRE':>30} {name}")
            else:
                say(f"{_local(entry.last_modified)} {show_size(entry.size):>10} {name}")
        if prefix and not entries:
            raise NotFoundError(f"no key starts with {url}")
        if summarize and as_json:
            say_json(objects=objects, size=size)
        elif summarize:
            total = human_size(size) if human_readable else count_of(size, "byte")
            say(f"{count_of(objects, 'object')}, {total}")

    run_with_client(connection, list_buckets if url == "s3://" else list_objects)


def _say_entry(bucket: str, entry: ListEntry) -> None:
    say_json(
        bucket=bucket,
        key=entry.key,
        is_prefix=entry.is_prefix,
        size=entry.size,
        etag=entry.etag,
        last_modified=_iso(entry.last_modified),
    )


def _iso(moment: datetime | None) -> str | None:
    return moment.isoformat() if moment else None


def _local(moment: datetime | None) -> str:
    try:
        return f"{moment.astimezone():%Y-%m-%d %H:%M:%S}" if moment else " " * 19
    except (OverflowError, ValueError):  # Some servers give year 1 for "unknown".
        return " " * 19
