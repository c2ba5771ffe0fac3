"""Where a client's transfers get their buffers."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial

from s3rdma._util.concurrency import in_thread
from s3rdma.memory.block import Allocations, Block
from s3rdma.memory.budget import Holder, MemoryBudget
from s3rdma.memory.buffers import PooledBuffer, UserBuffer
from s3rdma.memory.pool import BlockPool, block_size
from s3rdma.rdma.provider import Access, Provider


class MemoryManager:
    """It belongs to one event loop."""

    def __init__(self, provider: Provider | None, limit: int) -> None:
        self.budget = MemoryBudget(limit)
        self.pool = BlockPool(provider, limit)
        self._allocations = Allocations()

    async def take(
        self, nbytes: int, access: Access, holder: Holder = Holder.NETWORK
    ) -> PooledBuffer:
        """Waits for room in the budget, which the buffer counts against until it is released."""
        await self.budget.reserve(block_size(nbytes), holder)
        release = partial(self.budget.release, block_size(nbytes), holder)
        try:
            return PooledBuffer(self.pool, self.pool.take(nbytes, access), release)
        except BaseException:
            release()
            raise

    def wrap(self, view: memoryview, access: Access) -> UserBuffer:
        buffer = UserBuffer(self.pool, view, access, self._allocations.find(view))
        buffer.refuse_if_tainted()
        return buffer

    @asynccontextmanager
    async def allocation(self, nbytes: int) -> AsyncIterator[memoryview]:
        """It is registered by the first transfer that needs it, which can say why that failed."""
        block = Block(self.pool.provider, max(nbytes, 1), Access.BOTH)
        self._allocations.add(block)
        try:
            yield block.view[:nbytes]
        finally:
            try:
                if block.is_slow_to_revoke:
                    await in_thread(block.revoke)
            finally:
                self._allocations.remove(block)

    def close(self) -> None:
        self._allocations.close()
        self.pool.close()
