"""What the server needs of a way to reach a client's memory."""

from contextlib import AbstractAsyncContextManager
from typing import Protocol

from s3rdma.rdma.schemes import Scheme


class RemoteWindow(Protocol):
    """A client's memory. A transfer that fails raises `OSError`."""

    @property
    def size(self) -> int: ...

    async def read(self, offset: int, count: int) -> bytes: ...

    async def write(self, offset: int, data: bytes) -> None: ...


class Initiator(Protocol):
    scheme: Scheme

    def open(self, token: str, peer: str) -> AbstractAsyncContextManager[RemoteWindow]:
        """`peer` is the address that the request came from. A bad token raises `S3Error`."""

    async def aclose(self) -> None: ...
