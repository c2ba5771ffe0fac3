"""What the arguments of a `cp`, a `mv` or a `sync` mean, as jobs."""

import os
import stat
from collections.abc import Iterator

from s3rdma.cli.locations import Job, Location, Stream, child
from s3rdma.cli.options import S3Url
from s3rdma.cli.progress import Report
from s3rdma.cli.transfers import Work, run_jobs
from s3rdma.client import Client
from s3rdma.errors import InvalidArgumentError, S3RdmaError
from s3rdma.trees.filters import Filter
from s3rdma.trees.pair import Root, TreePair
from s3rdma.trees.plan import TargetFolder


async def for_one(
    work: Work,
    client: Client,
    source: Location,
    target: Location,
    wanted: Filter,
    report: Report,
) -> None:
    if job := await _plan_one(client, source, target, wanted, report):
        with report.transferring(job.size):
            await work(job)


async def for_tree(
    work: Work,
    client: Client,
    source: Location,
    target: Location,
    wanted: Filter,
    report: Report,
    *,
    follow_links: bool = True,
) -> None:
    with tree_pair(client, source, target, wanted, report) as pair:
        await pair.list_source(follow_links=follow_links)
        with report.transferring(pair.source_size):
            await run_jobs(jobs_of(pair, source, target, report), work, report)


async def _plan_one(
    client: Client, source: Location, target: Location, wanted: Filter, report: Report
) -> Job | None:
    """None if the filter leaves out the source's name."""
    if isinstance(source, Stream):
        if isinstance(target, S3Url) and target.is_folder:
            raise InvalidArgumentError(f"standard input has no name; add a key to {target}")
        return Job(source, target)
    size = None
    if isinstance(source, str):
        size = _file_size(source)
    elif source.is_folder:
        raise InvalidArgumentError(f"{source} is a prefix; add --recursive, or name an object")
    elif report.dryrun or report.has_bar:
        size = (await client.head(*source)).size
    name = str(source).rpartition("/")[2]
    return Job(source, _named(target, name), size) if wanted.includes(name) else None


def tree_pair(
    client: Client, source: Location, target: Location, wanted: Filter, report: Report
) -> TreePair:
    if isinstance(source, str):
        os.stat(source)
    for end in (source, target):
        if isinstance(end, str) and os.path.exists(end) and not os.path.isdir(end):
            raise InvalidArgumentError(f"{end} is not a folder; plain cp copies one file")
    return TreePair(client, _root(source), _root(target), wanted, report.failed)


def jobs_of(pair: TreePair, source: Location, target: Location, report: Report) -> Iterator[Job]:
    for item, present, problem in pair.copies():
        job = Job(child(source, item.name), child(target, item.name), item.size, item, present)
        if problem:
            report.skipped(job, problem)
        else:
            yield job


def _root(end: Location) -> Root:
    return end.as_folder() if isinstance(end, S3Url) else str(end)


def _named(target: Location, name: str) -> Location:
    if isinstance(target, S3Url):
        return child(target, name) if target.is_folder else target
    if not isinstance(target, str) or not (target.endswith("/") or os.path.isdir(target)):
        return target
    try:
        TargetFolder(target).resolve(name)
    except InvalidArgumentError as error:  # The key is at fault, and not the command line.
        raise S3RdmaError(error.message) from None
    return child(target, name)


def _file_size(path: str) -> int | None:
    status = os.stat(path)
    if stat.S_ISDIR(status.st_mode):
        raise InvalidArgumentError(f"{path} is a folder; add --recursive")
    return status.st_size if stat.S_ISREG(status.st_mode) else None
