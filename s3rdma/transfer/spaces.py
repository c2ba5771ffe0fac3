"""The memory of one range or part, as HTTP and as a window see it."""

import io
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass
from typing import Protocol, Self

from s3rdma.errors import RdmaUnavailableError
from s3rdma.rdma.memory import Block, Window, borrow
from s3rdma.rdma.pool import block_size
from s3rdma.rdma.provider import Access
from s3rdma.transfer.budget import Holder
from s3rdma.transfer.engine import Engine


class Space(Protocol):
    def view(self, nbytes: int) -> memoryview:
        """The first bytes, as a new view for the caller to release. Ask anew after a window."""

    def window(self, nbytes: int) -> Window | None:
        """None if the server cannot be let in here, so that a slot has to stand in."""


class Slot:
    """A buffer from the pool, counted against the budget until `release`."""

    def __init__(self, engine: Engine, block: Block, holder: Holder) -> None:
        self._engine = engine
        self._block = block
        self._holder = holder

    @classmethod
    async def take(
        cls, engine: Engine, nbytes: int, access: Access, holder: Holder = Holder.NETWORK
    ) -> Self:
        await engine.budget.reserve(block_size(nbytes), holder)
        try:
            return cls(engine, engine.pool.take(nbytes, access), holder)
        except BaseException:
            engine.budget.release(block_size(nbytes), holder)
            raise

    def release(self, *, reusable: bool = True) -> None:
        self._engine.pool.give_back(self._block, reusable=reusable)
        self._engine.budget.release(len(self._block.view), self._holder)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exc_info: object) -> None:
        self.release()

    def view(self, nbytes: int) -> memoryview:
        return self._safe_block().view[:nbytes]

    def window(self, nbytes: int) -> Window:
        return self._safe_block().window(0, nbytes)

    def _safe_block(self) -> Block:
        old = self._block
        if old.unsafe:
            self._block = self._engine.pool.take(len(old.view), old.access)
            if old.access is Access.READ:
                self._block.view[:] = old.view
            self._engine.pool.give_back(old)
        return self._block


@dataclass(slots=True)
class CallerMemory:
    """The caller's own buffer, from `offset` on. It may lie in one of the client's allocations."""

    engine: Engine
    buffer: memoryview
    access: Access
    allocation: tuple[Block, int] | None
    offset: int = 0

    @classmethod
    def wrap(cls, engine: Engine, buffer: memoryview, access: Access) -> Self:
        memory = cls(engine, buffer, access, engine.allocations.find(buffer))
        memory._refuse_if_unsafe()
        return memory

    def at(self, offset: int) -> Self:
        start = self.offset + offset
        return type(self)(self.engine, self.buffer, self.access, self.allocation, start)

    def view(self, nbytes: int) -> memoryview:
        if self.access is Access.WRITE:
            self._refuse_if_unsafe()
        return self.buffer[self.offset : self.offset + nbytes]

    def window(self, nbytes: int) -> Window | None:
        provider = self.engine.provider
        assert provider is not None
        if self.allocation is not None and not self.allocation[0].unsafe:
            block, start = self.allocation
            return block.window(start + self.offset, nbytes)
        if provider.registers_any_memory:
            return borrow(provider, self.view(nbytes), self.access)
        return None

    def _refuse_if_unsafe(self) -> None:
        if self.allocation is not None and self.allocation[0].unsafe:
            raise RdmaUnavailableError(
                "a request on this allocation was interrupted, and the server may still write to "
                "it; leave its `async with` block and allocate again"
            )


def unfilled_bytes(nbytes: int) -> io.BytesIO:
    """Fill its `getbuffer()`, release that, and `getvalue()` gives `bytes` with no copy."""
    return io.BytesIO(bytes(nbytes))


@asynccontextmanager
async def allocation(engine: Engine, nbytes: int) -> AsyncIterator[memoryview]:
    """It is registered by the first transfer that needs it, which can then say why that failed."""
    block = Block(engine.provider, max(nbytes, 1), Access.BOTH)
    engine.allocations.add(block)
    try:
        yield block.view[:nbytes]
    finally:
        engine.allocations.remove(block)
