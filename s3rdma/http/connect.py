"""Opening connections."""

import asyncio
import socket
import ssl

import httpx

from s3rdma.http.base import Origin, SocketAddress
from s3rdma.http.connection import Connection
from s3rdma.http.tls import TlsConnection


async def connect(
    origin: Origin, tls: ssl.SSLContext | None, timeout: float | None, turn: int = 0
) -> Connection:
    """Connect to the first of the host's addresses that answers.

    Each `turn` starts one address further on, so that a retry does not meet the same server.
    """
    try:
        async with asyncio.timeout(timeout):
            addresses = [origin.address] if origin.address else await look_up(origin)
        turn %= len(addresses)
        *earlier, last = addresses[turn:] + addresses[:turn]
        # An address that swallows packets must leave time for the others.
        share = timeout and timeout / min(len(addresses), 3)
        for address in earlier[:7]:
            try:
                sock = await _connect(address, share)
                break
            except OSError:
                continue
        else:
            sock = await _connect(last, share)
        connection = Connection(sock) if tls is None else TlsConnection(sock, tls, origin.host)
        async with asyncio.timeout(timeout):
            await connection.open()
        return connection
    except TimeoutError as error:
        raise httpx.ConnectTimeout("timed out while connecting") from error
    except OSError as error:
        raise httpx.ConnectError(str(error) or type(error).__name__) from error


async def look_up(origin: Origin) -> list[SocketAddress]:
    try:
        socket.inet_pton(_family_of(origin.host), origin.host)
    except OSError:
        loop = asyncio.get_running_loop()
        found = await loop.getaddrinfo(origin.host, origin.port, type=socket.SOCK_STREAM)
        return list(dict.fromkeys(entry[4] for entry in found))
    return [(origin.host, origin.port)]


def _family_of(address: str) -> socket.AddressFamily:
    return socket.AF_INET6 if ":" in address else socket.AF_INET


async def _connect(address: SocketAddress, timeout: float | None) -> socket.socket:
    sock = socket.socket(_family_of(address[0]), socket.SOCK_STREAM)
    try:
        sock.setblocking(False)
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        async with asyncio.timeout(timeout):
            await asyncio.get_running_loop().sock_connect(sock, address)
    except BaseException:
        sock.close()
        raise
    return sock
