"""Read-ahead that remembers, so that a reader that jumps about does not fetch bytes twice."""

from collections.abc import Callable, Iterator

from fsspec.caching import ReadAheadCache

# Besides the newest extent.
_KEPT_BYTES = 64 << 20
_KEPT_BLOCKS = 8
_KEPT_EXTENTS = 64


class ExtentCache(ReadAheadCache):  # type: ignore[misc]
    """A miss fetches what fsspec's read-ahead would, less what is held already."""

    def __init__(
        self,
        blocksize: int,
        fetcher: Callable[[int, int], bytes],
        size: int,
        fetch_into: Callable[[int, memoryview], object],
    ) -> None:
        super().__init__(blocksize, fetcher, size)
        self._fetch_into = fetch_into
        self._extents: dict[int, bytes] = {}  # By start. The most recently used is the last.

    def add(self, start: int, data: bytes) -> None:
        room = min(_KEPT_BYTES, _KEPT_BLOCKS * self.blocksize)
        while sum(map(len, self._extents.values())) > room or len(self._extents) > _KEPT_EXTENTS:
            del self._extents[next(iter(self._extents))]
        self._extents[start] = data

    def read_into(self, start: int, view: memoryview) -> None:
        """What is missing goes straight into `view` if it is a block or more."""
        for first, last, data, offset in self._pieces(start, start + len(view)):
            with view[first - start : last - start] as part:
                if data is None:
                    self._fetch_into(first, part)
                else:
                    part[:] = memoryview(data)[offset : offset + len(part)]

    def _fetch(self, start: int | None, end: int | None) -> bytes:
        stop = self.size if end is None else min(end, self.size)
        return b"".join(
            self.fetcher(first, last) if data is None else data[offset : offset + last - first]
            for first, last, data, offset in self._pieces(start or 0, stop)
        )

    def _pieces(self, start: int, stop: int) -> Iterator[tuple[int, int, bytes | None, int]]:
        """Each piece's bounds, the extent that has it, and where. A large gap has no extent."""
        while start < stop:
            held = (
                at for at, data in reversed(self._extents.items()) if 0 <= start - at < len(data)
            )
            if (at := next(held, None)) is not None:
                self.hit_count += 1
                data = self._extents[at] = self._extents.pop(at)
            else:
                self.miss_count += 1
                gap_end = min((at for at in self._extents if at > start), default=self.size)
                if (last := min(stop, gap_end)) - start >= self.blocksize:
                    self.total_requested_bytes += last - start
                    yield start, last, None, 0
                    start = last
                    continue
                at, data = start, self.fetcher(start, min(stop + self.blocksize, gap_end))
                self.total_requested_bytes += len(data)
                self.add(at, data)
            last = min(stop, at + len(data))
            yield start, last, data, start - at
            start = last
