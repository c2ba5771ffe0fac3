"""A prefix whose objects can be changed. They are shown as they are, with none joined.

libfuse holds back every other call on a path, and on those below it, while it is renamed or
deleted. It also renames an open file that is deleted, and deletes it when it has been closed.
"""

import errno
import os
from collections.abc import Callable, Iterable

from s3rdma._util.concurrency import for_each
from s3rdma._util.validation import check_key
from s3rdma.client import Client
from s3rdma.files.cache import PageCache
from s3rdma.files.segments import Segment, find_object
from s3rdma.mount.open_files import Handle, OpenFiles
from s3rdma.mount.prefix_tree import PrefixTree
from s3rdma.mount.tree import Entry, View
from s3rdma.s3.headers import SOURCE_PREFIX, pinning_headers

_FOLDER = Entry(is_folder=True)
_MOVES_AT_ONCE = 16
# A copy takes these from the bucket, not from its source.
_NOT_COPIED = ("x-amz-storage-class", "x-amz-server-side-encryption", "x-amz-website-redirect")


class WritableTree:
    def __init__(
        self,
        client: Client,
        bucket: str,
        prefix: str,
        cache: PageCache,
        ttl: float,
        warn: Callable[[str], None],
    ) -> None:
        self._client, self._bucket = client, bucket
        self._stored = PrefixTree(client, bucket, prefix, cache, ttl, view=View.OBJECTS, warn=warn)
        self.files = OpenFiles(self._stored, cache, warn)
        self._kept_folders: set[str] = set()  # They would vanish with their last object.

    async def names(self, folder: str) -> Iterable[str]:
        stored = await self._stored.names(folder)
        others = (path.rpartition("/") for path in (*self.files.by_path, *self._kept_folders))
        return sorted({*stored, *(name for parent, _, name in others if parent == folder)})

    async def find(self, path: str) -> Entry | None:
        shared = self.files.by_path.get(path)
        entry = None if shared else await self._stored.find(path)
        if shared := self.files.by_path.get(path, shared):
            entry = shared.entry
        if entry is None:
            return _FOLDER if path in self._kept_folders else None
        self.files.note_size(path, entry.size)
        return entry

    async def open(self, path: str, flags: int = os.O_RDONLY) -> Handle:
        return await self.files.open(path, flags)

    async def truncate(self, path: str, size: int) -> None:
        """While a writer has the file open, this waits to be stored with its other changes."""
        shared = self.files.by_path.get(path)
        if writer := shared and next((h for h in shared.handles if h.is_writer), None):
            await writer.truncate(size)
            return
        handle = await self.open(path, os.O_WRONLY)
        try:
            await handle.truncate(size)
        finally:
            await handle.aclose()

    async def delete(self, path: str) -> None:
        await self._client.delete(self._bucket, self._stored.key(path))
        await self._mark_gone(path)

    async def make_folder(self, path: str) -> None:
        await self._client.put(self._bucket, self._stored.key(f"{path}/"), b"")
        await self._stored.amend(path, _FOLDER)

    async def remove_folder(self, path: str) -> None:
        await self._check_empty(path)
        await self._client.delete(self._bucket, self._stored.key(f"{path}/"))
        await self._mark_gone(path)

    async def rename(self, old: str, new: str) -> None:
        entry = await self.find(old)
        if entry is None:
            raise OSError(errno.ENOENT, old)
        if entry.is_folder:
            await self._check_empty(new)
        for path, shared in list(self.files.by_path.items()):
            if _is_within(path, old):
                await self.files.store(shared)
        objects = await (self._objects_in(old) if entry.is_folder else self._object_at(old))
        try:
            await self._move(objects, old, new)
        finally:
            if entry.is_folder:
                self._stored.forget(old)
                self._stored.forget(new)
        moved = {path for path in self._kept_folders if _is_within(path, old)}
        self._kept_folders = self._kept_folders - moved | {new + p[len(old) :] for p in moved}
        await self._mark_gone(old)

    async def _move(self, objects: dict[str, Segment], old: str, new: str) -> None:
        """All are copied before any is deleted, and only the version that was copied is deleted."""
        client, bucket = self._client, self._bucket
        new_keys = {path: self._stored.key(new + path[len(old) :]) for path in objects}
        for key in new_keys.values():
            check_key(key)
        copies: dict[str, Segment] = {}

        async def copy(path: str) -> None:
            source, key = objects[path], new_keys[path]
            pin = {SOURCE_PREFIX + name: v for name, v in pinning_headers(source.etag).items()}
            found = (await client.head(bucket, source.key)).headers
            kept = {name: value for name, value in found.items() if name.startswith(_NOT_COPIED)}
            result = await client.copy(bucket, source.key, bucket, key, headers=kept | pin)
            copies[path] = Segment(key=key, number=None, size=result.size, etag=result.etag)

        async def delete(path: str) -> None:
            source = objects[path]
            await client.delete(bucket, source.key, headers=pinning_headers(source.etag))

        await for_each(objects, copy, at_once=_MOVES_AT_ONCE)
        entry = await self.find(old)
        await self._stored.amend(new, entry)
        await for_each(objects, delete, at_once=_MOVES_AT_ONCE)
        for path, stored in copies.items():
            await self.files.follow(path, new + path[len(old) :], objects[path], stored)

    async def _object_at(self, path: str) -> dict[str, Segment]:
        stored = await find_object(self._client, self._bucket, self._stored.key(path))
        if stored is None:
            raise OSError(errno.ENOENT, path)
        return {path: stored}

    async def _objects_in(self, folder: str) -> dict[str, Segment]:
        prefix = self._stored.key(f"{folder}/")
        return {
            f"{folder}/{e.key[len(prefix) :]}": Segment(
                key=e.key, number=None, size=e.size, etag=e.etag
            )
            async for e in self._client.list(self._bucket, prefix)
            if e.key.startswith(prefix)
        }

    async def _check_empty(self, folder: str) -> None:
        """It asks the server, which may have keys that are new, or that cannot be shown."""
        prefix = self._stored.key(f"{folder}/")
        local = (*self.files.by_path, *self._kept_folders)
        listing = self._client.list(self._bucket, prefix, "/")
        stored = [entry async for entry in listing if entry.key != prefix or entry.size]
        if stored or any(path.startswith(f"{folder}/") for path in local):
            raise OSError(errno.ENOTEMPTY, folder)

    async def _mark_gone(self, path: str) -> None:
        self._kept_folders.discard(path)
        folder = path
        while folder := folder.rpartition("/")[0]:
            self._kept_folders.add(folder)
        await self._stored.amend(path, None)


def _is_within(path: str, top: str) -> bool:
    return path == top or path.startswith(f"{top}/")
