"""What the arguments of a `cp` mean, as jobs."""

import os
import stat
from collections.abc import Callable

from s3rdma.cli.locations import Job, Location, Stream
from s3rdma.cli.options import S3Url
from s3rdma.client import Client
from s3rdma.errors import InvalidArgumentError, NotFoundError, S3RdmaError
from s3rdma.trees import local
from s3rdma.trees.entries import Entry, split
from s3rdma.trees.plan import Step, collisions, escapes, overlaps, relocate

OnFailure = Callable[[Exception], None]


async def plan_one(client: Client, source: Location, target: Location, measure: bool) -> Job:
    """`measure` spends a request on an object's size."""
    if isinstance(source, Stream):
        if isinstance(target, S3Url) and target.is_folder:
            raise InvalidArgumentError(f"standard input has no name; add a key to {target}")
        return Job(source, target)
    if isinstance(source, str):
        return Job(source, _named(target, os.path.basename(source)), _file_size(source))
    if source.is_folder:
        raise InvalidArgumentError(f"{source} is a prefix; add --recursive, or name an object")
    target = _named(target, source.key.rpartition("/")[2])
    return Job(source, target, (await client.head(*source)).size if measure else None)


async def plan_tree(
    client: Client, source: Location, target: Location, refuse: OnFailure
) -> list[Job]:
    """All is listed before anything is written, so that no copy is copied in its turn."""
    if isinstance(source, S3Url):
        entries = await _objects_under(client, source.as_folder())
    else:
        entries = _files_under(str(source), refuse)
    plan = relocate(entries, _folder_path(source), _folder_path(target))
    if isinstance(target, S3Url):
        conflicts = dict(overlaps(plan))
    else:
        conflicts = dict(escapes(plan, str(target)))
        plan_inside = [step for step in plan if step not in conflicts and not _odd(step, target)]
        conflicts |= collisions(plan_inside, os.path.realpath)
    jobs = []
    for step in plan:
        path = step.source.key or step.source.name
        job = Job(_like(source, path), _like(target, step.target_key), step.source.size)
        if problem := conflicts.get(step) or _odd(step, target):
            refuse(S3RdmaError(f"skipped {job.source}: {problem}"))
        else:
            jobs.append(job)
    return jobs


def _odd(step: Step, folder: Location) -> str | None:
    """Why a name cannot be had on the other side, or would pass for another one there."""
    name = step.target_key.removeprefix(f"{_folder_path(folder)}/")
    if isinstance(folder, S3Url):
        return None if split(step.target_key)[1] else "a bucket's root cannot be an object"
    if name and {"", "."} & set(name.removesuffix("/").split("/")):
        return f"{name!r} is not a plain path inside {folder}"
    if step.source.size and not step.source.is_file:
        return "it holds data, but its key ends in / as a folder's does"
    return None


def _folder_path(folder: Location) -> str:
    if isinstance(folder, S3Url):
        return "/".join(folder.as_folder()).removesuffix("/")
    return str(folder).rstrip("/")


def _like(side: Location, path: str) -> Location:
    return S3Url(*split(path)) if isinstance(side, S3Url) else path


def _named(target: Location, name: str) -> Location:
    if isinstance(target, S3Url):
        return S3Url(target.bucket, target.key + name) if target.is_folder else target
    if not isinstance(target, str) or not (target.endswith("/") or os.path.isdir(target)):
        return target
    step = Step(Entry(name, True), os.path.join(target, name))
    if problem := dict(escapes([step], target)).get(step) or _odd(step, target):
        raise S3RdmaError(problem)
    return step.target


def _file_size(path: str) -> int | None:
    status = os.stat(path)
    if stat.S_ISDIR(status.st_mode):
        raise InvalidArgumentError(f"{path} is a folder; add --recursive")
    return status.st_size if stat.S_ISREG(status.st_mode) else None


async def _objects_under(client: Client, folder: S3Url) -> list[Entry]:
    entries = [Entry.of(folder.bucket, entry) async for entry in client.list(*folder)]
    if not entries and folder.key:
        raise NotFoundError(f"there is nothing under {folder}")
    return entries


def _files_under(folder: str, refuse: OnFailure) -> list[Entry]:
    if not stat.S_ISDIR(os.stat(folder).st_mode):
        raise InvalidArgumentError(f"{folder} is not a folder; drop --recursive")
    return list(local.walk(folder.rstrip("/") + "/", refuse))
