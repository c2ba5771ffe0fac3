"""`s3rdma mv`."""

from typing import TYPE_CHECKING, Annotated

from typer import Argument, Context

from s3rdma.cli.filtering import Exclude, Include, filter_of
from s3rdma.cli.locations import Stream, parse_locations
from s3rdma.cli.options import (
    AsJson,
    Connection,
    ContentType,
    DryRun,
    Quiet,
    Recursive,
    with_connection,
)
from s3rdma.cli.running import run_with_client
from s3rdma.errors import InvalidArgumentError

if TYPE_CHECKING:
    from s3rdma.client import Client


@with_connection
def mv(
    connection: Connection,
    context: Context,
    source: Annotated[str, Argument(help="A path, or s3://bucket/key.")],
    target: Annotated[str, Argument(help="A path, or s3://bucket/key.")],
    recursive: Recursive = False,
    exclude: Exclude = None,
    include: Include = None,
    content_type: ContentType = None,
    dryrun: DryRun = False,
    quiet: Quiet = False,
    as_json: AsJson = False,
) -> None:
    """Copy as cp does, then remove each source that has not changed since it was copied."""
    from s3rdma.cli import planning
    from s3rdma.cli.mover import Mover
    from s3rdma.cli.progress import Report
    from s3rdma.cli.transfers import Copier

    ends = parse_locations(source, target, recursive=recursive)
    if any(isinstance(end, Stream) for end in ends):
        raise InvalidArgumentError("mv needs a file or an object at both ends; cp takes streams")
    wanted = filter_of(context, exclude, include, *ends)
    report = Report(quiet=quiet, as_json=as_json, dryrun=dryrun, action="move")

    async def work(client: "Client") -> None:
        mover = Mover(Copier(client, report, content_type))
        if recursive:
            await planning.for_tree(mover.move, client, *ends, wanted, report, follow_links=False)
        else:
            await planning.for_one(mover.move, client, *ends, wanted, report)

    run_with_client(connection, work)
    report.exit_if_failed()
