"""Reaching a client's memory by RDMA, over connections that are kept between requests."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from typing import TypeVar

from s3rdma.config.rdma import Network, RdmaSettings
from s3rdma.rdma.addresses import Address, from_128_bits, parse_address
from s3rdma.rdma.ports import usable_ports
from s3rdma.rdma.schemes import HIPOBJECT
from s3rdma.rdma.tokens import RcToken
from s3rdma.rdma.verbs.domain import Domain
from s3rdma.rdma.verbs.rc import require_connection_manager
from s3rdma.rdma.verbs.survey import find_ports
from s3rdma.server.errors import S3Error
from s3rdma.server.rdma.link import Link
from s3rdma.server.rdma.reach import may_dial

T = TypeVar("T")

_IDLE_SECONDS = 30.0


class RcInitiator:
    """It dials the address that a request came from, and any in `also_dial`."""

    scheme = HIPOBJECT

    def __init__(self, also_dial: Sequence[Network] = ()) -> None:
        usable_ports(find_ports(), RdmaSettings())
        require_connection_manager()
        self._also_dial = also_dial
        self._domains: dict[str, Domain] = {}
        self._idle: dict[Link, asyncio.TimerHandle] = {}

    @asynccontextmanager
    async def open(self, token: str, peer: str) -> AsyncIterator["_Window"]:
        try:
            window = RcToken.decode(token)
        except ValueError:
            raise S3Error("InvalidRDMAToken", "the token is not a hipobj-rc-v3 one") from None
        if window.size > HIPOBJECT.max_window or window.address + window.size > 1 << 64:
            raise S3Error("InvalidRDMAToken", "the token's window is too large")
        if not may_dial(from_128_bits(window.host), parse_address(peer), self._also_dial):
            raise S3Error("InvalidRDMAToken", "the token names a host other than the request's")
        yield _Window(self, window)

    async def aclose(self) -> None:
        for link in list(self._idle):
            self._retire(link)
        while self._domains:
            self._domains.popitem()[1].close()

    async def with_link(self, token: RcToken, work: Callable[[Link], Awaitable[T]]) -> T:
        target = (from_128_bits(token.host), token.port)
        try:
            if kept := self._take_idle(target):
                # The client may have dropped it just now, for being idle.
                with suppress(ConnectionResetError):
                    return await self._use(kept, work)
            return await self._use(await Link.dial(target, self._domain), work)
        except TimeoutError as error:
            raise OSError("it timed out") from error

    async def _use(self, link: Link, work: Callable[[Link], Awaitable[T]]) -> T:
        try:
            result = await work(link)
        except BaseException:
            link.close()
            raise
        self._idle[link] = asyncio.get_running_loop().call_later(_IDLE_SECONDS, self._retire, link)
        return result

    def _take_idle(self, target: tuple[Address, int]) -> Link | None:
        for link in reversed(self._idle):
            if link.is_open and link.target == target:
                self._idle.pop(link).cancel()
                return link
        return None

    def _retire(self, link: Link) -> None:
        self._idle.pop(link).cancel()
        link.close()

    def _domain(self, device: str) -> Domain:
        if device not in self._domains:
            self._domains[device] = Domain(device)
        return self._domains[device]


@dataclass(frozen=True, slots=True)
class _Window:
    initiator: RcInitiator
    token: RcToken

    @property
    def size(self) -> int:
        return self.token.size

    async def read(self, offset: int, count: int) -> bytes:
        address, rkey = self.token.address + offset, self.token.rkey
        return await self.initiator.with_link(
            self.token, lambda link: link.read(address, rkey, count)
        )

    async def write(self, offset: int, data: bytes) -> None:
        address, rkey = self.token.address + offset, self.token.rkey
        await self.initiator.with_link(self.token, lambda link: link.write(address, rkey, data))
