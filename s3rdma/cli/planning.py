"""Which files and objects a `cp` moves, and where each of them goes."""

import errno
import os
import stat
from collections.abc import Callable, Iterator

from s3rdma.cli.connection import S3Url
from s3rdma.cli.places import Job, Place, Stream
from s3rdma.client import Client
from s3rdma.errors import InvalidArgumentError, NotFoundError, S3RdmaError

OnFailure = Callable[[Exception], None]


async def plan_one(client: Client, source: Place, target: Place, measure: bool) -> Job:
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


async def plan_tree(client: Client, source: Place, target: Place, refuse: OnFailure) -> list[Job]:
    """All is listed before anything is written, so that no copy is copied in its turn."""
    if isinstance(source, S3Url):
        found = await _objects_under(client, source.as_folder())
    else:
        found = list(_files_under(str(source), refuse))
    sources = {place for place, _, _ in found}
    jobs = []
    for place, name, size in found:
        try:
            job = Job(place, _inside(target, name), size)
            _check(job, sources)
        except S3RdmaError as error:
            refuse(S3RdmaError(f"skipped {place}: {error}"))
        else:
            jobs.append(job)
    return jobs


def _check(job: Job, sources: set[Place]) -> None:
    if job.target in sources:
        raise S3RdmaError(f"it would replace {job.target}, which is being copied too")
    if isinstance(job.target, str) and job.target.endswith("/") and job.size:
        raise S3RdmaError("it holds data, but its key ends in / as a folder's does")
    if isinstance(job.target, S3Url) and not job.target.key:
        raise S3RdmaError("a bucket's root cannot be an object")


def _named(target: Place, name: str) -> Place:
    if isinstance(target, S3Url):
        is_folder = target.is_folder
    else:
        is_folder = isinstance(target, str) and (target.endswith("/") or os.path.isdir(target))
    return _inside(target, name) if is_folder else target


def _inside(folder: Place, name: str) -> Place:
    if isinstance(folder, S3Url):
        return S3Url(folder.bucket, folder.as_folder().key + name)
    return _path_inside(str(folder), name)


def _path_inside(folder: str, name: str) -> str:
    """The server chooses `name`. It must neither leave the folder nor pass for another name."""
    segments = name.removesuffix("/").split("/") if name else []
    if "\0" in name or any(segment in ("", ".", "..") for segment in segments):
        raise S3RdmaError(f"{name!r} is not a plain path inside {folder}")
    path, root = os.path.join(folder, name), os.path.realpath(folder)
    if os.path.commonpath([root, os.path.realpath(path)]) != root:
        raise S3RdmaError(f"a symbolic link leads {path} out of {folder}")
    return path


def _file_size(path: str) -> int | None:
    status = os.stat(path)
    if stat.S_ISDIR(status.st_mode):
        raise InvalidArgumentError(f"{path} is a folder; add --recursive")
    return status.st_size if stat.S_ISREG(status.st_mode) else None


async def _objects_under(client: Client, folder: S3Url) -> list[tuple[Place, str, int]]:
    found: list[tuple[Place, str, int]] = [
        (S3Url(folder.bucket, entry.key), entry.key.removeprefix(folder.key), entry.size)
        async for entry in client.list(*folder)
    ]
    if not found and folder.key:
        raise NotFoundError(f"there is nothing under {folder}")
    return found


def _files_under(folder: str, refuse: OnFailure) -> Iterator[tuple[Place, str, int]]:
    """Symbolic links are followed, as by the AWS CLI, except in circles."""
    if not stat.S_ISDIR(os.stat(folder).st_mode):
        raise InvalidArgumentError(f"{folder} is not a folder; drop --recursive")
    pending: list[tuple[str, frozenset[tuple[int, int]]]] = [("", frozenset())]
    while pending:
        name, ancestors = pending.pop()
        path = os.path.join(folder, name)
        try:
            status = os.stat(path)
            identity = (status.st_dev, status.st_ino)
            if stat.S_ISREG(status.st_mode):
                yield path, name, status.st_size
            elif not stat.S_ISDIR(status.st_mode):
                refuse(S3RdmaError(f"skipped {path}: it is not a regular file"))
            elif identity in ancestors:
                raise OSError(errno.ELOOP, "it links to a folder that holds it", path)
            else:
                children, lineage = sorted(os.listdir(path), reverse=True), ancestors | {identity}
                pending += [(os.path.join(name, child), lineage) for child in children]
        except OSError as error:
            refuse(error)
