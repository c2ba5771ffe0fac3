"""What every file that reads has: a position, and the ways to read."""

import os
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Self

from s3rdma._util.buffers import BytesLike, flat_view, unfilled_bytes
from s3rdma._util.validation import check_integer
from s3rdma.errors import ClosedError, InvalidArgumentError

_ANY_NEGATIVE = -(1 << 63)
_FIRST_LINE_GUESS = 256


class SeekableFile(ABC):
    def __init__(self, name: str) -> None:
        self.name = name
        self._position = 0
        self._closed = False

    async def __aenter__(self) -> Self:
        self._check_open()
        return self

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.name!r}>"

    @property
    def closed(self) -> bool:
        return self._closed

    @property
    @abstractmethod
    def size(self) -> int: ...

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

    @abstractmethod
    async def _fill(self, offset: int, view: memoryview) -> None:
        """Fill all of `view`, which may be empty, from `offset`."""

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
