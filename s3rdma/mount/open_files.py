"""The open files of a writable mount. All who have a path open share one paged file."""

import asyncio
import errno
import os
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from weakref import WeakValueDictionary

from s3rdma.files.cache import PageCache
from s3rdma.files.paged import PagedFile, open_paged
from s3rdma.files.segments import Segment, find_object
from s3rdma.files.sink import Target
from s3rdma.mount.prefix_tree import PrefixTree
from s3rdma.mount.tree import Entry

_REMEMBERED_SIZES = 4096


@dataclass(eq=False, slots=True)
class SharedFile:
    path: str
    file: PagedFile
    modified_ns: int | None
    handles: set["Handle"] = field(default_factory=set)

    @property
    def entry(self) -> Entry:
        return Entry(size=self.file.size, modified_ns=self.modified_ns)

    def touch(self) -> None:
        self.modified_ns = int(time.time()) * 10**9  # Listings have whole seconds too.


class Handle:
    """One `open` of a file, with all the descriptors that were duplicated from it."""

    def __init__(self, files: "OpenFiles", shared: SharedFile, flags: int) -> None:
        self._files, self.shared = files, shared
        self.is_writer = bool(flags & (os.O_WRONLY | os.O_RDWR | os.O_CREAT | os.O_TRUNC))
        self._has_written = False

    async def read(self, offset: int, size: int) -> bytes:
        return await self.shared.file.read_at(offset, size)

    async def write(self, offset: int, data: bytes) -> int:
        self._has_written = True
        self.shared.touch()
        return await self.shared.file.write_at(offset, data)

    async def truncate(self, size: int) -> None:
        self._has_written = True
        self.shared.touch()
        await self.shared.file.truncate(size)

    async def sync(self) -> None:
        self._has_written = False
        await self._files.store(self.shared)

    async def flush(self) -> None:
        """A descriptor is being closed. A reader's must not store what a writer has half done."""
        if self.is_writer:
            await self.sync()

    async def aclose(self) -> None:
        """Store what came after the last flush, as from a memory map. A failed one stays failed."""
        try:
            if self._has_written:
                await self.sync()
        finally:
            await self._files.release(self)


class OpenFiles:
    def __init__(self, stored: PrefixTree, cache: PageCache, warn: Callable[[str], None]) -> None:
        self.by_path: dict[str, SharedFile] = {}
        self._stored, self._cache, self._warn = stored, cache, warn
        self._locks = WeakValueDictionary[str, asyncio.Lock]()
        self._kernel_sizes: dict[str, int] = {}  # The oldest comes first.

    def note_size(self, path: str, size: int) -> None:
        """The kernel takes the file to be this long."""
        self._kernel_sizes.pop(path, None)
        self._kernel_sizes[path] = size
        if len(self._kernel_sizes) > _REMEMBERED_SIZES:
            del self._kernel_sizes[next(iter(self._kernel_sizes))]

    async def open(self, path: str, flags: int) -> Handle:
        async with self._lock(path):
            shared = self.by_path[path] = await self._share(path, flags)
            handle = Handle(self, shared, flags)
            shared.handles.add(handle)
        if flags & os.O_TRUNC:
            try:
                await handle.truncate(0)
            except BaseException:
                await self.release(handle)
                raise
        return handle

    async def store(self, shared: SharedFile) -> None:
        async with self._lock(shared.path):
            if shared.file.has_changes:
                await shared.file.flush()
                await self._stored.amend(shared.path, shared.entry)

    async def release(self, handle: Handle) -> None:
        shared = handle.shared
        async with self._lock(shared.path):
            shared.handles.discard(handle)
            if not shared.handles:
                if self.by_path.get(shared.path) is shared:
                    del self.by_path[shared.path]
                    self.note_size(shared.path, shared.file.size)
                await shared.file.abort()

    async def follow(self, old: str, new: str, source: Segment, copy: Segment) -> None:
        """The object has moved, with all its changes stored."""
        self.by_path.pop(new, None)
        shared = self.by_path.pop(old, None)
        if shared and _is_same(shared.file.stored, source):
            earlier, shared.file = shared.file, await self._open_paged(new, copy)
            shared.path, self.by_path[new] = new, shared
            await earlier.abort()

    async def abandon(self) -> None:
        """The mount is ending, and what a program has half written must not replace an object."""
        while self.by_path:
            file = self.by_path.popitem()[1].file
            if file.has_changes:
                self._warn(f"{file.name} was still open, so its latest changes are not stored")
            await file.abort()

    async def _share(self, path: str, flags: int) -> SharedFile:
        """The file that is open already, unless the object has been replaced since."""
        tree, shared = self._stored, self.by_path.get(path)
        stored = await find_object(tree.client, tree.bucket, tree.key(path))
        if flags & os.O_CREAT and flags & os.O_EXCL and (stored or shared):
            raise OSError(errno.EEXIST, path)
        if shared and _is_same(shared.file.stored, stored):
            return shared
        self.by_path.pop(path, None)
        if stored is None:
            if not flags & os.O_CREAT:
                await tree.amend(path, None)
                raise OSError(errno.ENOENT, path)
            shared = SharedFile(path, await self._open_paged(path, None), None)
            shared.touch()
            return shared
        listed = await tree.find(path)
        entry = Entry(size=stored.size, modified_ns=listed.modified_ns if listed else None)
        await tree.amend(path, entry)
        is_appending = flags & (os.O_APPEND | os.O_CREAT | os.O_TRUNC) == os.O_APPEND
        if is_appending and self._kernel_sizes.get(path) != stored.size:
            # The kernel would append at the old size. This has it look again, and open again.
            raise OSError(errno.ESTALE, path)
        return SharedFile(path, await self._open_paged(path, stored), entry.modified_ns)

    async def _open_paged(self, path: str, stored: Segment | None) -> PagedFile:
        tree = self._stored
        headers = {} if stored else {"if-none-match": "*"}
        target = Target(tree.client, tree.bucket, tree.key(path), headers)
        return await open_paged(target, stored, self._cache, None)

    def _lock(self, path: str) -> asyncio.Lock:
        """Or an `open` could take this mount's own flush for another writer's."""
        return self._locks.setdefault(path, asyncio.Lock())


def _is_same(ours: Segment | None, found: Segment | None) -> bool:
    return ours.is_version(found.size, found.etag) if ours and found else ours is found
