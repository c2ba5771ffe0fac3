"""Opening connections."""

import asyncio
import socket
import ssl
from typing import Any

import httpx

from s3rdma.http.channel import Channel
from s3rdma.http.tls import TlsChannel
from s3rdma.http.wire import Origin


async def dial(origin: Origin, tls: ssl.SSLContext | None, patience: float | None) -> Channel:
    """Connect to the first of the host's addresses that answers."""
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
            return await _open_channel(sock, tls, origin.host)
    except TimeoutError as error:
        raise httpx.ConnectTimeout("timed out while connecting") from error
    except OSError as error:
        raise httpx.ConnectError(str(error) or type(error).__name__) from error


async def _open_channel(sock: socket.socket, tls: ssl.SSLContext | None, host: str) -> Channel:
    channel = Channel(sock) if tls is None else TlsChannel(sock, tls, host)
    # From here on the socket is asyncio's, which closes it on any failure.
    await asyncio.get_running_loop().create_connection(lambda: channel, sock=sock)
    if isinstance(channel, TlsChannel):
        try:
            await channel.handshake()
        except BaseException:
            channel.abort()
            raise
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
