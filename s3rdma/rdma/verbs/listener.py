"""Accepting a server's connections, in a thread that needs no event loop."""

import logging
import os
import select
import threading
import time
from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, field

from s3rdma.config.rdma import Network, RdmaSettings
from s3rdma.rdma.addresses import Address
from s3rdma.rdma.verbs.cm import Event, EventChannel, Id
from s3rdma.rdma.verbs.cm_abi import EventKind
from s3rdma.rdma.verbs.domain import Domain
from s3rdma.rdma.verbs.pair import QueuePair

logger = logging.getLogger("s3rdma")

_BACKLOG = 1024
_ENDINGS = (
    EventKind.CONNECT_ERROR,
    EventKind.UNREACHABLE,
    EventKind.REJECTED,
    EventKind.DISCONNECTED,
    EventKind.DEVICE_REMOVAL,
)


@dataclass(slots=True)
class _Connection:
    pair: QueuePair
    packets: int
    last_used: float = field(default_factory=time.monotonic)


class Listener:
    """Once it has started, its thread alone touches the channel and the connections."""

    def __init__(
        self, domain: Domain, address: Address, peers: Sequence[Network], settings: RdmaSettings
    ) -> None:
        self.address = address
        self.failure: str | None = None
        self._domain = domain
        self._peers = peers
        self._settings = settings
        self._connections: dict[Id, _Connection] = {}
        self._has_warned = False
        self._completions = domain.own(domain.device.create_cq(1))  # Nothing is ever posted.
        with ExitStack() as stack:
            self._channel = stack.enter_context(closing(EventChannel()))
            self._id = stack.enter_context(closing(self._channel.new_id()))
            self._id.bind(address, settings.rc_port)
            self._id.listen(_BACKLOG)
            _, self.port = self._id.own_end
            self._stop = os.eventfd(0)
            self._listening = stack.pop_all()
        self.thread = threading.Thread(target=self._run, name="s3rdma rc listener", daemon=True)
        self.thread.start()

    def close(self) -> None:
        os.eventfd_write(self._stop, 1)
        self.thread.join()
        os.close(self._stop)

    def _run(self) -> None:
        try:
            self._serve()
        except Exception as error:
            self.failure = f"the rc listener has stopped ({error}); make a new client"
            logger.warning(self.failure)
        finally:
            for connection in list(self._connections):
                self._drop(connection)
            self._listening.close()

    def _serve(self) -> None:
        watched = select.poll()
        watched.register(self._channel, select.POLLIN)
        watched.register(self._stop, select.POLLIN)
        interval = self._settings.rc_idle_timeout / 4
        next_sweep = 0.0
        while self._stop not in dict(watched.poll(interval * 1000 if self._connections else None)):
            if event := self._channel.next_event():
                self._handle(event)
            if time.monotonic() >= next_sweep:
                self._drop_idle()
                next_sweep = time.monotonic() + interval

    def _handle(self, event: Event) -> None:
        if event.kind is EventKind.CONNECT_REQUEST:
            self._answer(event)
        elif event.kind is EventKind.DEVICE_REMOVAL and event.id == self._id:
            raise OSError("the device was removed")
        elif event.kind in _ENDINGS and event.id in self._connections:
            self._drop(event.id)

    def _answer(self, request: Event) -> None:
        peer, _ = request.id.far_end
        try:
            self._check_welcome(peer)
            self._accept(request)
        except OSError as error:
            request.id.close()
            # Whoever can reach the port must not be able to fill the log.
            level = logging.DEBUG if self._has_warned else logging.WARNING
            self._has_warned = True
            logger.log(level, "rejected an rc connection from %s: %s", peer, error)

    def _check_welcome(self, peer: Address) -> None:
        if not any(peer in network for network in self._peers):
            raise ConnectionRefusedError("it is not the endpoint; if it serves it, set rc_peers")
        if len(self._connections) >= self._settings.rc_max_connections:
            raise ConnectionRefusedError("there are rc_max_connections already")

    def _accept(self, request: Event) -> None:
        pair = QueuePair(self._domain, request.id, self._completions)
        try:
            pair.make_ready(request.terms, self._settings)
            connection = _Connection(pair, pair.packets_received())
            request.id.accept(pair.terms())
        except BaseException:
            pair.close()
            raise
        self._connections[request.id] = connection

    def _drop_idle(self) -> None:
        now = time.monotonic()
        for connection_id, connection in list(self._connections.items()):
            packets = connection.pair.packets_received()
            if packets != connection.packets:
                connection.packets, connection.last_used = packets, now
            elif now - connection.last_used >= self._settings.rc_idle_timeout:
                self._drop(connection_id)

    def _drop(self, connection_id: Id) -> None:
        self._connections.pop(connection_id).pair.close()
        connection_id.close()
