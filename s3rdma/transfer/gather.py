"""Writing many buffers as one object, without joining them first."""

from bisect import bisect_right
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from itertools import accumulate

from s3rdma.memory.borrowed import Extent
from s3rdma.memory.buffers import Buffer
from s3rdma.memory.manager import MemoryManager
from s3rdma.rdma.provider import Access


class GatherSource:
    """A part that lies in one extent is sent from there. Others are put together in the pool."""

    def __init__(self, memory: MemoryManager, extents: Sequence[Extent]) -> None:
        self._memory = memory
        self._extents = [extent for extent in extents if extent.nbytes] or extents[:1]
        self._starts = list(accumulate((extent.nbytes for extent in self._extents), initial=0))
        self.size = self._starts.pop()

    @asynccontextmanager
    async def load(self, start: int, stop: int) -> AsyncIterator[Buffer]:
        index = bisect_right(self._starts, start) - 1
        buffer, available = self._from(index, start)
        if available >= stop - start:
            yield buffer
            return
        with await self._memory.take(stop - start, Access.READ) as pooled:
            room = pooled.view(stop - start)
            while room:
                buffer, available = self._from(index, stop - len(room))
                await buffer.copy_to(room[:available])
                room, index = room[available:], index + 1
            yield pooled

    def _from(self, index: int, position: int) -> Extent:
        buffer, nbytes = self._extents[index]
        skipped = position - self._starts[index]
        return Extent(buffer.at(skipped), nbytes - skipped)
