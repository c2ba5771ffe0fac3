"""The ways to each bucket: its region, and the addresses of its hosts."""

import asyncio
import math
import time
from collections.abc import Collection, Sequence
from contextlib import suppress

from s3rdma.http.base import Origin, SocketAddress
from s3rdma.http.connect import look_up
from s3rdma.models import NodeStats
from s3rdma.s3.endpoint import Endpoint, Route, is_address
from s3rdma.s3.nodes import Balancer, Node

_LOOKUP_SECONDS = 30.0
# A name whose addresses keep changing must not make the list of nodes grow for ever.
_MAX_NODES = 1024

_Addresses = Sequence[SocketAddress | None]


class Routes:
    """A bucket's route on each node."""

    def __init__(self, by_node: dict[Node, Route], expires: float) -> None:
        self.by_node = by_node
        self.expires = expires
        self.only = next(iter(by_node.items())) if len(by_node) == 1 else None
        self._balancer = Balancer(list(by_node))

    def choose(self, tried: Collection[Node], *, ahead: bool = False) -> tuple[Node, Route]:
        node = self._balancer.choose(tried, ahead=ahead)
        return node, self.by_node[node]

    def has_another_up(self, node: Node) -> bool:
        return any(other.is_up and other is not node for other in self.by_node)


class Router:
    """With `resolves`, each address of a name is a node. Without, each endpoint is one."""

    def __init__(
        self, endpoints: Sequence[Endpoint], region: str, timeout: float | None, *, resolves: bool
    ) -> None:
        self._endpoints = endpoints
        self._region = region
        self._timeout = timeout
        self._resolves = resolves
        self._regions: dict[str | None, str] = {}
        self._routes: dict[str | None, Routes] = {}
        self._addresses: dict[Origin, tuple[_Addresses, float]] = {}
        self._nodes: dict[tuple[Endpoint, SocketAddress | None], Node] = {}

    @property
    def nodes(self) -> list[Node]:
        return list(self._nodes.values())

    def stats(self) -> dict[str, NodeStats]:
        return {str(node): node.stats() for node in self.nodes}

    def peek(self, bucket: str | None) -> Routes | None:
        """The routes, if they can be had with no wait."""
        routes = self._routes.get(bucket)
        return routes if routes is not None and time.monotonic() < routes.expires else None

    async def find(self, bucket: str | None) -> Routes:
        if stale := self._routes.get(bucket):
            stale.expires = time.monotonic() + _LOOKUP_SECONDS  # Only one request waits for DNS.
        region = self.region_of(bucket)
        plain = {endpoint: endpoint.route(bucket, region) for endpoint in self._endpoints}
        found = await asyncio.gather(*(self._look_up(route.origin) for route in plain.values()))
        by_node = {
            self._node(endpoint, address): _through(route, address)
            for (endpoint, route), (addresses, _) in zip(plain.items(), found, strict=True)
            for address in addresses
        }
        routes = Routes(by_node, min(expires for _, expires in found))
        if region != self.region_of(bucket):
            return routes
        current = self._routes.get(bucket)
        if current is not None and current.by_node == by_node:
            current.expires = routes.expires  # It knows whose turn it is.
            return current
        self._routes[bucket] = routes
        return routes

    def route_on(self, node: Node, bucket: str | None, *, accelerated: bool = True) -> Route:
        route = node.endpoint.route(bucket, self.region_of(bucket), accelerated=accelerated)
        return _through(route, node.address)

    def route_for_others(self, bucket: str) -> Route:
        """For a URL to give out: on the first endpoint that is not known to be down."""
        nodes = self.nodes
        down = {n.endpoint for n in nodes} - {n.endpoint for n in nodes if n.is_up}
        return min(self._endpoints, key=down.__contains__).route(bucket, self.region_of(bucket))

    def region_of(self, bucket: str | None) -> str:
        return self._regions.get(bucket, self._region)

    def move(self, bucket: str | None, region: str) -> None:
        """The host comes from our own endpoint, never from a reply's Location."""
        self._regions[bucket] = region
        self._routes.pop(bucket, None)

    def look_up_again(self, routes: Routes) -> None:
        """A server that restarts may come back at another address."""
        for route in routes.by_node.values():
            origin = route.origin._replace(address=None)
            if origin in self._addresses:
                self._addresses[origin] = self._addresses[origin][0], 0.0
                routes.expires = 0.0

    async def _look_up(self, origin: Origin) -> tuple[_Addresses, float]:
        """The addresses, and until when they hold."""
        # Amazon's addresses are all alike, and change with every answer.
        if not self._resolves or origin.is_amazon or is_address(origin.host):
            return [None], math.inf
        addresses, expires = self._addresses.get(origin, ([None], 0.0))
        if time.monotonic() >= expires:
            # If DNS fails, the old addresses serve. With none, connecting reports the failure.
            with suppress(OSError):
                async with asyncio.timeout(self._timeout):
                    addresses = await look_up(origin)
            expires = time.monotonic() + _LOOKUP_SECONDS
            self._addresses[origin] = addresses, expires
        return addresses, expires

    def _node(self, endpoint: Endpoint, address: SocketAddress | None) -> Node:
        # Put back at the end, so that the first is the one that DNS has not named for longest.
        node = self._nodes.pop((endpoint, address), None) or Node(endpoint, address)
        self._nodes[endpoint, address] = node
        if len(self._nodes) > _MAX_NODES:
            del self._nodes[next(iter(self._nodes))]
        return node


def _through(route: Route, address: SocketAddress | None) -> Route:
    return route._replace(origin=route.origin._replace(address=address))
