"""The memory of one range or part.

RDMA needs only a `Buffer`, which may stand for memory that the CPU cannot touch. HTTP and
checksums need a `HostBuffer`.
"""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Protocol, Self

from s3rdma._util.concurrency import Runtime
from s3rdma.errors import RdmaUnavailableError
from s3rdma.memory.block import Block, Window, borrow, is_slow_to_pin
from s3rdma.memory.pool import BlockPool
from s3rdma.rdma.provider import Access

_COPY_STEP_BYTES = 8 << 20


class Buffer(Protocol):
    def window(self, nbytes: int) -> Window | None:
        """Grant the server access to the first bytes. None if this memory cannot be registered,
        so that they have to be staged in a pooled buffer. Raises `RegistrationError`.

        It may block, and so is called in a thread: see `open_window`.
        """

    async def copy_to(self, target: memoryview) -> None:
        """Fill `target` with the first bytes."""

    async def copy_from(self, source: memoryview) -> None:
        """Replace the first bytes."""


class HostBuffer:
    """A `Buffer` that the CPU can read and write in place."""

    __slots__ = ()

    def view(self, nbytes: int) -> memoryview:
        """The first bytes, as a new view for the caller to release. Ask anew after a window."""
        raise NotImplementedError

    def window(self, nbytes: int) -> Window | None:
        return None

    def is_slow_to_open(self, nbytes: int) -> bool:
        """Whether `window` has much memory to register."""
        return False

    async def copy_to(self, target: memoryview) -> None:
        with self.view(len(target)) as source:
            await _copy(source, target)

    async def copy_from(self, source: memoryview) -> None:
        with self.view(len(source)) as target:
            await _copy(source, target)


class PooledBuffer(HostBuffer):
    """A block of the pool's, held until `release` or until it is collected."""

    def __init__(
        self, pool: BlockPool, block: Block, on_release: Callable[[], object] | None = None
    ) -> None:
        self._pool = pool
        self._block: Block | None = block
        self._on_release = on_release

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exc_info: object) -> None:
        self.release()

    def __del__(self) -> None:
        if self._block is not None:
            self._pool.give_back_later(self._block)

    def release(self, *, reusable: bool = True) -> None:
        block, self._block = self._block, None
        if block is not None:
            self._pool.give_back(block, reusable=reusable)
            if self._on_release is not None:
                self._on_release()

    def view(self, nbytes: int) -> memoryview:
        return self._untainted_block().view[:nbytes]

    def window(self, nbytes: int) -> Window:
        block = self._untainted_block()
        return self._pool.with_room(lambda: block.window(0, nbytes))

    def is_slow_to_open(self, nbytes: int) -> bool:
        return self._block is not None and self._block.is_slow_to_open

    def _untainted_block(self) -> Block:
        old = self._block
        assert old is not None
        if not old.tainted:
            return old
        self._block = new = self._pool.take(len(old.view), old.access)
        if old.access is Access.READ:
            new.view[:] = old.view
        self._pool.give_back(old)
        return new


@dataclass(slots=True)
class UserBuffer(HostBuffer):
    """The caller's own memory, from `offset` on. It may lie in one of the client's allocations."""

    pool: BlockPool
    memory: memoryview
    access: Access
    allocation: tuple[Block, int] | None = None
    offset: int = 0

    def at(self, offset: int) -> Self:
        start = self.offset + offset
        return type(self)(self.pool, self.memory, self.access, self.allocation, start)

    def view(self, nbytes: int) -> memoryview:
        if self.access is Access.WRITE:
            self.refuse_if_tainted()
        return self.memory[self.offset : self.offset + nbytes]

    def window(self, nbytes: int) -> Window | None:
        provider = self.pool.provider
        assert provider is not None
        if self.allocation is not None and not self.allocation[0].tainted:
            block, start = self.allocation
            return self.pool.with_room(lambda: block.window(start + self.offset, nbytes))
        if provider.registers_any_memory:
            return self.pool.with_room(lambda: borrow(provider, self.view(nbytes), self.access))
        return None

    def is_slow_to_open(self, nbytes: int) -> bool:
        if self.allocation is not None:
            return self.allocation[0].is_slow_to_open
        return is_slow_to_pin(self.pool.provider, nbytes)

    def refuse_if_tainted(self) -> None:
        if self.allocation is not None and self.allocation[0].tainted:
            raise RdmaUnavailableError(
                "a request on this allocation was interrupted, and the server may still write to "
                "it; leave its `async with` block and allocate again"
            )


async def open_window(buffer: Buffer, nbytes: int, runtime: Runtime) -> Window | None:
    """The one way in which a driver opens a window. A cancellation leaves none open."""
    if isinstance(buffer, HostBuffer) and not buffer.is_slow_to_open(nbytes):
        return buffer.window(nbytes)
    opened: list[Window | None] = []
    try:
        await runtime.offload(lambda: opened.append(buffer.window(nbytes)))
    except BaseException:
        if opened and opened[0]:
            await close_window(opened[0], runtime, settled=True)  # Its token has gone nowhere.
        raise
    return opened[0]


async def close_window(window: Window, runtime: Runtime, *, settled: bool) -> None:
    """The one way in which a driver closes one. A cancellation waits until that is done."""
    try:
        if window.is_slow_to_close(settled=settled):
            await runtime.offload(partial(window.close, settled=settled))
    finally:
        window.close(settled=settled)  # Also if no thread was to be had.


async def _copy(source: memoryview, target: memoryview) -> None:
    for start in range(0, len(source), _COPY_STEP_BYTES):
        if start:
            await asyncio.sleep(0)  # A part of gigabytes must not hold the loop.
        target[start : start + _COPY_STEP_BYTES] = source[start : start + _COPY_STEP_BYTES]
