"""The same files for code that does not await, as `io.RawIOBase` objects."""

import io
import os
import threading
from collections.abc import Awaitable, Callable
from typing import TypeVar

from s3rdma._util.buffers import BytesLike
from s3rdma._util.forks import PerProcess
from s3rdma.errors import InvalidArgumentError
from s3rdma.files.paged import PagedFile
from s3rdma.files.reader import FileReader
from s3rdma.files.segments import Segment
from s3rdma.files.stats import ReadStats
from s3rdma.files.writer import FileWriter
from s3rdma.models import TransferResult
from s3rdma.sync.client import SyncClient, async_client_of, portal_of

T = TypeVar("T")

_moving = PerProcess(threading.Lock)


class _SyncFile(io.RawIOBase):
    _file: FileReader | FileWriter | PagedFile

    def __init__(self, client: SyncClient, file: FileReader | FileWriter | PagedFile) -> None:
        self.name, self.mode = file.name, file.mode
        self._client = client  # Kept alive: its thread ends with it.
        self._file = file
        self._portal = portal_of(client)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.name!r}>"

    @property
    def size(self) -> int:
        return self._file.size

    def tell(self) -> int:
        return self._file.tell()

    def _run(self, function: Callable[..., Awaitable[T]], *args: object) -> T:
        return self._portal.run(function, *args)


class _Reading(_SyncFile):
    _file: FileReader | PagedFile

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET, /) -> int:
        return self._file.seek(offset, whence)

    def read(self, size: int | None = -1, /) -> bytes:
        return self._run(self._file.read, size)

    def readall(self) -> bytes:
        return self.read()

    def readinto(self, buffer: BytesLike, /) -> int:
        return self._run(self._file.readinto, buffer)

    def readline(self, size: int | None = -1, /) -> bytes:
        return self._run(self._file.readline, size)

    def read_at(self, offset: int, size: int | None = -1) -> bytes:
        return self._run(self._file.read_at, offset, size)

    def readinto_at(self, offset: int, buffer: BytesLike) -> int:
        return self._run(self._file.readinto_at, offset, buffer)


class _Writing(_SyncFile):
    _file: FileWriter | PagedFile
    _skip_close = False

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if error is None:
            self.close()
        else:
            self._give_up(self._file.__aexit__, kind, error, traceback)

    def __del__(self) -> None:
        """`io` would close it, and so store half a file. The async file cleans up instead."""

    @property
    def closed(self) -> bool:
        return self._file.closed

    @property
    def stats(self) -> TransferResult:
        return self._file.stats

    def writable(self) -> bool:
        return True

    def write(self, data: BytesLike, /) -> int:
        return self._run(self._file.write, data)

    def flush(self) -> None:
        self._run(self._file.flush)

    def truncate(self, size: int | None = None, /) -> int:
        return self._run(self._file.truncate, size)

    def close(self) -> None:
        if self._skip_close:
            self._skip_close = False
        elif not self.closed and not self._portal.inherited:
            self._run(self._file.aclose)

    def abort(self) -> None:
        self._give_up(self._file.abort)

    def _give_up(self, function: Callable[..., Awaitable[None]], *args: object) -> None:
        try:
            self._run(function, *args)
        except InvalidArgumentError:  # The client has closed, or this is a forked child.
            self._file._mark_closed()  # noqa: SLF001

    def _dealloc_warn(self, source: object) -> None:
        """`io`'s wrappers call this when they are dropped, and then `close`, which nobody meant."""
        self._skip_close = True


class SyncFileReader(_Reading):
    """`FileReader`, blocking. Threads may share it, and a forked child may go on using it."""

    mode = "rb"
    _file: FileReader

    def __del__(self) -> None:
        """The collector may run on the client's own thread, so this cannot wait."""
        if not self.closed:
            self._portal.start(self._file.aclose)

    @property
    def segments(self) -> tuple[Segment, ...]:
        return self._file.segments

    @property
    def stats(self) -> ReadStats:
        return self._file.stats

    def refresh(self) -> int:
        return self._run(self._file.refresh)

    def write(self, data: BytesLike, /) -> int:
        raise io.UnsupportedOperation(f"{self.name} is open for reading")

    def close(self) -> None:
        try:
            self._run(self._file.aclose)
        except InvalidArgumentError:  # The client has closed, and taken the fetches with it.
            self._file._closed = True  # noqa: SLF001
        finally:
            super().close()

    def _run(self, function: Callable[..., Awaitable[T]], *args: object) -> T:
        if self._portal.inherited:
            with _moving.get():
                if self._portal.inherited:
                    self._file._move_to(async_client_of(self._client))  # noqa: SLF001
                    self._portal = portal_of(self._client)
        return super()._run(function, *args)


class SyncFileWriter(_Writing):
    """`FileWriter`, blocking. Unlike a local file, it is not finished by being dropped."""

    _file: FileWriter

    def read(self, size: int | None = -1, /) -> bytes:
        raise io.UnsupportedOperation(f"{self.name} is open for writing")

    def readinto(self, buffer: BytesLike, /) -> int:
        raise io.UnsupportedOperation(f"{self.name} is open for writing")

    def finalize_segment(self) -> None:
        self._run(self._file.finalize_segment)


class SyncPagedFile(_Reading, _Writing):
    """`PagedFile`, blocking. Unlike a local file, it does not store its changes when dropped."""

    _file: PagedFile

    @property
    def has_changes(self) -> bool:
        return self._file.has_changes

    @property
    def stored(self) -> Segment | None:
        return self._file.stored

    @property
    def read_stats(self) -> ReadStats:
        return self._file.read_stats

    def write_at(self, offset: int, data: BytesLike) -> int:
        return self._run(self._file.write_at, offset, data)
