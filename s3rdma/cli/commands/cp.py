"""`s3rdma cp`."""

from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from s3rdma.cli.locations import Stream, parse_locations
from s3rdma.cli.options import AsJson, Connection, DryRun, Quiet, Recursive, with_connection
from s3rdma.cli.running import run_with_client

if TYPE_CHECKING:
    from s3rdma.client import Client


@with_connection
def cp(
    connection: Connection,
    source: Annotated[str, Argument(help="A path, s3://bucket/key, or - for standard input.")],
    target: Annotated[str, Argument(help="A path, s3://bucket/key, or - for standard output.")],
    recursive: Recursive = False,
    content_type: Annotated[
        str | None, Option(metavar="TYPE", help="By default, guessed from the file's name.")
    ] = None,
    dryrun: DryRun = False,
    quiet: Quiet = False,
    as_json: AsJson = False,
) -> None:
    """Copy files and objects. A target that ends in / or is a folder takes the source's name."""
    from s3rdma.cli import planning, transfers
    from s3rdma.cli.progress import Report

    origin, destination = parse_locations(source, target, recursive=recursive)
    report = Report(quiet=quiet, as_json=as_json, to_stderr=isinstance(destination, Stream))

    async def work(client: "Client") -> None:
        if recursive:
            jobs = await planning.plan_tree(client, origin, destination, report.failed)
        else:
            jobs = [await planning.plan_one(client, origin, destination, dryrun or report.has_bar)]
        if dryrun:
            report.dry_run(jobs)
        else:
            await transfers.run_jobs(client, jobs, report, content_type)

    run_with_client(connection, work)
    report.exit_if_failed()
