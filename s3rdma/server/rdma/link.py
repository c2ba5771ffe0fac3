"""One connection to a client's listener, for one RDMA READ or WRITE at a time."""

import asyncio
from collections.abc import Callable
from contextlib import ExitStack, closing
from typing import Any, Self

from pyverbs.cq import CQ, cqe_status_to_str
from pyverbs.wr import SGE, SendWR

from s3rdma._util.buffers import anonymous_memory
from s3rdma.rdma.addresses import Address
from s3rdma.rdma.verbs.cm import Event, EventChannel
from s3rdma.rdma.verbs.cm_abi import EventKind
from s3rdma.rdma.verbs.domain import Domain
from s3rdma.rdma.verbs.library import ibv
from s3rdma.rdma.verbs.pair import QueuePair
from s3rdma.server.store.blobs import CHUNK_BYTES

_TIMEOUT_SECONDS = 30.0
# pyverbs 44 gives a completion channel no descriptor that a loop could watch.
_POLL_SECONDS = 0.001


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
            async with asyncio.timeout(_TIMEOUT_SECONDS):
                await link._connect(domain_of)
        except BaseException:
            link.close()
            raise
        return link

    async def read(self, address: int, rkey: int, count: int) -> bytes:
        await self._transfer(ibv.WR_RDMA_READ, address, rkey, count)
        return bytes(self._staging[:count])

    async def write(self, address: int, rkey: int, data: bytes) -> None:
        self._staging[: len(data)] = data
        await self._transfer(ibv.WR_RDMA_WRITE, address, rkey, len(data))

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
        self._staging = anonymous_memory(CHUNK_BYTES)
        self._registration = domain.register(self._staging, ibv.ACCESS_LOCAL_WRITE)
        resources.callback(domain.free, self._registration)
        self._completions = domain.own(CQ(domain.context, 2))
        resources.callback(domain.free, self._completions)
        self._pair = resources.enter_context(
            closing(QueuePair(domain, connection, self._completions))
        )

        connection.connect(self._pair.terms())
        response = await self._expect(EventKind.CONNECT_RESPONSE)
        self._pair.make_ready(response.terms)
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

    async def _transfer(self, opcode: int, address: int, rkey: int, count: int) -> None:
        if count > len(self._staging):
            raise ValueError(f"a transfer may have {len(self._staging)} bytes")
        piece = SGE(self._registration.addresses.start, count, self._registration.lkey)
        request = SendWR(opcode=opcode, num_sge=1, sg=[piece], send_flags=ibv.SEND_SIGNALED)
        request.set_wr_rdma(rkey, address)
        self._pair.qp.post_send(request)
        async with asyncio.timeout(_TIMEOUT_SECONDS):
            status = (await self._completion()).status
        if status == ibv.WC_RETRY_EXC_ERR:
            raise ConnectionResetError("the client does not answer")
        if status != ibv.WC_SUCCESS:
            raise OSError(cqe_status_to_str(status))

    async def _completion(self) -> Any:
        while self.is_open:
            if completions := self._completions.poll(1)[1]:
                return completions[0]
            await asyncio.sleep(_POLL_SECONDS)
        raise ConnectionResetError("the client disconnected")
