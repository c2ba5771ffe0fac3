"""One request and its response, on one connection."""

import asyncio
from collections.abc import AsyncIterable

import httpx

from s3rdma.http.base import Body, StaleConnectionError, Timeouts
from s3rdma.http.connection import Connection
from s3rdma.http.parser import ResponseParser
from s3rdma.http.pool import IdlePool

# A body this small is cheaper to copy behind the head than to send in a packet of its own.
_INLINE_BODY_BYTES = 16 << 10
_END_OF_HEAD = b"\r\n\r\n"


class Exchange:
    """A `Reply` once `start` has returned.

    The connection goes back to the pool only if both messages were carried whole. After anything
    else, a cancellation included, `close` aborts it.
    """

    def __init__(
        self, connection: Connection, pool: IdlePool, timeouts: Timeouts, reused: bool
    ) -> None:
        self._connection = connection
        self._pool: IdlePool | None = pool
        self._writes = pool.writes
        self._timeouts = timeouts
        self._may_be_stale = reused
        self._parser = ResponseParser()
        self._sent_whole = False
        self._chunked = False
        self._unread: int | None = None  # None until the length is known, if ever.
        self._at_line_end = False
        self.status = 0
        self.headers = self._parser.headers

    async def start(self, method: str, head: bytes, body: Body, *, chunked: bool = False) -> None:
        """Send the request and wait for the response's head, which may come before the end."""
        connection = self._connection
        try:
            if not isinstance(body, bytes | memoryview):
                connection.write(head)
                self._sent_whole = await self._send_stream(body, chunked)
            elif len(body) <= _INLINE_BODY_BYTES:
                connection.write_soon(head + body, self._writes)
                self._sent_whole = True
            else:
                connection.write(head)
                self._sent_whole = await self._send(body)
            while not self._parse_head():
                if connection.closed:
                    raise self._failure("before it answered")
                await connection.wait(self._timeouts.read)
            self._frame_body(method)
        except BaseException:
            self.close()
            raise

    @property
    def is_drained(self) -> bool:
        return self._unread == 0

    async def readinto(self, view: memoryview) -> int:
        if self._pool is None:
            raise httpx.ReadError("the response is closed")
        if self._chunked:
            return await self._read_chunks(view)
        if self._unread == 0 or not view:
            return 0
        connection = self._connection
        if self._unread == len(view) <= connection.end - connection.start:  # It came with the head.
            view[:], self._unread = connection.take(len(view)), 0
            return len(view)
        with view[: self._unread] as wanted:
            count = await connection.receive_into(wanted, self._timeouts.read)
        if self._unread is not None:
            self._unread -= count
        if not count and (self._unread or connection.error):
            raise self._failure("in mid-reply")
        return count

    async def read_some(self) -> bytes:
        """The part of the body that has arrived, or the next to; empty at the end."""
        connection, chunks = self._connection, self._parser.chunks
        if self._chunked:
            return bytes(chunks.popleft()) if await self._wait_for_chunk() else b""
        while not (connection.end or connection.closed or self._unread == 0):
            await connection.wait(self._timeouts.read)
        piece = memoryview(bytearray(connection.end - connection.start or 1))
        return bytes(piece[: await self.readinto(piece)])

    async def aclose(self) -> None:
        self.close()

    def close(self) -> None:
        pool, self._pool = self._pool, None
        if pool is None:
            return
        connection, parser = self._connection, self._parser
        parser.close()
        received_whole = parser.complete if self._chunked else self._unread == 0
        quiet = connection.flushed and not connection.end and not connection.closed
        if self._sent_whole and received_whole and parser.keep_alive and quiet:
            pool.put(connection)
        else:
            connection.abort()

    async def _send(self, data: bytes | memoryview) -> bool:
        """Whether all was sent. An early refusal, or the connection's end, stops it."""
        connection, sent = self._connection, 0
        with memoryview(data) as view:
            while sent < len(view):
                if connection.closed or (self._parse_head() and self._parser.status >= 300):
                    return False
                if connection.flushed:
                    sent += connection.send_some(view, sent)
                    if connection.flushed and sent < len(view):
                        await asyncio.sleep(0)  # A fast peer must not starve the loop.
                else:
                    await connection.wait(self._timeouts.write)
        return True

    async def _send_stream(self, pieces: AsyncIterable[bytes], chunked: bool) -> bool:
        async for piece in pieces:
            framed = b"%x\r\n%b\r\n" % (len(piece), piece) if chunked and piece else piece
            if not await self._send(framed):
                return False
        return await self._send(b"0\r\n\r\n" if chunked else b"")

    def _parse_head(self) -> bool:
        """Parse what has arrived, up to the end of the final head. Whether that is reached."""
        connection, parser = self._connection, self._parser
        while connection.end and not parser.status:
            self._may_be_stale = False
            if self._at_line_end:  # The blank line may straddle two reads.
                count = 1
            else:
                found = connection.inbox.find(_END_OF_HEAD, connection.start, connection.end)
                count = (
                    connection.end if found < 0 else found + len(_END_OF_HEAD) - connection.start
                )
            data = connection.take(count)
            parser.feed(data)
            self._at_line_end = data[-1] in _END_OF_HEAD
        return bool(parser.status)

    def _frame_body(self, method: str) -> None:
        self.status = self._parser.status
        if method == "HEAD" or self.status in (204, 304):
            self._unread = 0
        elif encoding := self.headers.get("transfer-encoding"):
            if encoding.lower() != "chunked":
                raise httpx.RemoteProtocolError(f"unsupported transfer encoding {encoding!r}")
            self._chunked = True
        elif length := self.headers.get("content-length"):
            self._unread = int(length)  # httptools has refused anything but one number.

    async def _read_chunks(self, view: memoryview) -> int:
        chunks, filled = self._parser.chunks, 0
        try:
            while filled < len(view) and await self._wait_for_chunk():
                chunk = chunks.popleft()
                count = min(len(chunk), len(view) - filled)
                view[filled : filled + count] = chunk[:count]
                filled += count
                if count < len(chunk):
                    chunks.appendleft(chunk[count:])
        except httpx.TransportError as error:
            self._connection.error = error
            self._connection.abort()
            if not filled:
                raise
        return filled

    async def _wait_for_chunk(self) -> bool:
        connection, parser = self._connection, self._parser
        while not parser.chunks and not parser.complete:
            if connection.end:
                parser.feed(connection.take(connection.end))
            elif connection.closed:
                raise self._failure("in mid-reply")
            else:
                await connection.wait(self._timeouts.read)
        return bool(parser.chunks)

    def _failure(self, when: str) -> httpx.TransportError:
        error = self._connection.error
        if isinstance(error, httpx.TransportError):
            return error
        if self._may_be_stale:
            return StaleConnectionError(f"the server closed a reused connection {when}")
        if error is not None:
            return httpx.ReadError(f"the connection broke {when}: {error}")
        return httpx.RemoteProtocolError(f"the server closed the connection {when}")
