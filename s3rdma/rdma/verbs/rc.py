"""The `rc` provider: we listen, and the server dials the address in the token."""

import threading
from collections.abc import Collection
from functools import partial
from ipaddress import ip_network

from s3rdma.config.rdma import RdmaSettings, parse_networks
from s3rdma.errors import RdmaUnavailableError
from s3rdma.http.base import Origin
from s3rdma.rdma.addresses import Address, find_route, parse_address, to_128_bits
from s3rdma.rdma.ports import PortGid, listening_ports, usable_ports
from s3rdma.rdma.schemes import HIPOBJECT
from s3rdma.rdma.tokens import RcToken
from s3rdma.rdma.verbs.cm import EventChannel, port_of
from s3rdma.rdma.verbs.failures import or_unavailable
from s3rdma.rdma.verbs.listener import Listener
from s3rdma.rdma.verbs.provider import VerbsProvider
from s3rdma.rdma.verbs.rails import Rail
from s3rdma.rdma.verbs.survey import find_ports


def require_connection_manager() -> None:
    remedy = "install librdmacm, `modprobe rdma_ucm`, and allow access to /dev/infiniband/rdma_cm"
    with or_unavailable("rc needs the RDMA connection manager", remedy):
        EventChannel().close()


class RcProvider(VerbsProvider):
    name = "rc"
    scheme = HIPOBJECT

    def __init__(self, settings: RdmaSettings, *endpoints: Origin) -> None:
        candidates = usable_ports(find_ports(), settings)
        require_connection_manager()
        route = find_route(*endpoints)
        source = parse_address(settings.rc_address) if settings.rc_address else route.source
        if source is None or not (route.destinations or settings.rc_peers):
            raise RdmaUnavailableError(
                f"there is no route to {endpoints[0].host}; check the endpoint URL, or behind a "
                "proxy set rc_address and rc_peers"
            )
        places = listening_ports(candidates, settings, source, port_of(source))
        starters = [partial(_RcRail, *place, route.destinations, settings) for place in places]
        super().__init__(settings, starters)


class _RcRail(Rail):
    def __init__(
        self,
        port_gid: PortGid,
        address: Address,
        nodes: Collection[Address],
        settings: RdmaSettings,
    ) -> None:
        peers = [*map(ip_network, nodes), *parse_networks("", settings.rc_peers)]
        if any(node.is_loopback for node in nodes):
            peers.append(ip_network(address))  # A server on this host dials from there.
        super().__init__(port_gid)
        try:
            with or_unavailable(f"cannot listen on {address}", "check rc_address and rc_port"):
                self.listener = Listener(self.domain, address, peers, settings)
        except BaseException:
            super().close()
            raise
        self._is_listening = True

    def token(self, address: int, size: int, rkey: int) -> str:
        listener = self.listener
        return RcToken(to_128_bits(listener.address), listener.port, rkey, address, size).encode()

    def problem(self) -> str | None:
        return self.listener.failure or super().problem()

    def close(self) -> None:
        if threading.current_thread() is self.listener.thread:
            # A finalizer has landed on the listener's own thread, which cannot wait for itself.
            threading.Thread(target=self.close, name="s3rdma rc closer", daemon=True).start()
            return
        was_listening, self._is_listening = self._is_listening, False
        if was_listening:
            self.listener.close()
        super().close()

    def __str__(self) -> str:
        return f"{self.port_gid.port.id}, listening on {self.listener.address}"
