"""Reads in order, in bounded memory."""

import asyncio
from collections import deque
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Self

from s3rdma._util.buffers import unfilled_bytes
from s3rdma._util.concurrency import wait_shielded
from s3rdma.errors import ClosedError
from s3rdma.memory.budget import Holder
from s3rdma.memory.buffers import UserBuffer
from s3rdma.models import TransferResult
from s3rdma.rdma.provider import Access
from s3rdma.transfer.download.ranges import RangeReader
from s3rdma.transfer.download.schedule import spans
from s3rdma.transfer.download.to_memory import NewBytes

_MAX_CHUNKS_AHEAD = 4


class ObjectStream:
    """An object's bytes as chunks of `part_size`, for `async for`. `Client.stream` makes these.

    `size` is how many bytes it yields in all.
    """

    def __init__(self, reader: RangeReader, first: bytes) -> None:
        self.size = reader.stop - reader.start
        self._reader = reader
        self._first = first
        self._spans = spans(
            reader.start + len(first), reader.stop, reader.context.options.base_part_size
        )
        self._unasked = next(self._spans, None)
        self._ahead: deque[tuple[asyncio.Task[bytes], int]] = deque()
        self._yielded = 0
        self._broken = False

    @property
    def result(self) -> TransferResult:
        """What has been fetched so far, and how."""
        return self._reader.result()

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> bytes:
        if self._broken:
            raise ClosedError("the stream has failed or is closed; open a new one")
        if not (self._first or self._ahead or self._unasked):
            raise StopAsyncIteration
        # Going on after a failure or a cancellation would skip a chunk.
        self._broken = True
        chunk = await self._next_chunk()
        if self._reader.verifier is not None:
            await self._reader.verifier.add(self._yielded, chunk)
            if not (self._ahead or self._unasked):
                await self._reader.verify(None)
        self._yielded += len(chunk)
        self._broken = False
        return chunk

    async def _next_chunk(self) -> bytes:
        self._read_ahead()
        if self._first:
            chunk, self._first = self._first, b""
        elif self._ahead:
            chunk = await self._ahead[0][0]
            self._reader.context.memory.budget.release(self._ahead.popleft()[1], Holder.READER)
        else:
            assert self._unasked is not None
            span, self._unasked = self._unasked, next(self._spans, None)
            chunk = await self._fetch(*span)
        return chunk

    def _read_ahead(self) -> None:
        while self._unasked and len(self._ahead) < _MAX_CHUNKS_AHEAD:
            start, stop = self._unasked
            if not self._reader.context.memory.budget.reserve_spare(stop - start):
                return
            self._unasked = next(self._spans, None)
            self._ahead.append((asyncio.create_task(self._fetch(start, stop)), stop - start))

    async def _fetch(self, start: int, stop: int) -> bytes:
        chunk = unfilled_bytes(stop - start)
        with chunk.getbuffer() as view:
            buffer = UserBuffer(self._reader.context.memory.pool, view, Access.WRITE)
            await self._reader.read(start, stop, buffer)
        return chunk.getvalue()

    async def _close(self) -> None:
        self._broken = True
        tasks = [task for task, _ in self._ahead]
        for task, reserved in self._ahead:
            task.cancel()
            self._reader.context.memory.budget.release(reserved, Holder.READER)
        self._ahead.clear()
        await wait_shielded(tasks)


@asynccontextmanager
async def open_stream(reader: RangeReader) -> AsyncIterator[ObjectStream]:
    """The first chunk is read at once, so that a missing object is an error on entry."""
    first = NewBytes(reader, reader.context.options.base_part_size)
    reader.sums_ranges = False
    try:
        await reader.read(reader.start, reader.first_stop(), first)
        stream = ObjectStream(reader, first.value())
        del first
        if not stream.size:
            await reader.verify(None)
        try:
            yield stream
        finally:
            await stream._close()  # noqa: SLF001
    finally:
        await reader.cancel()
