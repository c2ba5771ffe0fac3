"""A blocking file that is open for writing. Its object appears whole, or not at all."""

import io
import logging
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import IO, Any, NoReturn, TypeVar

from fsspec import AbstractFileSystem
from fsspec.compression import compr
from fsspec.core import get_compression

from s3rdma._util.buffers import BytesLike, flat_view
from s3rdma.errors import ClosedError, InvalidArgumentError
from s3rdma.files.writer import FileWriter
from s3rdma.fsspec.errors import as_s3fs_raises
from s3rdma.fsspec.unfinished import AbortGuard, is_closed_by_failure
from s3rdma.sync.client import SyncClient, portal_of

T = TypeVar("T")
logger = logging.getLogger("s3rdma")

# Smaller writes are gathered first, since each change of thread costs as much as a large copy.
_GATHERED_BYTES = 256 << 10


def open_file(
    fs: AbstractFileSystem, path: str, mode: str, compression: str | None, **options: Any
) -> Any:
    """fsspec's `open`, with text and compressed files that tell their `WriteFile` how they end."""
    if "r" in mode:
        return AbstractFileSystem.open(fs, path, mode, compression=compression, **options)
    text = {
        name: options.pop(name) for name in ("encoding", "errors", "newline") if name in options
    }
    compressor = get_compression(path, compression)
    file = AbstractFileSystem.open(fs, path, mode.strip("bt") + "b", **options)
    if compressor:
        file = CompressedFile(compr[compressor](file, mode=mode[0]), file)
    return file if "b" in mode else TextFile(file, **text)


class _ClosesOnExit(io.IOBase):
    def __exit__(self, *exc_info: object) -> None:
        """In Python, so that `is_closed_by_failure` finds the exception on the stack."""
        self.close()


class TextFile(_ClosesOnExit, io.TextIOWrapper):
    def discard(self) -> None:
        self.buffer.discard()  # type: ignore[attr-defined]


class WriteFile(_ClosesOnExit, io.BufferedIOBase):
    """`close` stores the object or, in a transaction, leaves that to `commit`."""

    def __init__(
        self,
        fs: AbstractFileSystem,
        client: SyncClient,
        path: str,
        mode: str,
        open_writer: Callable[[], Awaitable[FileWriter]],
        *,
        autocommit: bool,
    ) -> None:
        self.fs, self.path, self.mode, self.autocommit = fs, path, mode, autocommit
        self.discarded = False
        self._portal = portal_of(client)
        self._writer = self._run(open_writer)
        self._position = self._writer.size
        self._gathered = bytearray()
        self._abandoned = False
        self._guard = AbortGuard(self, client, self._writer)

    def __del__(self) -> None:
        """The base class would close the file, and so store what may be half of it."""

    def __reduce__(self) -> NoReturn:
        raise TypeError("a file that is open for writing cannot be pickled")

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.path!r}>"

    def writable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._position

    def write(self, data: BytesLike) -> int:
        if self.closed:
            raise ClosedError(f"the file {self.path} is closed")
        with flat_view(data) as view:
            if len(self._gathered) + len(view) < _GATHERED_BYTES:
                self._gathered += view
            else:
                self._send(data)
            self._position += len(view)
            return len(view)

    def flush(self, force: bool = False) -> None:
        """Nothing shows before `close`, so there is nothing to do."""

    def close(self) -> None:
        if self.closed:
            return
        try:
            if self._abandoned:
                self._guard.abandon()
            elif is_closed_by_failure():
                logger.warning("%r is not stored, since its `with` block raised", self.path)
                self.discard()
            elif self.autocommit:
                self._store()
        finally:
            super().close()

    def commit(self) -> None:
        """Store a file that was closed in a transaction."""
        if not self.closed:
            self.discard()
            raise InvalidArgumentError(f"{self.path} is still open, so it is not stored")
        if self.discarded:
            raise ClosedError(f"{self.path} was discarded, so it cannot be stored")
        self._store()

    def discard(self) -> None:
        """Close the file, and leave the key as it was."""
        super().close()
        self._gathered = bytearray()
        if not (self._writer.closed or self._portal.inherited):
            self.discarded = True
            self._run(self._writer.abort)
        self._guard.end()

    def _dealloc_warn(self, wrapper: object) -> None:
        """A text file calls this before `close` if it was dropped while open."""
        self._abandoned = True

    def _store(self) -> None:
        try:
            if not self._writer.closed:
                self._send(b"")
                self._run(self._finish)
        finally:
            self.discard()

    async def _finish(self) -> None:
        await self._writer.aclose()

    def _run(self, function: Callable[[], Awaitable[T]]) -> T:
        with as_s3fs_raises():
            return self._portal.run(function)

    def _send(self, data: BytesLike) -> None:
        async def write() -> None:
            gathered, self._gathered = self._gathered, bytearray()
            await self._writer.write(gathered)
            await self._writer.write(data)

        self._run(write)


class CompressedFile(_ClosesOnExit, io.BufferedIOBase):
    """Closes the file under a compressor, which fsspec leaves to the garbage collector."""

    def __init__(self, compressor: IO[bytes], file: WriteFile) -> None:
        self._compressor = compressor
        self._file = file

    def __del__(self) -> None:
        if not self.closed:
            self._dealloc_warn(self)
            self.close()

    def writable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._compressor.tell()

    def write(self, data: BytesLike) -> int:
        return self._compressor.write(data)

    def close(self) -> None:
        super().close()
        try:
            self._compressor.close()
        except BaseException:
            self._file.discard()
            raise
        self._file.close()

    def discard(self) -> None:
        with suppress(Exception):
            self._compressor.close()
        super().close()
        self._file.discard()

    def _dealloc_warn(self, wrapper: object) -> None:
        self._file._dealloc_warn(wrapper)
