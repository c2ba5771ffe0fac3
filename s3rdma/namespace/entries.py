"""Paths, and the entries that they name."""

import errno
import os
import secrets
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import NamedTuple, Self

from s3rdma._util.validation import check_text
from s3rdma.errors import AlreadyExistsError, InvalidArgumentError, NotFoundError, S3RdmaError

MAX_NAME_BYTES = 1024

Path = tuple[str, ...]


@dataclass(frozen=True, slots=True, kw_only=True)
class Entry:
    """A file or a folder. `key` is the object that holds a file's data, and None for a folder."""

    path: str
    size: int
    modified: datetime
    key: str | None

    @property
    def name(self) -> str:
        return self.path.rpartition("/")[2]

    @property
    def is_dir(self) -> bool:
        return self.key is None


class Row(NamedTuple):
    """An entry as the database and the log hold it.

    A rename raises `version`. Nothing else changes: to write a file again makes a new row.
    """

    id: str
    version: int
    parent: str
    name: str
    data: str | None
    size: int
    modified: float

    @classmethod
    def new(cls, data: str | None = None, size: int = 0) -> Self:
        return cls(new_id(), 1, "", "", data, size, time.time())

    def entry(self, path: str, prefix: str) -> Entry:
        modified = datetime.fromtimestamp(self.modified, UTC)
        return Entry(
            path=path, size=self.size, modified=modified, key=self.data and prefix + self.data
        )


ROOT = Row("root", 1, "", "", None, 0, 0.0)


def new_id() -> str:
    return secrets.token_hex(12)


def parse_path(path: str) -> Path:
    """Empty names and "." count for nothing, so "", "/" and "." are the root."""
    check_text("path", path)
    names = tuple(name for name in path.split("/") if name not in ("", "."))
    if ".." in names or "\0" in path:
        raise InvalidArgumentError(f"the path {path!r} may hold neither '..' nor a NUL")
    if any(len(name.encode()) > MAX_NAME_BYTES for name in names):
        raise InvalidArgumentError(f"a name in a path may have {MAX_NAME_BYTES} bytes in UTF-8")
    return names


def with_paths(rows: Iterable[Row], top: str = ROOT.id, at: str = "") -> Iterator[tuple[str, Row]]:
    """The rows under the folder `top`, whose path is `at`. A folder comes before what it holds."""
    children = defaultdict(list)
    for row in sorted(rows, key=lambda row: row.name, reverse=True):
        children[row.parent].append(row)
    waiting = [(f"{at}/{row.name}" if at else row.name, row) for row in children[top]]
    while waiting:
        path, row = waiting.pop()
        yield path, row
        waiting += [(f"{path}/{child.name}", child) for child in children.get(row.id, ())]


class _IsAFolderError(S3RdmaError, IsADirectoryError):
    pass


class _NotAFolderError(S3RdmaError, NotADirectoryError):
    pass


class _NotEmptyError(S3RdmaError, OSError):
    pass


_ERRORS: dict[int, type[OSError]] = {
    errno.ENOENT: NotFoundError,
    errno.EEXIST: AlreadyExistsError,
    errno.EISDIR: _IsAFolderError,
    errno.ENOTDIR: _NotAFolderError,
    errno.ENOTEMPTY: _NotEmptyError,
}


def path_error(number: int, path: Path) -> OSError:
    """The error that a local file system would raise, which is an `S3RdmaError` too."""
    error = _ERRORS[number](f"{'/'.join(path) or '/'}: {os.strerror(number)}")
    error.errno = number
    return error
