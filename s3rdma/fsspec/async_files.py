"""What `open_async` returns. Any event loop may await these."""

import os
from typing import Self

from s3rdma._util.buffers import BytesLike
from s3rdma._util.validation import check_integer
from s3rdma.errors import ClosedError
from s3rdma.files.writer import FileWriter
from s3rdma.fsspec import remote
from s3rdma.fsspec.base import Base
from s3rdma.fsspec.unfinished import AbortGuard
from s3rdma.sync.client import SyncClient, portal_of


class AsyncReadFile:
    """Each read is a request, for the version that was opened."""

    mode = "rb"

    def __init__(self, fs: Base, source: remote.PinnedObject) -> None:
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
        data = await portal_of(self._source.client).call(lambda: self._source.read(start, stop))
        self.loc = start + len(data)
        return data

    async def close(self) -> None:
        self.closed = True


class AsyncWriteFile:
    """`close` stores the object. An exception in its `async with` block stores nothing."""

    def __init__(self, fs: Base, client: SyncClient, path: str, writer: FileWriter) -> None:
        self.fs, self.path, self.mode = fs, path, writer.mode
        self._portal = portal_of(client)
        self._writer = writer
        self._guard = AbortGuard(self, client, writer)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, kind: object, error: object, traceback: object) -> None:
        await (self.close() if error is None else self.discard())

    @property
    def closed(self) -> bool:
        return self._writer.closed

    def tell(self) -> int:
        return self._writer.tell()

    async def write(self, data: BytesLike) -> int:
        return await self._portal.call(lambda: self._writer.write(data))

    async def flush(self) -> None:
        """Wait for the parts that are on their way. Nothing shows before `close`."""
        await self._portal.call(self._writer.flush)

    async def close(self) -> None:
        try:
            await self._portal.call(self._writer.aclose)
        finally:
            await self.discard()

    async def discard(self) -> None:
        if not self.closed:
            await self._portal.call(self._writer.abort)
        self._guard.end()
