"""Buckets and keys seen as a tree. A directory is a prefix that some key has."""

from collections.abc import Mapping
from contextlib import suppress

from s3rdma._util.concurrency import for_each
from s3rdma.client import Client
from s3rdma.errors import NotFoundError, PermissionDeniedError
from s3rdma.models import ListEntry
from s3rdma.s3.headers import account_headers
from s3rdma.trees.entries import Entry, missing, split

_LISTINGS_AT_ONCE = 16


class RemoteTree:
    """Nothing is cached."""

    def __init__(self, client: Client, headers: Mapping[str, str]) -> None:
        self._client = client
        self._headers = headers
        self._account = account_headers(headers)  # A listing takes no customer's key.

    async def file(self, path: str, version_id: str | None = None) -> Entry | None:
        bucket, key = split(path)
        if key:
            with suppress(NotFoundError):
                head = self._client.head(bucket, key, version_id=version_id, headers=self._headers)
                return Entry.of(bucket, await head)
        return None

    async def is_directory(self, path: str) -> bool:
        bucket, key = split(path)
        if not bucket:
            return True
        try:
            prefix = key and f"{key}/"
            async for _ in self._client.list(bucket, prefix, page_size=1, headers=self._account):
                return True
        except NotFoundError:
            return False
        return not key

    async def entry(self, path: str, version_id: str | None = None) -> Entry:
        """The file or else the directory. A final slash asks for them the other way round."""
        name = path.rstrip("/")
        if name != path and version_id is None and await self.is_directory(name):
            return Entry.directory(name)
        may_be_directory = name == path and version_id is None
        try:
            if entry := await self.file(name, version_id):
                return entry
        except PermissionDeniedError:
            # The right to read `team/*` does not cover the key `team`.
            if may_be_directory and await self.is_directory(name):
                return Entry.directory(name)
            raise
        if may_be_directory and await self.is_directory(name):
            return Entry.directory(name)
        raise missing(name)

    async def scan(self, path: str, depth: int | None, stem: str = "") -> list[Entry]:
        """The directory `path` and what is under it, or nothing. A name may come more than once.

        With `stem`, it is only the children whose names start so, and what is under them.
        """
        bucket, key = split(path)
        try:
            if not bucket:
                return await self._scan_buckets(depth, stem)
            prefix = key and f"{key}/"
            listed = await self._list(bucket, prefix + stem, depth)
        except NotFoundError:
            return []
        entries = [Entry.of(bucket, entry) for entry in listed]
        directories = {path} if listed or not key else set()
        for entry in entries:
            parent = entry.name.rpartition("/")[0].rstrip("/")
            while len(parent) > len(path) and parent not in directories:
                directories.add(parent)
                parent = parent.rpartition("/")[0].rstrip("/")
        return [*map(Entry.directory, directories), *entries]

    async def _scan_buckets(self, depth: int | None, stem: str) -> list[Entry]:
        entries = []
        for bucket in await self._client.list_buckets():
            if bucket.name.startswith(stem):
                entries.append(Entry.directory(bucket.name))
                if depth != 1:
                    entries += await self.scan(bucket.name, depth and depth - 1)
        return entries

    async def _list(self, bucket: str, prefix: str, depth: int | None) -> list[ListEntry]:
        """With no limit it takes one flat listing. With one, it lists nothing that lies deeper."""
        entries: list[ListEntry] = []
        delimiter = None if depth is None else "/"

        async def add(prefix: str) -> None:
            listing = self._client.list(bucket, prefix, delimiter, headers=self._account)
            entries.extend([entry async for entry in listing])

        prefixes = [prefix]
        for _ in range(depth or 1):
            known = len(entries)
            await for_each(prefixes, add, at_once=_LISTINGS_AT_ONCE)
            if not (prefixes := [entry.key for entry in entries[known:] if entry.is_prefix]):
                break
        return entries
