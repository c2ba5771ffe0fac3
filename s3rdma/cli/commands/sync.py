"""`s3rdma sync`."""

from typing import TYPE_CHECKING, Annotated

from typer import Argument, Context, Option

from s3rdma.cli.filtering import Exclude, Include, filter_of
from s3rdma.cli.locations import parse_locations
from s3rdma.cli.options import (
    AsJson,
    Connection,
    ContentType,
    DryRun,
    Quiet,
    Resume,
    with_connection,
)
from s3rdma.cli.running import run_with_client
from s3rdma.errors import InvalidArgumentError

if TYPE_CHECKING:
    from s3rdma.client import Client


@with_connection
def sync(
    connection: Connection,
    context: Context,
    source: Annotated[str, Argument(help="A folder, or s3://bucket/prefix.")],
    target: Annotated[str, Argument(help="A folder, or s3://bucket/prefix.")],
    exclude: Exclude = None,
    include: Include = None,
    delete: Annotated[
        bool, Option("--delete", help="Delete what only the target has, unless it is excluded.")
    ] = False,
    checksum: Annotated[
        bool, Option("--checksum", help="Compare the contents of every file, whatever its times.")
    ] = False,
    size_only: Annotated[bool, Option("--size-only", help="Compare sizes alone.")] = False,
    content_type: ContentType = None,
    resume: Resume = False,
    dryrun: DryRun = False,
    quiet: Quiet = False,
    as_json: AsJson = False,
) -> None:
    """Copy what is new or changed, so that the target holds what the source does."""
    from s3rdma.cli import planning
    from s3rdma.cli.progress import Report
    from s3rdma.cli.transfers import Copier
    from s3rdma.cli.updater import Updater
    from s3rdma.trees.compare import Method

    if checksum and size_only:
        raise InvalidArgumentError("--checksum cannot hold with --size-only; drop one")
    method = Method.CONTENT if checksum else Method.SIZE if size_only else Method.TIME
    ends = parse_locations(source, target, recursive=True)
    wanted = filter_of(context, exclude, include, *ends)
    report = Report(quiet=quiet, as_json=as_json, dryrun=dryrun)

    async def work(client: "Client") -> None:
        updater = Updater(Copier(client, report, content_type, resume), method, *ends)
        with planning.tree_pair(client, *ends, wanted, report) as pair:
            await updater.run(pair, delete=delete)

    run_with_client(connection, work)
    report.exit_if_failed()
