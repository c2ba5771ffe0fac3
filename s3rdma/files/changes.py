"""What has been written to a paged file and is not stored yet."""

import os
import tempfile
from bisect import bisect_left, bisect_right
from typing import IO

from s3rdma._util.buffers import anonymous_memory
from s3rdma._util.concurrency import in_thread

Span = tuple[int, int]


class Changes:
    """Each byte lies at its own offset: in memory below `memory_size`, else in a temporary file.

    Both are sparse, so only the pages that were written take room. Only those bytes count that
    were written, so a write never has to fetch the rest of its page.
    """

    def __init__(self, memory_size: int) -> None:
        self._memory_size = memory_size
        self._memory = memoryview(bytearray())
        self._file: IO[bytes] | None = None
        self._bounds: list[int] = []  # Start, stop, start, stop... of what was written, ascending.

    def written(self, start: int, stop: int) -> list[Span]:
        """The spans between these offsets that have been written."""
        low, high = bisect_right(self._bounds, start), bisect_left(self._bounds, stop)
        bounds = [start] * (low % 2) + self._bounds[low:high] + [stop] * (high % 2)
        return list(zip(bounds[::2], bounds[1::2], strict=True))

    async def write(self, offset: int, view: memoryview) -> None:
        split = min(max(self._memory_size - offset, 0), len(view))
        if split:
            self._memory = self._memory or anonymous_memory(self._memory_size)
            self._memory[offset : offset + split] = view[:split]
        if split < len(view):
            with view[split:] as rest:
                await in_thread(self._write_file, offset + split, rest)
        start, stop = offset, offset + len(view)
        low, high = bisect_left(self._bounds, start), bisect_right(self._bounds, stop)
        self._bounds[low:high] = [start] * (1 - low % 2) + [stop] * (1 - high % 2)

    async def lay_over(self, offset: int, view: memoryview) -> None:
        """Copy what was written into `view`, which stands for the file from `offset`."""
        spilled = []
        for start, stop in self.written(offset, offset + len(view)):
            split = min(max(self._memory_size, start), stop)
            view[start - offset : split - offset] = self._memory[start:split]
            if split < stop:
                spilled.append((split, stop))
        if spilled:
            await in_thread(self._read_file, spilled, offset, view)

    def truncate(self, size: int) -> None:
        kept = bisect_left(self._bounds, size)
        self._bounds[kept:] = [size] * (kept % 2)

    def clear(self) -> None:
        self._bounds, self._memory = [], memoryview(bytearray())
        file, self._file = self._file, None
        if file is not None:
            file.close()

    def _write_file(self, offset: int, view: memoryview) -> None:
        self._file = self._file or tempfile.TemporaryFile(buffering=0, prefix="s3rdma-")  # noqa: SIM115
        done = 0
        while done < len(view):
            done += os.pwrite(self._file.fileno(), view[done:], offset + done)

    def _read_file(self, spans: list[Span], offset: int, view: memoryview) -> None:
        assert self._file is not None
        for start, stop in spans:
            while start < stop:
                count = os.preadv(
                    self._file.fileno(), [view[start - offset : stop - offset]], start
                )
                if not count:
                    raise OSError("the temporary file that holds the changes has been cut short")
                start += count
