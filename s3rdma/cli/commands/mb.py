"""`s3rdma mb`."""

from typing import Annotated

from typer import Argument

from s3rdma.cli.options import AsJson, Connection, DryRun, Quiet, parse_bucket, with_connection
from s3rdma.cli.output import Changes
from s3rdma.cli.running import run_with_client


@with_connection
def mb(
    connection: Connection,
    url: Annotated[str, Argument(help="s3://bucket")],
    dryrun: DryRun = False,
    quiet: Quiet = False,
    as_json: AsJson = False,
) -> None:
    """Make a bucket, in the region of --region or of the profile."""
    bucket = parse_bucket(url)
    if not dryrun:
        run_with_client(connection, lambda client: client.create_bucket(bucket))
    Changes(dryrun=dryrun, quiet=quiet, as_json=as_json).tell("make_bucket", f"s3://{bucket}")
