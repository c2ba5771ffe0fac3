"""What an upload reads from."""

import inspect
import io
from collections.abc import AsyncIterable, AsyncIterator, Iterable, Mapping
from contextlib import AbstractAsyncContextManager, asynccontextmanager, nullcontext
from typing import Any, Protocol

from s3rdma._util.buffers import flat_view
from s3rdma._util.checksums import Checksum
from s3rdma._util.concurrency import in_daemon_thread, in_thread
from s3rdma._util.localfs import SourceFile
from s3rdma.errors import InvalidArgumentError, InvalidTypeError
from s3rdma.memory.buffers import Buffer, HostBuffer
from s3rdma.memory.manager import MemoryManager
from s3rdma.rdma.provider import Access

_READ_BYTES = 1 << 20
_END = object()
# Those whose `seekable` can be believed. A GzipFile says yes even over a pipe.
_PLAIN_FILES = (io.BytesIO, io.BufferedReader, io.BufferedRandom, io.FileIO)


class SizedSource(Protocol):
    """Any of its parts can be had, and had again."""

    size: int

    def load(self, start: int, stop: int) -> AbstractAsyncContextManager[Buffer]: ...


class BufferSource:
    def __init__(self, memory: MemoryManager, view: memoryview) -> None:
        self.size = len(view)
        self._buffer = memory.wrap(view, Access.READ)
        provider = memory.pool.provider
        is_allocated = self._buffer.allocation is not None
        self.is_staged = not (is_allocated or (provider and provider.registers_any_memory))

    def load(self, start: int, stop: int) -> AbstractAsyncContextManager[HostBuffer]:
        return nullcontext(self._buffer.at(start) if start else self._buffer)


class FileSource:
    def __init__(self, memory: MemoryManager, file: SourceFile) -> None:
        self.size = file.size
        self._memory = memory
        self.file = file

    @asynccontextmanager
    async def load(self, start: int, stop: int) -> AsyncIterator[HostBuffer]:
        with await self._memory.take(stop - start, Access.READ) as pooled:
            await in_thread(self._read, pooled.view(stop - start), start)
            yield pooled

    def _read(self, view: memoryview, offset: int) -> None:
        self.file.read(view, offset)
        self.file.check_unchanged()


class StreamSource:
    """A file object or an iterable, read once and in order.

    Blocking ones are read in a thread. They may block for ever, so a cancellation leaves that
    thread behind, and the buffer that it was filling must not be used again.
    """

    def __init__(self, data: Any) -> None:
        self._data = data
        self._pending = memoryview(b"")
        self._read: Any = None
        self._awaitable: Any = None
        self.ended = False
        read = getattr(data, "read", None)
        if isinstance(data, io.TextIOBase):
            raise InvalidTypeError("the file is open in text mode; open it with 'rb'")
        if inspect.iscoroutinefunction(read):
            self._chunks: Any = _read_async(read)
        elif isinstance(data, AsyncIterable):
            self._chunks = aiter(data)
        elif callable(read):
            self._chunks, self._read = _read_blocking(read), read
        elif isinstance(data, Iterable) and not isinstance(data, str | Mapping | set | frozenset):
            self._chunks = iter(data)
        else:
            remedy = "encode text, and use upload_file for a path"
            raise InvalidTypeError(
                "data must be a buffer, a binary file or an iterable of bytes, "
                f"not {type(data).__name__}; {remedy}"
            )

    async def checksum_ahead(self, algorithm: str) -> tuple[str, int] | None:
        """Before any `fill`: the checksum and size of all the data, if it can be read twice."""
        if type(self._data) in _PLAIN_FILES and self._data.seekable():
            return await in_daemon_thread(self._read_ahead, algorithm)
        return None

    def _read_ahead(self, algorithm: str) -> tuple[str, int]:
        checksum, start, size = Checksum(algorithm), self._data.tell(), 0
        for chunk in _read_blocking(self._data.read):
            checksum.update(chunk)
            size += len(chunk)
        self._data.seek(start)
        return checksum.value(), size

    async def fill(self, view: memoryview) -> int:
        """Fill `view`, and look one chunk further so that `ended` is known. Returns the count."""
        filled = 0
        if not isinstance(self._chunks, AsyncIterator):
            filled = await in_daemon_thread(self._fill_blocking, view)
            if self._awaitable is None:
                return filled
            self._chunks = _read_async(self._read, self._awaitable)
        filled = self._drain(view, filled)
        while self._wants_chunk():
            self._hold(await anext(self._chunks, _END))
            filled = self._drain(view, filled)
        return filled

    def _fill_blocking(self, view: memoryview) -> int:
        filled = self._drain(view, 0)
        while self._wants_chunk():
            chunk = next(self._chunks, _END)
            if self._read is not None and inspect.isawaitable(chunk):
                self._awaitable = chunk  # Only calling `read` has shown that it is asynchronous.
                break
            self._hold(chunk)
            filled = self._drain(view, filled)
        return filled

    def _wants_chunk(self) -> bool:
        return not self._pending and not self.ended

    def _hold(self, chunk: object) -> None:
        if chunk is _END:
            self.ended = True
        else:
            self._pending = flat_view(chunk)

    def _drain(self, view: memoryview, filled: int) -> int:
        count = min(len(self._pending), len(view) - filled)
        view[filled : filled + count] = self._pending[:count]
        # An empty slice would still pin a chunk that its producer means to resize.
        self._pending = self._pending[count:] or memoryview(b"")
        return filled + count


def _read_blocking(read: Any) -> Iterable[bytes]:
    while chunk := _checked(read(_READ_BYTES)):
        yield chunk


async def _read_async(read: Any, begun: Any = None) -> AsyncIterator[bytes]:
    chunk = await (read(_READ_BYTES) if begun is None else begun)
    while _checked(chunk):
        yield chunk
        chunk = await read(_READ_BYTES)


def _checked(chunk: bytes | None) -> bytes:
    if chunk is None:  # "Nothing yet", which must not pass for the end.
        raise InvalidArgumentError("the file is in non-blocking mode; pass a blocking one")
    return chunk
