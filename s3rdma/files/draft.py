"""An object's next version: the stored one, with changes laid over it."""

from s3rdma._util.counters import Counters
from s3rdma.files.cache import PageCache
from s3rdma.files.changes import Changes
from s3rdma.files.pager import Pager
from s3rdma.files.segments import Segment
from s3rdma.files.sink import Target
from s3rdma.files.source import Source
from s3rdma.files.stats import ReadCounts

_ZEROS = memoryview(bytes(64 << 10))


class Draft:
    """A byte is what was written there; else the stored one, unless that was cut off; else 0.

    `stored` is None until a new file is first stored.
    """

    size: int
    _kept: int  # How many of the stored bytes have not been cut off.

    def __init__(
        self,
        target: Target,
        stored: Segment | None,
        cache: PageCache,
        server: str,
        buffer_size: int,
    ) -> None:
        self.target = target
        self.buffer_size = buffer_size
        self._cache, self._server = cache, server
        self._changes = Changes(buffer_size)
        self._fetched = Counters()
        self.counts = ReadCounts(cache.page_size, self._fetched)
        self._start_from(stored)

    def is_as_stored(self, start: int, stop: int) -> bool:
        return stop <= self._kept and not self._changes.written(start, stop)

    async def read(self, offset: int, view: memoryview, *, cached: bool = True) -> None:
        if not view:
            return
        start, stop = offset, offset + len(view)
        # One request for all that lies between the changes at either end.
        written = self._changes.written(start, stop)
        if written and written[0][0] == start:
            start = written[0][1]
        if written and written[-1][1] == stop:
            stop = written[-1][0]
        if start < (end := min(stop, self._kept)):
            with view[start - offset : end - offset] as old:
                await (
                    self._pager.read(start, old) if cached else self._source.get_into(old, start)
                )
        for at in range(max(start, self._kept), stop, len(_ZEROS)):
            count = min(len(_ZEROS), stop - at)
            view[at - offset : at - offset + count] = _ZEROS[:count]
        await self._changes.lay_over(offset, view)

    async def write(self, offset: int, view: memoryview) -> None:
        self.is_changed = True
        await self._changes.write(offset, view)
        self.size = max(self.size, offset + len(view))

    def truncate(self, size: int) -> None:
        self.is_changed |= size != self.size
        self.size, self._kept = size, min(size, self._kept)
        self._changes.truncate(size)

    async def mark_stored(self, etag: str | None) -> None:
        """The object is now what the draft was."""
        old_pager = self._pager
        self._start_from(Segment(key=self.target.key, number=None, size=self.size, etag=etag))
        await old_pager.aclose()

    async def aclose(self) -> None:
        self.drop_changes()
        await self._pager.aclose()

    def drop_changes(self) -> None:
        self._changes.clear()

    def _start_from(self, stored: Segment | None) -> None:
        target, segments = self.target, [stored] if stored else []
        self.stored, self.is_changed = stored, stored is None
        self.size = self._kept = stored.size if stored else 0
        self._source = Source(
            target.client, target.bucket, target.key, target.access, segments, self._fetched
        )
        self._pager = Pager(self._source, self._cache, self.counts, self._server)
        self._changes.clear()
