"""The two ends of a copy."""

import os
import re
from dataclasses import dataclass
from typing import TYPE_CHECKING

from s3rdma._util.descriptors import find_descriptor
from s3rdma.cli.options import S3Url, is_s3_url
from s3rdma.errors import InvalidArgumentError

if TYPE_CHECKING:
    from s3rdma.trees.inventory import Item

_ANY_URL = re.compile(r"[A-Za-z][A-Za-z0-9+.-]*://|s3:/")


@dataclass(frozen=True, slots=True)
class Stream:
    """Standard input or output or, with `path`, something else that is written in order.

    `descriptor` is set if the path stands for one that this process was started with.
    """

    path: str | None = None
    descriptor: int | None = None

    def __str__(self) -> str:
        return self.path or "-"


# A str is a local path. `Path` would drop the final slash that makes it a folder's.
Location = S3Url | Stream | str


@dataclass(frozen=True, slots=True)
class Job:
    """If they come from listings, `listed` is the source, and `present` what the target has."""

    source: Location
    target: Location
    size: int | None = None
    listed: "Item | None" = None
    present: "Item | None" = None

    @property
    def action(self) -> str:
        if not isinstance(self.source, S3Url):
            return "upload"
        return "copy" if isinstance(self.target, S3Url) else "download"


def parse_locations(source: str, target: str, *, recursive: bool) -> tuple[Location, Location]:
    origin = Stream() if source == "/dev/stdin" else _parse(source)
    destination = _parse(target)
    if isinstance(destination, str):
        destination = _as_stream(destination) or destination
    if not isinstance(origin, S3Url) and not isinstance(destination, S3Url):
        raise InvalidArgumentError("the source or the target must be an s3:// URL")
    if recursive and (isinstance(origin, Stream) or isinstance(destination, Stream)):
        raise InvalidArgumentError("a tree needs a folder or a prefix at both ends")
    return origin, destination


def child(folder: Location, name: str) -> S3Url | str:
    if isinstance(folder, S3Url):
        return S3Url(folder.bucket, folder.as_folder().key + name)
    return os.path.join(str(folder), name)


def _parse(text: str) -> Location:
    if is_s3_url(text) or _ANY_URL.match(text):  # A mistyped URL must not become a folder.
        return S3Url.parse(text)
    if not text:
        raise InvalidArgumentError("a path is empty; write . for the current folder")
    return Stream() if text == "-" else text


def _as_stream(path: str) -> Stream | None:
    """A download replaces its file, which would erase a log that the shell has opened for it."""
    if os.path.isdir(path):
        return None
    if found := find_descriptor(path):
        os.stat(path)  # If it is closed now, its number may be a socket's later.
        return Stream(path, found.number if found.is_own else None)
    return Stream(path) if os.path.exists(path) and not os.path.isfile(path) else None
