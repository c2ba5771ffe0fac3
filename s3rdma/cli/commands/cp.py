"""`s3rdma cp`."""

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
    Resume,
    with_connection,
)
from s3rdma.cli.running import run_with_client
from s3rdma.errors import InvalidArgumentError

if TYPE_CHECKING:
    from s3rdma.client import Client


@with_connection
def cp(
    connection: Connection,
    context: Context,
    source: Annotated[str, Argument(help="A path, s3://bucket/key, or - for standard input.")],
    target: Annotated[str, Argument(help="A path, s3://bucket/key, or - for standard output.")],
    recursive: Recursive = False,
    exclude: Exclude = None,
    include: Include = None,
    content_type: ContentType = None,
    resume: Resume = False,
    dryrun: DryRun = False,
    quiet: Quiet = False,
    as_json: AsJson = False,
) -> None:
    """Copy files and objects. A target that ends in / or is a folder takes the source's name."""
    from s3rdma.cli import planning
    from s3rdma.cli.progress import Report
    from s3rdma.cli.transfers import Copier
    from s3rdma.cli.updater import Updater
    from s3rdma.trees.compare import Method

    ends = parse_locations(source, target, recursive=recursive)
    if resume and any(isinstance(end, Stream) for end in ends):
        raise InvalidArgumentError("--resume needs a file or an object at both ends")
    wanted = filter_of(context, exclude, include, *ends)
    to_stderr = isinstance(ends[1], Stream)
    report = Report(quiet=quiet, as_json=as_json, dryrun=dryrun, to_stderr=to_stderr)

    async def work(client: "Client") -> None:
        copier = Copier(client, report, content_type, resume)
        if recursive and resume:  # The files that are whole already are not moved again either.
            with planning.tree_pair(client, *ends, wanted, report) as pair:
                await Updater(copier, Method.CONTENT, *ends).run(pair, delete=False)
        elif recursive:
            await planning.for_tree(copier.copy, client, *ends, wanted, report)
        else:
            await planning.for_one(copier.copy, client, *ends, wanted, report)

    run_with_client(connection, work)
    report.exit_if_failed()
