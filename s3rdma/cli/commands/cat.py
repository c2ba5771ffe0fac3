"""`s3rdma cat`."""

from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from s3rdma.cli.locations import Job, Stream
from s3rdma.cli.options import AsJson, Connection, Quiet, S3Url, with_connection
from s3rdma.cli.running import run_with_client

if TYPE_CHECKING:
    from s3rdma.client import Client


@with_connection
def cat(
    connection: Connection,
    urls: Annotated[list[str], Argument(help="One s3://bucket/key, or several.")],
    offset: Annotated[int, Option(min=0, help="Start at this byte of each object.")] = 0,
    length: Annotated[int | None, Option(min=0, help="Write at most this many of each.")] = None,
    quiet: Quiet = False,
    as_json: AsJson = False,
) -> None:
    """Write objects to standard output, and the path that they took to standard error."""
    from s3rdma.cli.progress import Report
    from s3rdma.cli.transfers import stream_out

    sources = [S3Url.parse(url, needs_key=True) for url in urls]
    report = Report(quiet=quiet, as_json=as_json, to_stderr=True)

    async def work(client: "Client") -> None:
        with report.transferring(None):
            for source in sources:
                result = await stream_out(client, source, Stream(), report, offset, length)
                report.done(Job(source, Stream()), result)

    run_with_client(connection, work)
