"""What `open_async` returns. Any event loop may await these."""

import os
from typing import Any, Self

from s3rdma._arguments import check_integer
from s3rdma._buffers import Buffer
from s3rdma.errors import InvalidArgumentError
from s3rdma.files.writer import FileWriter
from s3rdma.fsspec import remote
from s3rdma.fsspec.base import Base
from s3rdma.fsspec.tree import Info
from s3rdma.fsspec.unfinished import Watch


class AsyncReadFile:
    """Each read is a request, for the version that was opened."""

    mode = "rb"

    def __init__(self, fs: Base, info: Info, options: dict[str, Any]) -> None:
        self.fs, self.details = fs, info
        self.path: str = info["name"]
        self.size: int = info["size"]
        self.loc = 0
        self.closed = False
        self._version_id = options.get("version_id")
        self._headers = fs._read_headers(options)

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
            raise InvalidArgumentError(f"the file {self.path} is closed")
        start = self.loc
        stop = self.size if length is None or length < 0 else start + length
        source = (self.fs._client, self.details, self._version_id, self._headers)
        data = await self.fs._sync._loop().call(lambda: remote.read(*source, start, stop))
        self.loc = start + len(data)
        return data

    async def close(self) -> None:
        self.closed = True


class AsyncWriteFile:
    """`close` stores the object. An exception in its `async with` block stores nothing."""

    def __init__(self, fs: Base, path: str, writer: FileWriter) -> None:
        self.fs, self.path, self.mode = fs, path, writer.mode
        self._loop = fs._sync._loop()
        self._writer = writer
        self._watch = Watch(self, fs._sync, writer)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, kind: object, error: object, traceback: object) -> None:
        await (self.close() if error is None else self.discard())

    @property
    def closed(self) -> bool:
        return self._writer.closed

    def tell(self) -> int:
        return self._writer.tell()

    async def write(self, data: Buffer) -> int:
        return await self._loop.call(lambda: self._writer.write(data))

    async def flush(self) -> None:
        """Wait for the parts that are on their way. Nothing shows before `close`."""
        await self._loop.call(self._writer.flush)

    async def close(self) -> None:
        try:
            await self._loop.call(self._writer.aclose)
        finally:
            await self.discard()

    async def discard(self) -> None:
        if not self.closed:
            await self._loop.call(self._writer.abort)
        self._watch.end()
