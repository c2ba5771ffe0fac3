"""Nodes of one store: relays on loopback in front of one server, each of which can fail."""

import asyncio
from contextlib import suppress
from urllib.parse import urlsplit


class Relay:
    """`fault` is None, "hangs up" before the store sees a request, "loses reply" after it has
    answered, or the bytes of a reply to give in its place."""

    def __init__(self, server, host="127.0.0.1", port=0):
        self.fault, self.connections = None, 0
        self.host, self.port = host, port
        self._store = urlsplit(server.endpoint_url)
        self._listener, self._tasks = None, set()

    @property
    def url(self):
        return f"http://{self.host}:{self.port}"

    async def start(self):
        self._listener = await asyncio.start_server(self._serve, self.host, self.port)
        self.port = self._listener.sockets[0].getsockname()[1]
        return self

    async def stop(self):
        self._listener.close()
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks)

    async def _serve(self, reader, writer):
        self.connections += 1
        self._tasks.add(asyncio.current_task())
        writers, answering = [writer], None
        with suppress(OSError, asyncio.CancelledError):
            from_store, to_store = await asyncio.open_connection("127.0.0.1", self._store.port)
            writers.append(to_store)
            answering = asyncio.create_task(self._answer(from_store, writer))
            while (data := await reader.read(1 << 20)) and self.fault != "hangs up":
                if isinstance(self.fault, bytes):
                    writer.write(self.fault)
                else:
                    to_store.write(data)
        if answering is not None:
            answering.cancel()
        for each in writers:
            each.transport.abort()

    async def _answer(self, from_store, writer):
        with suppress(OSError):
            while (data := await from_store.read(1 << 20)) and self.fault != "loses reply":
                writer.write(data)
        writer.transport.abort()


def refusal(status, code=None, headers=""):
    body = f"<Error><Code>{code}</Code></Error>" if code else ""
    return f"HTTP/1.1 {status} \r\n{headers}content-length: {len(body)}\r\n\r\n{body}".encode()
