"""Small reads, served from pages: each fetched once, neighbours together, and ahead of need."""

import asyncio
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial

from s3rdma._util.concurrency import wait_shielded
from s3rdma.files.cache import Page, PageCache
from s3rdma.files.source import Piece, Source
from s3rdma.files.stats import ReadCounts

# No page of a merged fetch can be used until all have come.
_MAX_MERGED_BYTES = 4 << 20
_MAX_AHEAD_BYTES = 16 << 20
# The kernel and thread pools send sequential reads a little out of order.
_READS_OUT_OF_ORDER = 4


@dataclass(eq=False, slots=True)
class _Fetch:
    """One request, for adjacent pages of one segment."""

    pages: list[Piece]
    waiters: int = 0
    task: asyncio.Task[dict[Hashable, Page]] = field(init=False)

    @property
    def size(self) -> int:
        return self.pages[-1].stop - self.pages[0].start

    def can_take(self, page: Piece) -> bool:
        last = self.pages[-1]
        adjacent = page.segment is last.segment and page.start == last.stop
        return adjacent and self.size + page.size <= _MAX_MERGED_BYTES


class Pager:
    """One file's use of a cache. Pages are cut from each segment's own start."""

    def __init__(self, source: Source, cache: PageCache, counts: ReadCounts, server: str) -> None:
        self._source = source
        self._store = cache._store  # noqa: SLF001
        self._page_size = cache.page_size
        self._counts = counts
        self._server = server
        self._unversioned = object()  # With no ETag to go by, pages are this file's alone.
        self._started: set[_Fetch] = set()
        self._run_start = self._run_stop = self._ahead_until = 0

    async def read(self, offset: int, view: memoryview) -> None:
        """A read of more than a page goes around the cache."""
        if not view:
            return
        self._counts.asked(offset, offset + len(view))
        if len(view) <= self._page_size <= self._store.capacity:
            await self._read_pages(offset, view)
        else:
            self._counts.bypasses += 1
            await self._source.get_into(view, offset)

    async def aclose(self) -> None:
        """Stop the fetches that this file started, unless a read is waiting for them."""
        unwanted = [fetch for fetch in self._started if not fetch.waiters]
        for fetch in unwanted:
            self._withdraw(fetch)
            fetch.task.cancel()
        await wait_shielded([fetch.task for fetch in unwanted])

    def forget_fetches(self) -> None:
        """After a fork, they are the parent's."""
        self._started = set()

    async def _read_pages(self, offset: int, view: memoryview) -> None:
        absent = []
        for page in self._pages(offset, offset + len(view)):
            data = self._store.get(self._key(page))
            if data is None:
                absent.append(page)
            else:
                self._counts.hits += 1
                _copy(data, page.offset, view, offset)
        missing = [page for page in absent if self._fetch_of(page) is None]
        self._counts.misses += len(missing)
        self._counts.hits += len(absent) - len(missing)
        for fetch in _merge(missing):
            self._start(fetch)
        self._read_ahead(offset, offset + len(view))
        if absent:
            await self._await_pages(absent, offset, view)

    async def _await_pages(self, pages: list[Piece], offset: int, view: memoryview) -> None:
        fetches = [self._store.fetches[self._source.client, self._key(page)] for page in pages]
        for fetch in fetches:
            fetch.waiters += 1
        try:
            for page, fetch in zip(pages, fetches, strict=True):
                # Unlike a plain await, this leaves the fetch to the others if it is cancelled.
                await asyncio.wait([fetch.task])
                _copy(fetch.task.result()[self._key(page)], page.offset, view, offset)
        finally:
            for fetch in fetches:
                fetch.waiters -= 1

    def _read_ahead(self, start: int, stop: int) -> None:
        """Keep twice as much ahead as has been read in sequence, topping up when half is left."""
        if abs(start - self._run_stop) > _READS_OUT_OF_ORDER * (stop - start):
            self._run_start = self._run_stop = self._ahead_until = start
        self._run_stop = max(self._run_stop, stop)
        window = min(2 * (start - self._run_start), _MAX_AHEAD_BYTES, self._store.capacity // 4)
        first = max(self._ahead_until, stop)
        if first - stop >= window // 2:
            return
        room = self._source.at_once - len(self._started)
        wanted: list[Piece] = []
        nbytes = 0
        for page in self._pages(first, min(stop + window, self._source.size)):
            if self._fetch_of(page) is None and self._store.get(self._key(page)) is None:
                nbytes += page.size
                room -= not wanted or wanted[-1].segment is not page.segment
                if room < 0 or not self._store.has_spare(nbytes):
                    break
                wanted.append(page)
            self._ahead_until = page.offset + page.size
        for fetch in _merge(wanted):
            self._start(fetch)

    def _pages(self, start: int, stop: int) -> Iterator[Piece]:
        """The whole pages that hold these bytes of the file."""
        step = self._page_size
        for piece in self._source.pieces(start, stop):
            segment, base = piece.segment, piece.offset - piece.start
            for at in range(piece.start - piece.start % step, piece.stop, step):
                yield Piece(segment, at, min(at + step, segment.size), base + at)

    def _key(self, page: Piece) -> Hashable:
        segment = page.segment
        version = segment.etag or self._unversioned
        return self._server, self._source.bucket, segment.key, version, page.start, page.stop

    def _fetch_of(self, page: Piece) -> _Fetch | None:
        return self._store.fetches.get((self._source.client, self._key(page)))

    def _start(self, fetch: _Fetch) -> None:
        self._store.reserve(fetch.size)
        fetch.task = asyncio.create_task(self._load(fetch))
        fetch.task.add_done_callback(partial(self._on_done, fetch))
        self._started.add(fetch)
        for page in fetch.pages:
            self._store.fetches[self._source.client, self._key(page)] = fetch

    async def _load(self, fetch: _Fetch) -> dict[Hashable, Page]:
        start, data = fetch.pages[0].start, bytearray(fetch.size)
        await self._source.get_into(memoryview(data), fetch.pages[0].offset)
        if len(fetch.pages) == 1:
            return {self._key(fetch.pages[0]): data}
        # Copies, since a view would keep its evicted neighbours in memory.
        return {self._key(p): data[p.start - start : p.stop - start] for p in fetch.pages}

    def _on_done(self, fetch: _Fetch, task: asyncio.Task[dict[Hashable, Page]]) -> None:
        """A failure goes to those who wait. If none does, the next read fetches again."""
        failed = task.cancelled() or task.exception() is not None
        self._store.settle(fetch.size, {} if failed else task.result())
        self._withdraw(fetch)

    def _withdraw(self, fetch: _Fetch) -> None:
        if fetch in self._started:
            self._started.remove(fetch)
            for page in fetch.pages:
                del self._store.fetches[self._source.client, self._key(page)]


def _merge(pages: Iterable[Piece]) -> list[_Fetch]:
    fetches: list[_Fetch] = []
    for page in pages:
        if fetches and fetches[-1].can_take(page):
            fetches[-1].pages.append(page)
        else:
            fetches.append(_Fetch([page]))
    return fetches


def _copy(page: Page, page_offset: int, view: memoryview, view_offset: int) -> None:
    """Copy the bytes of the file that both cover."""
    start = max(page_offset, view_offset)
    stop = min(page_offset + len(page), view_offset + len(view))
    shared = memoryview(page)[start - page_offset : stop - page_offset]
    view[start - view_offset : stop - view_offset] = shared
