"""Reaching a client's memfd. This is shared memory, not RDMA."""

import ipaddress
import os
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass

from s3rdma.rdma.schemes import CUOBJECT
from s3rdma.rdma.tokens import ShmToken
from s3rdma.server.errors import S3Error


@dataclass(frozen=True, slots=True)
class _Window:
    fd: int
    start: int
    size: int

    async def read(self, offset: int, count: int) -> bytes:
        data = os.pread(self.fd, count, self.start + offset)
        if len(data) != count:
            raise OSError("the memfd was cut short")
        return data

    async def write(self, offset: int, data: bytes) -> None:
        if os.pwrite(self.fd, data, self.start + offset) != len(data):
            raise OSError("the memfd was cut short")


class ShmInitiator:
    scheme = CUOBJECT

    @asynccontextmanager
    async def open(self, token: str, peer: str) -> AsyncIterator[_Window]:
        try:
            if not ipaddress.ip_address(peer).is_loopback:
                raise ValueError("not from this host")
            window = _open_memfd(ShmToken.decode(token))
        except (ValueError, OSError):
            # One answer for every cause, so that nobody can learn here what a process has open.
            raise S3Error("InvalidRDMAToken", "the token names no live s3rdma memfd") from None
        try:
            yield window
        finally:
            os.close(window.fd)

    async def aclose(self) -> None:
        """It holds nothing between requests."""


def _open_memfd(token: ShmToken) -> _Window:
    # O_PATH pins the file without opening it: opening a device or a pipe has effects of its own.
    handle = os.open(f"/proc/{token.pid}/fd/{token.fd}", os.O_PATH)
    try:
        pinned = f"/proc/self/fd/{handle}"
        status = os.fstat(handle)
        if os.readlink(pinned) != f"/memfd:{token.memfd_name} (deleted)" or status.st_nlink:
            raise ValueError("another file")
        if token.offset + token.size > status.st_size:
            raise ValueError("past the end")
        return _Window(os.open(pinned, os.O_RDWR), token.offset, token.size)
    finally:
        os.close(handle)
