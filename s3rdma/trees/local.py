"""A folder on this machine as a tree. All of it blocks."""

import errno
import os
import stat
from collections.abc import Callable, Iterator

from s3rdma.errors import S3RdmaError
from s3rdma.trees.entries import Entry


def walk(folder: str, on_error: Callable[[Exception], None]) -> Iterator[Entry]:
    """The files under `folder`. Links are followed, as by the AWS CLI, except in circles."""
    pending: list[tuple[str, frozenset[tuple[int, int]]]] = [(folder, frozenset())]
    while pending:
        path, ancestors = pending.pop()
        try:
            status = os.stat(path)
            identity = (status.st_dev, status.st_ino)
            if stat.S_ISREG(status.st_mode):
                yield Entry(path, True, status.st_size)
            elif not stat.S_ISDIR(status.st_mode):
                on_error(S3RdmaError(f"skipped {path}: it is not a regular file"))
            elif identity in ancestors:
                raise OSError(errno.ELOOP, "it links to a folder that holds it", path)
            else:
                children, lineage = sorted(os.listdir(path), reverse=True), ancestors | {identity}
                pending += [(os.path.join(path, child), lineage) for child in children]
        except OSError as error:
            on_error(error)
