"""`RangedBody` in the shape of each HTTP library's response, for botocore's own bodies to wrap."""

import asyncio
import io
import json
import sys
from collections.abc import AsyncIterator, Callable, Iterator
from types import SimpleNamespace
from typing import Any, Self

from s3rdma.boto.body import RangedBody
from s3rdma.boto.patched_response import is_aiohttp
from s3rdma.boto.runtime import run_now

_CHUNK_BYTES = 64 << 10
_PEEK_BYTES = 1024


def stream_like(original: Any, body: RangedBody) -> Any:
    """What to put in place of `original`, the raw stream of the first range's response."""
    if hasattr(original, "aiter_raw"):
        return _like_httpx(original, body)
    if is_aiohttp(original):
        return _LikeAiohttp(original, body)
    return _LikeUrllib3(body)


class _LikeUrllib3(io.RawIOBase):
    # StreamingBody.set_socket_timeout digs for a socket. Ranges have the client's read_timeout.
    _fp = SimpleNamespace(
        fp=SimpleNamespace(raw=SimpleNamespace(_sock=SimpleNamespace(settimeout=lambda _: None)))
    )

    def __init__(self, body: RangedBody) -> None:
        self._body = body

    def __del__(self) -> None:
        """The block finds its own way back. Closing would take locks inside the collector."""

    def readable(self) -> bool:
        return True

    def read(self, amt: int | None = None, decode_content: bool | None = None) -> bytes:
        return run_now(self._body.read(amt))

    def readall(self) -> bytes:
        return self.read()

    def read1(self, amt: int = -1) -> bytes:
        return run_now(self._body.read_some(_CHUNK_BYTES if amt < 0 else amt))

    def readinto(self, buffer: Any) -> int:
        with memoryview(buffer) as view, view.cast("B") as room:
            return run_now(self._body.read_into(room))

    def peek(self, size: int = 0) -> bytes:
        """Without it, `readline` goes byte by byte."""
        return bytes(run_now(self._body.peek(_PEEK_BYTES)))

    def stream(self, amt: int = _CHUNK_BYTES, decode_content: bool = False) -> Iterator[bytes]:
        while data := self.read(amt):
            yield data

    def tell(self) -> int:
        return self._body.position - self._body.start

    def release_conn(self) -> None:
        run_now(self._body.close())

    def close(self) -> None:
        self.release_conn()
        super().close()


class _LikeAiohttp:
    """A ClientResponse. All that reads is defined here, since the original's body is empty."""

    def __init__(self, original: Any, body: RangedBody) -> None:
        self.content = _LikeStreamReader(body)
        self._original = original
        self._body = body
        self._whole: bytes | None = None

    def __getattr__(self, name: str) -> Any:
        return getattr(self._original, name)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exc_info: object) -> None:
        self.close()

    @property
    def closed(self) -> bool:
        return self.at_eof()

    def at_eof(self) -> bool:
        return self.content.at_eof()

    async def read(self) -> bytes:
        if self._whole is None:
            self._whole = await self.content.read()
        return self._whole

    async def text(self, encoding: str | None = None, errors: str = "strict") -> str:
        return (await self.read()).decode(encoding or self._original.charset or "utf-8", errors)

    async def json(
        self,
        *,
        encoding: str | None = None,
        loads: Callable[[str], Any] = json.loads,
        content_type: str | None = None,
    ) -> Any:
        return loads(await self.text(encoding))

    def close(self) -> None:
        run_now(self._body.close())  # aiohttp closes without waiting.

    release = close


class _LikeStreamReader:
    def __init__(self, body: RangedBody) -> None:
        self._body = body

    async def __aiter__(self) -> AsyncIterator[bytes]:
        while line := await self.readline():
            yield line

    def at_eof(self) -> bool:
        return not self._body.remaining

    async def read(self, n: int = -1) -> bytes:
        return await (self._body.read() if n < 0 else self._body.read_some(n))

    async def readany(self) -> bytes:
        return await self.read(_CHUNK_BYTES)

    async def readexactly(self, n: int) -> bytes:
        data = await self._body.read(n)
        if len(data) < n:
            raise asyncio.IncompleteReadError(data, n)
        return data

    async def readline(self) -> bytes:
        line = bytearray()
        while not line.endswith(b"\n") and (ahead := bytes(await self._body.peek(_PEEK_BYTES))):
            line += await self.read(ahead.find(b"\n") + 1 or len(ahead))
        return bytes(line)

    async def iter_chunked(self, n: int) -> AsyncIterator[bytes]:
        while data := await self.read(n):
            yield data

    def iter_any(self) -> AsyncIterator[bytes]:
        return self.iter_chunked(_CHUNK_BYTES)

    async def iter_chunks(self) -> AsyncIterator[tuple[bytes, bool]]:
        async for data in self.iter_any():
            yield data, False


def _like_httpx(original: Any, body: RangedBody) -> Any:
    # aiobotocore may be running on a fork of httpx, and checks the response's class.
    library: Any = sys.modules[type(original).__module__.partition(".")[0]]

    class Stream(library.AsyncByteStream):  # type: ignore[misc]
        async def __aiter__(self) -> AsyncIterator[bytes]:
            while data := await body.read_some(_CHUNK_BYTES):
                yield data

        async def aclose(self) -> None:
            await body.close()

    return library.Response(original.status_code, stream=Stream(), request=original.request)
