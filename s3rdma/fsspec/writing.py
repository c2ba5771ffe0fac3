"""A blocking file that is open for writing. Its object appears whole, or not at all."""

import io
import logging
from contextlib import nullcontext
from typing import IO, NoReturn

from s3rdma._util.buffers import BytesLike, flat_view
from s3rdma.errors import ClosedError, InvalidArgumentError
from s3rdma.fsspec import remote
from s3rdma.fsspec.base import Base
from s3rdma.fsspec.unfinished import AbortGuard, failing_blocks
from s3rdma.sync.client import SyncClient, async_client_of, portal_of

logger = logging.getLogger("s3rdma")

# Smaller writes are gathered first, since each change of thread costs as much as a large copy.
_GATHERED_BYTES = 256 << 10


class WriteFile(io.BufferedIOBase):
    """`close` stores the object or, in a transaction, leaves that to `commit`."""

    def __init__(
        self,
        fs: Base,
        client: SyncClient,
        path: str,
        mode: str,
        headers: dict[str, str],
        *,
        autocommit: bool,
    ) -> None:
        self.fs, self.path, self.mode, self.autocommit = fs, path, mode, autocommit
        self._portal = portal_of(client)
        self._writer = self._portal.run(
            remote.open_writer, async_client_of(client), path, mode, headers
        )
        self._position = self._writer.size
        self._gathered = bytearray()
        self._failing_at_open = failing_blocks()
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

    def close(self) -> None:
        if self.closed:
            return
        try:
            if self._abandoned:
                self._guard.abandon()
            elif failing_blocks() > self._failing_at_open:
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
        self._store()

    def discard(self) -> None:
        """Close the file, and leave the key as it was."""
        super().close()
        self._gathered = bytearray()
        if not (self._writer.closed or self._portal.inherited):
            self._portal.run(self._writer.abort)
        self._guard.end()

    def _dealloc_warn(self, wrapper: object) -> None:
        """A text file calls this before `close` if it was dropped while open."""
        self._abandoned = True

    def _store(self) -> None:
        try:
            if not self._writer.closed:
                self._send(b"")
                self._portal.run(self._writer.aclose)
        finally:
            self.discard()

    def _send(self, data: BytesLike) -> None:
        async def write() -> None:
            gathered, self._gathered = self._gathered, bytearray()
            await self._writer.write(gathered)
            await self._writer.write(data)

        self._portal.run(write)


class CompressedFile(io.BufferedIOBase):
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
        with self._file if not self._file.closed else nullcontext():
            self._compressor.close()

    def _dealloc_warn(self, wrapper: object) -> None:
        self._file._dealloc_warn(wrapper)
