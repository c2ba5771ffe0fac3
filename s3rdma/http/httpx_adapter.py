"""Any httpx transport as a `HttpBackend`: users' own, respx, and httpx's for proxies."""

from collections.abc import AsyncIterator, Mapping

import httpx

from s3rdma._util.concurrency import run_shielded
from s3rdma.http.base import Origin, Timeouts

_PIECE_BYTES = 256 << 10


class HttpxBackend:
    def __init__(self, transport: httpx.AsyncBaseTransport) -> None:
        self._transport = transport

    async def send(
        self,
        origin: Origin,
        method: str,
        target: str,
        headers: Mapping[str, str],
        body: bytes | memoryview,
        timeouts: Timeouts,
    ) -> "_HttpxReply":
        request = httpx.Request(
            method,
            f"{origin}{target}",
            headers=headers,
            stream=_Pieces(body),
            extensions={"timeout": {**timeouts._asdict(), "pool": None}},
        )
        if request.url.raw_path != target.encode():
            request.url = _ExactURL(request.url, target.encode())
        return _HttpxReply(await self._transport.handle_async_request(request))

    async def aclose(self) -> None:
        await self._transport.aclose()


class _ExactURL(httpx.URL):
    """Keeps the dot segments that httpx would collapse.

    The `target` extension cannot do it: httpcore applies that to a proxy's CONNECT line too.
    """

    def __init__(self, url: httpx.URL, target: bytes) -> None:
        super().__init__(url)
        self._target = target

    @property
    def raw_path(self) -> bytes:
        return self._target


class _Pieces(httpx.AsyncByteStream):
    def __init__(self, body: bytes | memoryview) -> None:
        self._body = body

    async def __aiter__(self) -> AsyncIterator[bytes]:
        for offset in range(0, len(self._body), _PIECE_BYTES):
            yield bytes(self._body[offset : offset + _PIECE_BYTES])


class _HttpxReply:
    is_drained = False  # httpx keeps a connection only once its stream has been read past the end.

    def __init__(self, response: httpx.Response) -> None:
        self.status = response.status_code
        self.headers = dict(response.headers.items())
        self._response = response
        # The raw stream: a Content-Encoding belongs to the object, and is not ours to undo.
        assert isinstance(response.stream, httpx.AsyncByteStream)
        self._pieces = aiter(response.stream)
        self._piece = memoryview(b"")
        self._failure: httpx.TransportError | None = None

    async def readinto(self, view: memoryview) -> int:
        filled = 0
        while filled < len(view) and self._failure is None:
            if not self._piece:
                try:
                    self._piece = memoryview(await anext(self._pieces))
                except StopAsyncIteration:
                    break
                except httpx.TransportError as error:
                    self._failure = error
            count = min(len(self._piece), len(view) - filled)
            view[filled : filled + count] = self._piece[:count]
            self._piece = self._piece[count:]
            filled += count
        if self._failure is not None and not filled:
            raise self._failure
        return filled

    async def aclose(self) -> None:
        await run_shielded(self._response.aclose())
