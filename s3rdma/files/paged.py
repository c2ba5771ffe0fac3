"""A file that is open for reading and writing anywhere."""

import asyncio
import logging
import warnings
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import replace

from s3rdma._util.buffers import BytesLike, flat_view
from s3rdma._util.counters import Counters
from s3rdma._util.forks import ProcessTag
from s3rdma._util.validation import check_integer
from s3rdma.client import lifetime_of
from s3rdma.config.options import MAX_PART_SIZE, MAX_PARTS
from s3rdma.errors import ClosedError, InvalidArgumentError
from s3rdma.files.cache import PageCache
from s3rdma.files.draft import Draft
from s3rdma.files.rewrite import Rewrite
from s3rdma.files.seekable import SeekableFile
from s3rdma.files.segments import Segment
from s3rdma.files.sink import Target, default_buffer_size
from s3rdma.files.stats import ReadStats
from s3rdma.models import TransferResult

logger = logging.getLogger("s3rdma")

_MAX_SIZE = MAX_PARTS * MAX_PART_SIZE


class PagedFile(SeekableFile):
    """One object as a file that seeks, reads, writes and truncates. `files.open` makes it.

    Changes stay on this host until `flush` or `aclose`, which replace the object whole. Tasks may
    share the file; their calls run one at a time.
    """

    def __init__(self, draft: Draft, mode: str, own_cache: PageCache | None) -> None:
        super().__init__(f"s3://{draft.target.bucket}/{draft.target.key}")
        self.mode = mode
        self._draft = draft
        self._own_cache = own_cache
        self._lock = asyncio.Lock()
        self._process = ProcessTag()
        self._is_torn = False
        self._sent = Counters()
        self._last_stored = TransferResult(size=0, etag=draft.stored.etag if draft.stored else None)

    async def __aexit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        await (self.aclose() if error is None else self.abort())

    def __del__(self) -> None:
        if not self._closed and self.has_changes and not self._process.is_inherited:
            self._mark_closed()
            message = f"{self.name} was not closed, so its changes are discarded"
            logger.warning("%r", message)
            warnings.warn(message, ResourceWarning, stacklevel=2, source=self)

    @property
    def size(self) -> int:
        """The file's length, with the changes that are not stored yet."""
        return self._draft.size

    @property
    def has_changes(self) -> bool:
        """Whether `flush` has anything to store."""
        return self._draft.is_changed

    @property
    def stored(self) -> Segment | None:
        """The version that was opened or last flushed. None for a new file, until then."""
        return self._draft.stored

    @property
    def stats(self) -> TransferResult:
        """What has been uploaded so far, and how, with the `etag` of the stored version.

        Parts that the server copied take no path, and are not counted.
        """
        last = self._last_stored
        return replace(self._sent.result(), etag=last.etag, version_id=last.version_id)

    @property
    def read_stats(self) -> ReadStats:
        """What has been fetched so far: for reads, and to fill up the parts that changed."""
        return self._draft.counts.snapshot()

    async def write(self, data: BytesLike) -> int:
        """Write all of a contiguous buffer at the position, and return its size.

        It sends nothing, and `data` may be changed afterwards. Past the end, the gap reads as
        zeros. If it fails or is cancelled, the changes since the last flush cannot be stored.
        """
        with flat_view(data) as view, self._advancing(len(view)) as offset:
            return await self.write_at(offset, view)

    async def write_at(self, offset: int, data: BytesLike) -> int:
        """Write as `write` does, at `offset`, and leave the position alone."""
        with flat_view(data) as view:
            offset = check_integer("offset", offset)
            self._check_size(offset + len(view))
            async with self._exclusive():
                if view:
                    self._is_torn = True
                    await self._draft.write(offset, view)
                    self._is_torn = False
            return len(view)

    async def truncate(self, size: int | None = None) -> int:
        """Cut the file, or lengthen it with zeros, to `size` or the position, which stays."""
        size = self._position if size is None else check_integer("size", size)
        self._check_size(size)
        async with self._exclusive():
            self._draft.truncate(size)
        return size

    async def flush(self) -> None:
        """Replace the object with the file as it is now, if anything has changed.

        It uploads the parts that changed, and has the server copy the others. It raises
        `PreconditionError` if another writer has replaced or deleted the object. After a failure
        the changes are kept, and it may be called again.
        """
        async with self._exclusive():
            await self._store()

    async def aclose(self) -> None:
        """Flush and close. If it raises, the file is closed all the same, without its changes."""
        async with self._lock:
            if not self._closed:
                try:
                    self._check_usable()
                    await self._store()
                finally:
                    await self._close()

    async def abort(self) -> None:
        """Close, and drop the changes since the last flush."""
        async with self._lock:
            await self._close()

    async def _fill(self, offset: int, view: memoryview) -> None:
        async with self._exclusive():
            await self._draft.read(offset, view)

    async def _store(self) -> None:
        if self.has_changes:
            context = await lifetime_of(self._draft.target.client).running()
            self._last_stored = await Rewrite(context, self._draft, self._sent).store()
            await self._draft.mark_stored(self._last_stored.etag)

    async def _close(self) -> None:
        self._closed = True
        await self._draft.aclose()
        if self._own_cache:
            self._own_cache.clear()

    def _mark_closed(self) -> None:
        self._closed = True
        self._draft.drop_changes()

    @asynccontextmanager
    async def _exclusive(self) -> AsyncIterator[None]:
        async with self._lock:
            self._check_usable()
            yield

    def _check_usable(self) -> None:
        self._check_open()
        if self._is_torn:
            raise ClosedError(
                f"a write to {self.name} failed or was cancelled, so its changes are incomplete"
            )

    def _check_size(self, size: int) -> None:
        if size > _MAX_SIZE:
            raise InvalidArgumentError(f"{size} bytes are more than an object can hold")


async def open_paged(
    target: Target, stored: Segment | None, cache: PageCache | None, buffer_size: int | None
) -> PagedFile:
    """A file that starts as the object `stored` or, with None, empty."""
    context = await lifetime_of(target.client).running()
    owns_cache, cache = cache is None, cache or PageCache()
    # Whoever asks for a small cache wants little memory used.
    buffer_size = buffer_size or max(
        min(default_buffer_size(target.client), cache.capacity), cache.page_size
    )
    draft = Draft(target, stored, cache, str(context.session.endpoint.origin), buffer_size)
    return PagedFile(draft, "r+b" if stored else "w+b", cache if owns_cache else None)
