"""A TCP server that says exactly what a test tells it to."""

import asyncio
import re
import ssl
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, field

OK = b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok"


@dataclass
class Peer:
    reader: asyncio.StreamReader
    writer: asyncio.StreamWriter

    async def head(self):
        return await self.reader.readuntil(b"\r\n\r\n")

    async def request(self):
        head = await self.head()
        length = re.search(rb"(?i)content-length: (\d+)", head)
        return head, await self.reader.readexactly(int(length[1]) if length else 0)

    async def send(self, *pieces):
        """Each piece gets a turn of the loop to itself, and so mostly a read of its own."""
        for piece in pieces:
            self.writer.write(piece)
            await self.writer.drain()
            await asyncio.sleep(0)
            await asyncio.sleep(0)

    async def until_closed(self):
        while await self.reader.read(1 << 20):
            pass


@dataclass
class Scripted:
    url: str = ""
    connections: list[asyncio.Task] = field(default_factory=list)

    async def all_closed(self):
        await asyncio.wait_for(asyncio.gather(*self.connections), 30)


def replying(*pieces, close=False):
    async def script(peer):
        while True:
            await peer.request()
            await peer.send(*pieces)
            if close:
                return

    return script


@asynccontextmanager
async def scripted(script, certificate=None, host="127.0.0.1"):
    served, tls = Scripted(), None
    if certificate:
        tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        tls.load_cert_chain(certificate)

    async def on_connection(reader, writer):
        served.connections.append(asyncio.current_task())
        with suppress(OSError, asyncio.IncompleteReadError, asyncio.CancelledError):
            await script(Peer(reader, writer))
        writer.close()

    server = await asyncio.start_server(on_connection, host, 0, ssl=tls, backlog=1024)
    authority = f"[{host}]" if ":" in host else host
    served.url = f"http{'s' if tls else ''}://{authority}:{server.sockets[0].getsockname()[1]}"
    try:
        yield served
    finally:
        server.close()
        for connection in served.connections:
            connection.cancel()
        await asyncio.gather(*served.connections)
