"""Opening connections."""

import asyncio
import socket
import ssl
from typing import Any

import httpx

from s3rdma.http.channel import Channel
from s3rdma.http.wire import Origin


async def dial(origin: Origin, tls: ssl.SSLContext | None, patience: float | None) -> Channel:
    """Connect to the first of the host's addresses that answers."""
    loop = asyncio.get_running_loop()
    try:
        async with asyncio.timeout(patience):
            addresses = await _resolve(origin)
        *earlier, last = addresses
        # An address that swallows packets must leave time for the others.
        share = patience and patience / min(len(addresses), 3)
        for family, address in earlier[:7]:
            try:
                sock = await _connect(family, address, share)
                break
            except OSError:
                continue
        else:
            sock = await _connect(*last, share)
        async with asyncio.timeout(patience):
            # From here on the socket is asyncio's, which closes it on any failure.
            _, channel = await loop.create_connection(
                lambda: Channel(None if tls else sock),
                sock=sock,
                ssl=tls,
                server_hostname=origin.host if tls else None,
            )
    except TimeoutError as error:
        raise httpx.ConnectTimeout("timed out while connecting") from error
    except OSError as error:
        raise httpx.ConnectError(str(error) or type(error).__name__) from error
    return channel


async def _resolve(origin: Origin) -> list[tuple[int, Any]]:
    family = socket.AF_INET6 if ":" in origin.host else socket.AF_INET
    try:
        socket.inet_pton(family, origin.host)
    except OSError:
        loop = asyncio.get_running_loop()
        found = await loop.getaddrinfo(origin.host, origin.port, type=socket.SOCK_STREAM)
        return [(entry[0], entry[4]) for entry in found]
    return [(family, (origin.host, origin.port))]


async def _connect(family: int, address: Any, patience: float | None) -> socket.socket:
    sock = socket.socket(family, socket.SOCK_STREAM)
    try:
        sock.setblocking(False)
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        async with asyncio.timeout(patience):
            await asyncio.get_running_loop().sock_connect(sock, address)
    except BaseException:
        sock.close()
        raise
    return sock
