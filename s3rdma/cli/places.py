"""The two ends of a copy."""

import os
import re
from dataclasses import dataclass

from s3rdma.cli.connection import S3Url, is_s3_url
from s3rdma.errors import InvalidArgumentError

_ANY_URL = re.compile(r"[A-Za-z][A-Za-z0-9+.-]*://|s3:/")


@dataclass(frozen=True, slots=True)
class Stream:
    """Standard input or output or, with `path`, a pipe or device that is written in order."""

    path: str | None = None

    def __str__(self) -> str:
        return self.path or "-"


# A str is a local path. `Path` would drop the final slash that makes it a folder's.
Place = S3Url | Stream | str


@dataclass(frozen=True, slots=True)
class Job:
    source: Place
    target: Place
    size: int | None = None

    @property
    def action(self) -> str:
        if not isinstance(self.source, S3Url):
            return "upload"
        return "copy" if isinstance(self.target, S3Url) else "download"


def parse_places(source: str, target: str, *, recursive: bool) -> tuple[Place, Place]:
    origin, destination = _parse(source), _parse(target)
    if isinstance(destination, str) and _is_special(destination):
        destination = Stream(destination)
    if not isinstance(origin, S3Url) and not isinstance(destination, S3Url):
        raise InvalidArgumentError("the source or the target must be an s3:// URL")
    if recursive and (isinstance(origin, Stream) or isinstance(destination, Stream)):
        raise InvalidArgumentError("--recursive needs a folder or a prefix at both ends")
    return origin, destination


def _parse(text: str) -> Place:
    if is_s3_url(text) or _ANY_URL.match(text):  # A mistyped URL must not become a folder.
        return S3Url.parse(text)
    if not text:
        raise InvalidArgumentError("a path is empty; write . for the current folder")
    return Stream() if text in ("-", "/dev/stdin", "/dev/stdout") else text


def _is_special(path: str) -> bool:
    return os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path)
