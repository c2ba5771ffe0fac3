"""A file that is open for reading."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Self

from s3rdma._util.buffers import BytesLike, flat_view, unfilled_bytes
from s3rdma._util.validation import check_integer
from s3rdma.client import Client, lifetime_of
from s3rdma.errors import ClosedError, InvalidArgumentError
from s3rdma.files.cache import PageCache
from s3rdma.files.pager import Pager
from s3rdma.files.segments import Segment, discover
from s3rdma.files.source import Source
from s3rdma.files.stats import ReadCounts, ReadStats

_ANY_NEGATIVE = -(1 << 63)
_FIRST_LINE_GUESS = 256


class FileReader:
    """One object, or a run of segments, as a seekable file. `files.open` makes it.

    A read is short only at the end of the file. It returns the bytes that the file had when it was
    opened or refreshed, or raises. Any number of tasks may call the `_at` methods at once.
    """

    mode = "rb"

    def __init__(self, source: Source, cache: PageCache | None, server: str) -> None:
        self.name = f"s3://{source.bucket}/{source.key}"
        self._source = source
        self._cache = cache or PageCache()
        self._owns_cache = cache is None
        self._counts = ReadCounts(self._cache.page_size, source.counters)
        self._pager = Pager(source, self._cache, self._counts, server)
        self._position = 0
        self._closed = False

    async def __aenter__(self) -> Self:
        self._check_open()
        return self

    async def __aexit__(self, *exc_info: object) -> None:
        await self.aclose()

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.name!r}>"

    @property
    def closed(self) -> bool:
        return self._closed

    @property
    def size(self) -> int:
        return self._source.size

    @property
    def segments(self) -> tuple[Segment, ...]:
        """The objects that make up the file, in order."""
        return self._source.segments

    @property
    def stats(self) -> ReadStats:
        """The totals so far, as a snapshot."""
        return self._counts.snapshot()

    def tell(self) -> int:
        self._check_open()
        return self._position

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        """Move, as in any file, with no request. Past the end, reads return nothing."""
        origins = (0, self.tell(), self.size)
        origin = origins[check_integer("whence", whence, os.SEEK_SET, os.SEEK_END)]
        position = origin + check_integer("offset", offset, _ANY_NEGATIVE)
        if position < 0:
            raise InvalidArgumentError(f"cannot seek to {position}, before the start of the file")
        self._position = position
        return position

    async def read(self, size: int | None = -1) -> bytes:
        """Read `size` bytes from the position, or with -1 or None all the rest."""
        count = self._available(self._position, size)
        with self._advancing(count) as offset:
            return await self.read_at(offset, count)

    async def readinto(self, buffer: BytesLike) -> int:
        """Fill a writable, contiguous buffer from the position, and return the count."""
        with (
            flat_view(buffer, writable=True) as view,
            self._advancing(self._available(self._position, len(view))) as offset,
        ):
            return await self.readinto_at(offset, view)

    async def readline(self, size: int | None = -1) -> bytes:
        """Read through the next newline, but no more than `size` bytes."""
        start, most = self._position, self._available(self._position, size)
        line, step = bytearray(), _FIRST_LINE_GUESS
        while len(line) < most and not line.endswith(b"\n"):
            chunk = await self.read_at(start + len(line), min(step, most - len(line)))
            text, newline, _ = chunk.partition(b"\n")
            line += text + newline
            step = max(step, len(line))
        self._position = start + len(line)
        return bytes(line)

    async def read_at(self, offset: int, size: int | None = -1) -> bytes:
        """Read as `read` does, from `offset`, and leave the position alone."""
        storage = unfilled_bytes(self._available(check_integer("offset", offset), size))
        with storage.getbuffer() as view:
            await self._fill(int(offset), view)
        return storage.getvalue()

    async def readinto_at(self, offset: int, buffer: BytesLike) -> int:
        """Read as `readinto` does, from `offset`, and leave the position alone."""
        offset = check_integer("offset", offset)
        with (
            flat_view(buffer, writable=True) as whole,
            whole[: self._available(offset, len(whole))] as view,
        ):
            await self._fill(offset, view)
            return len(view)

    async def refresh(self) -> int:
        """Take in the segments that a writer has added since, and return the new size.

        If any of the known ones has changed or gone, it raises `PreconditionError`.
        """
        self._check_open()
        await self._source.refresh()
        return self.size

    async def aclose(self) -> None:
        """Stop reading ahead. `stats` stays readable."""
        self._closed = True
        await self._pager.aclose()
        if self._owns_cache:
            self._cache.clear()

    def _move_to(self, client: Client) -> None:
        """Go on in a forked child, with the child's client."""
        self._source.client = client
        self._pager.forget_fetches()

    async def _fill(self, offset: int, view: memoryview) -> None:
        if not view:
            return
        self._counts.asked(offset, offset + len(view))
        if self._pager.serves(len(view)):
            await self._pager.read(offset, view)
        else:
            self._counts.bypasses += 1
            await self._source.get_into(view, offset)

    def _available(self, offset: int, size: int | None) -> int:
        self._check_open()
        wanted = -1 if size is None else check_integer("size", size, _ANY_NEGATIVE)
        rest = max(self.size - offset, 0)
        return rest if wanted < 0 else min(wanted, rest)

    @contextmanager
    def _advancing(self, count: int) -> Iterator[int]:
        """Move first, so that reads at the same time get bytes of their own; back on failure."""
        start = self._position
        self._position += count
        try:
            yield start
        except BaseException:
            self._position = start
            raise

    def _check_open(self) -> None:
        if self._closed:
            raise ClosedError(f"the file {self.name} is closed")


async def open_reader(
    client: Client, bucket: str, key: str, headers: Mapping[str, str], cache: PageCache | None
) -> FileReader:
    segments = await discover(client, bucket, key, headers)
    server = str((await lifetime_of(client).running()).session.endpoint.origin)
    return FileReader(Source(client, bucket, key, headers, segments), cache, server)
