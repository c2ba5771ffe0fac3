"""What `open_async` returns. Any event loop may await these."""

import os
from typing import Self

from fsspec import AbstractFileSystem

from s3rdma._util.buffers import BytesLike
from s3rdma._util.validation import check_integer
from s3rdma.errors import ClosedError
from s3rdma.files.writer import FileWriter
from s3rdma.fsspec import remote
from s3rdma.fsspec.errors import as_s3fs_raises
from s3rdma.fsspec.store import Store, changing
from s3rdma.fsspec.unfinished import AbortGuard, is_failure
from s3rdma.sync.client import portal_of


class AsyncReadFile:
    """Each read is a request, for the version that was opened."""

    mode = "rb"

    def __init__(self, fs: AbstractFileSystem, source: remote.PinnedObject) -> None:
        self.fs, self.details = fs, source.info
        self.path: str = source.info["name"]
        self.size: int = source.info["size"]
        self.loc = 0
        self.closed = False
        self._source = source

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exc_info: object) -> None:
        await self.close()

    def tell(self) -> int:
        return self.loc

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        origin = (0, self.loc, self.size)[check_integer("whence", whence, 0, os.SEEK_END)]
        self.loc = check_integer("the position", origin + offset)
        return self.loc

    async def read(self, length: int | None = -1) -> bytes:
        if self.closed:
            raise ClosedError(f"the file {self.path} is closed")
        start = self.loc
        stop = self.size if length is None or length < 0 else start + length
        data = await self._source.store.call(lambda: self._source.read(start, stop))
        self.loc = start + len(data)
        return data

    async def close(self) -> None:
        self.closed = True


class AsyncWriteFile:
    """`close` stores the object. An exception in its `async with` block stores nothing."""

    def __init__(self, fs: AbstractFileSystem, store: Store, path: str, writer: FileWriter) -> None:
        self.fs, self.path, self.mode = fs, path, writer.mode
        self._portal = portal_of(store.sync)
        self._writer = writer
        self._guard = AbortGuard(self, store.sync, writer)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        await (self.discard() if is_failure(error) else self.close())

    @property
    def closed(self) -> bool:
        return self._writer.closed

    def tell(self) -> int:
        return self._writer.tell()

    async def write(self, data: BytesLike) -> int:
        with as_s3fs_raises():
            return await self._portal.call(lambda: self._writer.write(data))

    async def flush(self) -> None:
        """Wait for the parts that are on their way. Nothing shows before `close`."""
        with as_s3fs_raises():
            await self._portal.call(self._writer.flush)

    async def close(self) -> None:
        try:
            with changing([self.path]), as_s3fs_raises():
                await self._portal.call(self._writer.aclose)
        finally:
            await self.discard()

    async def discard(self) -> None:
        if not self.closed:
            await self._portal.call(self._writer.abort)
        self._guard.end()
