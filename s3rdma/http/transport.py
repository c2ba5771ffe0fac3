"""The direct transport."""

import asyncio
import re
import ssl
from collections.abc import AsyncIterator, Iterable, Mapping

import httpx

from s3rdma._util.concurrency import in_thread
from s3rdma.http.base import Body, Origin, Timeouts, default_port
from s3rdma.http.connect import connect
from s3rdma.http.exchange import Exchange
from s3rdma.http.pool import Pools

_REQUEST_TARGET = re.compile(r"[!-~]+")


class DirectTransport(httpx.AsyncBaseTransport):
    """HTTP/1.1 over asyncio, which sends from and receives into the caller's own memory.

    `ssl_context` defaults to one that verifies against the system's certificates. The transport
    does not cap connections: it opens one for each request in flight. It may be used on several
    event loops, and after a fork: each has its own connections, which end with it.
    """

    def __init__(self, *, ssl_context: ssl.SSLContext | None = None) -> None:
        self._ssl_context = ssl_context
        self._pools = Pools()

    async def send(
        self,
        origin: Origin,
        method: str,
        target: str,
        headers: Mapping[str, str],
        body: bytes | memoryview,
        timeouts: Timeouts,
    ) -> Exchange:
        """The client's way in, which spares it the cost of httpx's request and response."""
        head = _encode_head(method, target, headers.items())
        exchange = self._reuse(origin, timeouts) or await self._connect(origin, timeouts)
        await exchange.start(method, head, body)
        return exchange

    async def handle_async_request(self, request: httpx.Request) -> httpx.Response:
        url = request.url
        if url.scheme not in ("http", "https"):
            raise httpx.UnsupportedProtocol(f"cannot send a request to a {url.scheme!r} URL")
        origin = Origin(url.scheme, url.raw_host.decode(), url.port or default_port(url.scheme))
        limits = request.extensions.get("timeout", {})
        timeouts = Timeouts(limits.get("connect"), limits.get("read"), limits.get("write"))
        target = request.extensions.get("target", url.raw_path).decode("latin-1")
        if not _REQUEST_TARGET.fullmatch(target):
            raise httpx.LocalProtocolError("the request target is not percent-encoded")
        fields = [(n.decode("latin-1"), v.decode("latin-1")) for n, v in request.headers.raw]
        head = _encode_head(request.method, target, fields)
        chunked = "transfer-encoding" in request.headers
        assert isinstance(request.stream, httpx.AsyncByteStream)
        in_memory = isinstance(request.stream, httpx.ByteStream) and not chunked
        body: Body = await request.aread() if in_memory else request.stream

        exchange = self._reuse(origin, timeouts) or await self._connect(origin, timeouts)
        await exchange.start(request.method, head, body, chunked=chunked)
        return httpx.Response(
            exchange.status,
            headers=[(n.encode(), v.encode("latin-1")) for n, v in exchange.headers.items()],
            stream=_ResponseStream(exchange),
            extensions={"http_version": b"HTTP/1.1"},
        )

    async def open_connection(self, origin: Origin, timeouts: Timeouts) -> None:
        """Connect now, and keep the connection for a later request."""
        pool = await self._pools.get(origin)
        pool.put(await connect(origin, await self._tls_for(origin), timeouts.connect))

    async def aclose(self) -> None:
        await self._pools.aclose()
        await asyncio.sleep(0)  # asyncio closes the sockets on its next turn.

    def _reuse(self, origin: Origin, timeouts: Timeouts) -> Exchange | None:
        pool = self._pools.peek(origin)
        if pool is None or (connection := pool.take()) is None:
            return None
        return Exchange(connection, pool, timeouts, reused=True)

    async def _connect(self, origin: Origin, timeouts: Timeouts) -> Exchange:
        pool = await self._pools.get(origin)
        turn, pool.turn = pool.turn, pool.turn + 1
        connection = await connect(origin, await self._tls_for(origin), timeouts.connect, turn)
        return Exchange(connection, pool, timeouts, reused=False)

    async def _tls_for(self, origin: Origin) -> ssl.SSLContext | None:
        if origin.scheme != "https":
            return None
        if self._ssl_context is None:
            self._ssl_context = await in_thread(ssl.create_default_context)
        return self._ssl_context


def _encode_head(method: str, target: str, fields: Iterable[tuple[str, str]]) -> bytes:
    lines = [f"{method} {target} HTTP/1.1", *map(": ".join, fields), "\r\n"]
    head = "\r\n".join(lines).encode("latin-1")
    if not head.count(b"\n") == head.count(b"\r") == len(lines):
        raise httpx.LocalProtocolError("a header contains a line break")
    return head


class _ResponseStream(httpx.AsyncByteStream):
    def __init__(self, exchange: Exchange) -> None:
        self._exchange = exchange

    async def __aiter__(self) -> AsyncIterator[bytes]:
        while piece := await self._exchange.read_some():
            yield piece

    async def aclose(self) -> None:
        self._exchange.close()
