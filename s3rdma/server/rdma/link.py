"""One connection to a client's listener, for one RDMA READ or WRITE at a time."""

import asyncio
from collections.abc import Callable
from contextlib import ExitStack, closing
from typing import Self

from s3rdma.config.rdma import RdmaSettings
from s3rdma.rdma.addresses import Address
from s3rdma.rdma.verbs.cm import Event, EventChannel
from s3rdma.rdma.verbs.cm_abi import EventKind
from s3rdma.rdma.verbs.domain import Domain
from s3rdma.rdma.verbs.pair import QueuePair
from s3rdma.server.rdma.requester import TIMEOUT_SECONDS, Requester


class Link:
    """It closes itself when the client disconnects. After any error it must be closed."""

    def __init__(self, target: tuple[Address, int]) -> None:
        self.target = target
        self.is_open = True
        self._is_established = False
        self._events: asyncio.Queue[Event] = asyncio.Queue()
        self._resources = ExitStack()

    @classmethod
    async def dial(cls, target: tuple[Address, int], domain_of: Callable[[str], Domain]) -> Self:
        link = cls(target)
        try:
            async with asyncio.timeout(TIMEOUT_SECONDS):
                await link._connect(domain_of)
        except BaseException:
            link.close()
            raise
        return link

    async def read(self, address: int, rkey: int, count: int) -> bytes:
        return await self._requester.read(address, rkey, count)

    async def write(self, address: int, rkey: int, data: bytes) -> None:
        await self._requester.write(address, rkey, data)

    def close(self) -> None:
        self.is_open = False
        self._resources.close()

    async def _connect(self, domain_of: Callable[[str], Domain]) -> None:
        resources, loop = self._resources, asyncio.get_running_loop()
        self._channel = resources.enter_context(closing(EventChannel()))
        loop.add_reader(self._channel, self._on_event)
        resources.callback(loop.remove_reader, self._channel)
        connection = resources.enter_context(closing(self._channel.new_id()))

        connection.resolve_address(*self.target)
        await self._expect(EventKind.ADDR_RESOLVED)
        connection.resolve_route()
        await self._expect(EventKind.ROUTE_RESOLVED)

        assert connection.port is not None
        domain = domain_of(connection.port.device)
        completions = domain.own(domain.device.create_cq(2))
        resources.callback(domain.free, completions)
        pair = resources.enter_context(closing(QueuePair(domain, connection, completions)))
        self._requester = resources.enter_context(closing(Requester(domain, pair.qp, completions)))

        connection.connect(pair.terms())
        response = await self._expect(EventKind.CONNECT_RESPONSE)
        pair.make_ready(response.terms, RdmaSettings())
        connection.establish()
        self._is_established = True

    async def _expect(self, kind: EventKind) -> Event:
        event = await self._events.get()
        if event.kind is not kind:
            raise ConnectionRefusedError(f"dialling the client ended in {event.kind.name}")
        return event

    def _on_event(self) -> None:
        if event := self._channel.next_event():
            if not self._is_established:
                self._events.put_nowait(event)
            elif event.kind is not EventKind.OTHER:
                self.close()
