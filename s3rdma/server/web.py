"""uvicorn, fitted for embedding: it bounds a request's head, and stops at once."""

import asyncio
import socket
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import uvicorn
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from s3rdma.server.errors import S3Error

MAX_HEAD_BYTES = 64 << 10
_GRACE_SECONDS = 1.0


def head_too_large() -> S3Error:
    return S3Error(
        "RequestHeaderSectionTooLarge", f"the URL and headers may have {MAX_HEAD_BYTES} bytes"
    )


class BoundedProtocol(HttpToolsProtocol):
    """httptools would buffer a URL, header or trailer of any size."""

    _bytes_without_progress = 0

    def data_received(self, data: bytes) -> None:
        self._bytes_without_progress += len(data)
        super().data_received(data)
        if self._bytes_without_progress > MAX_HEAD_BYTES:
            self._refuse(head_too_large())

    def on_headers_complete(self) -> None:
        self._bytes_without_progress = 0
        super().on_headers_complete()

    def on_body(self, body: bytes) -> None:
        self._bytes_without_progress = 0
        super().on_body(body)

    def send_400_response(self, msg: str) -> None:
        self._refuse(S3Error("BadRequest", "the request is not well-formed HTTP"))

    def _refuse(self, refusal: S3Error) -> None:
        if self.transport.is_closing():
            return
        answering = self.cycle and self.cycle.response_started and not self.cycle.response_complete
        if not answering:
            body = refusal.document()
            self.transport.write(
                b"HTTP/1.1 400 Bad Request\r\ncontent-type: application/xml\r\n"
                b"content-length: %d\r\nconnection: close\r\n\r\n%b" % (len(body), body)
            )
        if self.cycle:
            self.cycle.disconnected = True
        self.transport.close()


class WebServer(uvicorn.Server):
    """uvicorn's own polls and sleeps as it stops, which would add 0.2 s to every test."""

    def __init__(self, config: uvicorn.Config) -> None:
        super().__init__(config)
        self._stopping = asyncio.Event()
        self._loop: asyncio.AbstractEventLoop | None = None

    def stop(self) -> None:
        """Safe to call from another thread, or a signal handler."""
        self.should_exit = True
        if self._loop is not None:
            with suppress(RuntimeError):  # The loop has closed already.
                self._loop.call_soon_threadsafe(self._stopping.set)

    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        """Signals belong to the program that embeds the server."""
        yield

    async def main_loop(self) -> None:
        self._loop = asyncio.get_running_loop()
        while not await self.on_tick(0):  # It renews the Date header.
            with suppress(TimeoutError):
                await asyncio.wait_for(self._stopping.wait(), 1)

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        for server in self.servers:
            server.close()
        tasks = self.server_state.tasks
        if tasks and self.server_state.connections:
            await asyncio.wait(tasks, timeout=_GRACE_SECONDS)
        for connection in list(self.server_state.connections):
            connection.transport.abort()
        await asyncio.sleep(0.001)  # Requests that notice the lost connection end quietly.
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
