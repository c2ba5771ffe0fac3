"""`s3rdma rb`."""

from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from s3rdma.cli.commands.rm import delete_under
from s3rdma.cli.options import (
    AsJson,
    Connection,
    DryRun,
    Quiet,
    S3Url,
    parse_bucket,
    with_connection,
)
from s3rdma.cli.output import Changes
from s3rdma.cli.running import run_with_client

if TYPE_CHECKING:
    from s3rdma.client import Client


@with_connection
def rb(
    connection: Connection,
    url: Annotated[str, Argument(help="s3://bucket")],
    force: Annotated[bool, Option("--force", help="Delete its objects first.")] = False,
    dryrun: DryRun = False,
    quiet: Quiet = False,
    as_json: AsJson = False,
) -> None:
    """Remove a bucket, which must be empty unless --force is given."""
    bucket = parse_bucket(url)
    changes = Changes(dryrun=dryrun, quiet=quiet, as_json=as_json)

    async def work(client: "Client") -> None:
        if force:
            await delete_under(client, S3Url(bucket), changes)
        if not dryrun:
            await client.delete_bucket(bucket)
        changes.tell("remove_bucket", f"s3://{bucket}")

    run_with_client(connection, work)
