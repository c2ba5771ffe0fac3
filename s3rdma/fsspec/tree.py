"""Buckets and keys seen as a tree. A directory is a prefix that some key has."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from s3rdma._tasks import for_each
from s3rdma.client import Client
from s3rdma.errors import InvalidArgumentError, NotFoundError
from s3rdma.models import ListEntry, ObjectInfo

# fsspec's description of a path. "Key" is there if an object stands behind it: the file itself, or
# the marker, ending in a slash, that some tools store for a directory.
Info = dict[str, Any]

_LISTINGS_AT_ONCE = 16


def split(path: str) -> tuple[str, str]:
    bucket, _, key = path.partition("/")
    return bucket, key


def missing(path: str) -> NotFoundError:
    bucket, key = split(path)
    return NotFoundError("no such file or directory", bucket=bucket, key=key)


def is_file(info: Info) -> bool:
    return bool(info["type"] == "file")


def check_depth(maxdepth: int | None) -> None:
    if maxdepth is not None and maxdepth < 1:
        raise InvalidArgumentError("maxdepth must be at least 1")


def by_name(infos: list[Info]) -> dict[str, Info]:
    """In order. Where a file and a directory share a name, the file has it."""
    return {info["name"]: info for info in sorted(infos, key=lambda i: (i["name"], is_file(i)))}


def describe(bucket: str, found: ListEntry | ObjectInfo) -> Info:
    path = f"{bucket}/{found.key}"
    if isinstance(found, ListEntry) and found.is_prefix:
        return directory(path)
    if path.endswith("/"):
        return {**directory(path), "Key": path}
    info = {"name": path, "type": "file", "size": found.size, "Key": path, "Size": found.size}
    info |= {"ETag": found.etag, "LastModified": found.last_modified}
    info["mtime"] = found.last_modified and found.last_modified.timestamp()
    if isinstance(found, ObjectInfo):
        info |= {"ContentType": found.content_type, "VersionId": found.version_id}
        info |= {"ContentEncoding": found.content_encoding, "Metadata": dict(found.metadata)}
    return info


def directory(path: str) -> Info:
    return {"name": path.rstrip("/"), "type": "directory", "size": 0}


class Tree:
    """Paths are `bucket/key`, and the root is "". Nothing is cached."""

    def __init__(self, client: Client, headers: Mapping[str, str]) -> None:
        self._client = client
        self._headers = headers

    async def file(self, path: str, version_id: str | None = None) -> Info | None:
        bucket, key = split(path)
        if key:
            with suppress(NotFoundError):
                head = self._client.head(bucket, key, version_id=version_id, headers=self._headers)
                return describe(bucket, await head)
        return None

    async def is_directory(self, path: str) -> bool:
        bucket, key = split(path)
        if not bucket:
            return True
        try:
            prefix = key and f"{key}/"
            async for _ in self._client.list(bucket, prefix, page_size=1, headers=self._headers):
                return True
        except NotFoundError:
            return False
        return not key

    async def info(self, path: str, version_id: str | None = None) -> Info:
        if info := await self.file(path, version_id):
            return info
        if version_id is None and await self.is_directory(path):
            return directory(path)
        raise missing(path)

    async def scan(self, path: str, depth: int | None, stem: str = "") -> list[Info]:
        """The directory `path` and what is under it, or nothing. A name may come more than once.

        With `stem`, it is only the children whose names start so, and what is under them.
        """
        bucket, key = split(path)
        try:
            if not bucket:
                return await self._scan_buckets(depth, stem)
            prefix = key and f"{key}/"
            entries = await self._entries(bucket, prefix + stem, depth)
        except NotFoundError:
            return []
        infos = [describe(bucket, entry) for entry in entries]
        directories = {path} if entries or not key else set()
        for info in infos:
            parent = info["name"].rpartition("/")[0].rstrip("/")
            while len(parent) > len(path) and parent not in directories:
                directories.add(parent)
                parent = parent.rpartition("/")[0].rstrip("/")
        return [*map(directory, directories), *infos]

    async def _scan_buckets(self, depth: int | None, stem: str) -> list[Info]:
        infos = []
        for bucket in await self._client.list_buckets():
            if bucket.name.startswith(stem):
                infos.append(directory(bucket.name))
                if depth != 1:
                    infos += await self.scan(bucket.name, depth and depth - 1)
        return infos

    async def _entries(self, bucket: str, prefix: str, depth: int | None) -> list[ListEntry]:
        """With no limit it takes one flat listing. With one, it lists nothing that lies deeper."""
        entries: list[ListEntry] = []
        delimiter = None if depth is None else "/"

        async def add(prefix: str) -> None:
            listing = self._client.list(bucket, prefix, delimiter, headers=self._headers)
            entries.extend([entry async for entry in listing])

        prefixes = [prefix]
        for _ in range(depth or 1):
            known = len(entries)
            await for_each(prefixes, add, at_once=_LISTINGS_AT_ONCE)
            if not (prefixes := [entry.key for entry in entries[known:] if entry.is_prefix]):
                break
        return entries
