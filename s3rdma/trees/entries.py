"""What a tree holds. A path in a bucket is `bucket/key`, and the root is ""."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Self

from s3rdma.errors import NotFoundError
from s3rdma.models import ListEntry, ObjectInfo

# An access point stands where a bucket does, though its name has slashes.
_ARN = re.compile(
    r"(arn:[^/]*?:(?:outpost[/:][^/:]+[/:])?(?:accesspoint|bucket)[/:][^/]+)/?(.*)", re.S
)


@dataclass(frozen=True, slots=True)
class Entry:
    """A file or a directory, on either side. A directory's `name` has no final slash.

    `key` is the path of the object behind it, if there is one: the file itself, or the marker,
    ending in a slash, that some tools store for a directory.
    """

    name: str
    is_file: bool
    size: int | None = None
    key: str | None = None
    stored: ListEntry | ObjectInfo | None = field(default=None, compare=False)

    @classmethod
    def directory(cls, path: str) -> Self:
        return cls(path.rstrip("/"), False, 0)

    @classmethod
    def of(cls, bucket: str, found: ListEntry | ObjectInfo) -> Self:
        path = f"{bucket}/{found.key}"
        if isinstance(found, ListEntry) and found.is_prefix:
            return cls.directory(path)
        return cls(path.rstrip("/"), not path.endswith("/"), found.size, path, found)


def split(path: str) -> tuple[str, str]:
    if path.startswith("arn:") and (match := _ARN.fullmatch(path)):
        return match[1], match[2]
    bucket, _, key = path.partition("/")
    return bucket, key


def missing(path: str) -> NotFoundError:
    bucket, key = split(path)
    return NotFoundError("no such file or directory", bucket=bucket, key=key)


def by_name(entries: Iterable[Entry]) -> dict[str, Entry]:
    """In order. Where a file and a directory share a name, the file has it."""
    return {entry.name: entry for entry in sorted(entries, key=lambda e: (e.name, e.is_file))}
