"""The forms that a path takes: a URL, a final slash, a version, a list."""

from collections.abc import Callable
from typing import Any

from fsspec.registry import known_implementations, registry
from fsspec.utils import stringify_path

from s3rdma.errors import InvalidArgumentError

Paths = str | list[str]

VERSION_MARK = "?versionId="
_S3FS_SCHEMES = ("s3", "s3a")
_PREFIXES = tuple(
    f"{scheme}{mark}" for scheme in ("s3rdma", *_S3FS_SCHEMES) for mark in ("://", "::")
)


class Schemes:
    """A class's `protocol`: s3fs's too, and first, while it is registered in s3fs's place.

    Libraries make URLs from it, DuckDB picks a file system by it, and fsspec finds defaults by it.
    """

    def __get__(self, instance: object, owner: type) -> str | tuple[str, ...]:
        if _serves(owner, "s3"):
            return (*_S3FS_SCHEMES, "s3rdma")
        return ("s3a", "s3rdma") if _serves(owner, "s3a") else "s3rdma"


def _serves(kind: type, scheme: str) -> bool:
    if scheme in registry:
        return issubclass(kind, registry[scheme])
    return bool(known_implementations.get(scheme, {}).get("class", "").startswith("s3rdma."))


def strip(path: Any) -> str:
    """`bucket/key`, with no scheme and no slash at either end."""
    return with_slash(path).rstrip("/")


def with_slash(path: Any) -> str:
    """As `strip`, but it keeps the final slash that tells `d/` from the file `d`."""
    text: str = stringify_path(path)
    for prefix in _PREFIXES:
        text = text.removeprefix(prefix)
    name = text.strip("/")
    return f"{name}/" if name and text.endswith("/") else name


def parent(name: str) -> str:
    return name.rpartition("/")[0]


def as_paths(paths: object) -> Paths:
    if isinstance(paths, list | tuple):
        return [stringify_path(path) for path in paths]
    return str(stringify_path(paths))


def as_list(paths: Paths) -> list[str]:
    return [paths] if isinstance(paths, str) else paths


def each_path(convert: Callable[[str], str], paths: object) -> Paths:
    given = as_paths(paths)
    return convert(given) if isinstance(given, str) else [convert(path) for path in given]


def check_depth(maxdepth: int | None) -> None:
    if maxdepth is not None and maxdepth < 1:
        raise InvalidArgumentError("maxdepth must be at least 1")
