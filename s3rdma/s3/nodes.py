"""The nodes of a store: which are up, and which one gets the next request. Does no I/O."""

import logging
import time
from collections.abc import Collection, Sequence
from itertools import groupby
from operator import attrgetter

from s3rdma.errors import S3RdmaError
from s3rdma.http.base import SocketAddress
from s3rdma.models import NodeStats
from s3rdma.s3.endpoint import Endpoint

logger = logging.getLogger("s3rdma")

_FIRST_REST_SECONDS = 1.0
_MAX_REST_SECONDS = 30.0


class Node:
    """One address of one endpoint. With no address, the transport resolves the name.

    A node that fails rests: it gets no request while another is up. After the rest it gets one
    request as a trial, and rests twice as long if that fails too.
    """

    def __init__(self, endpoint: Endpoint, address: SocketAddress | None) -> None:
        self.endpoint = endpoint
        self.address = address
        self.in_flight = self.requests = self.failures = self.http_bytes = self.rdma_bytes = 0
        self.last_success = 0.0
        self.rest_seconds = 0.0  # 0 while it is up.
        self.rests_until = 0.0

    def __str__(self) -> str:
        return f"{self.endpoint} ({self.address[0]})" if self.address else str(self.endpoint)

    def __repr__(self) -> str:
        return f"<Node {self}>"

    @property
    def is_up(self) -> bool:
        return not self.rest_seconds

    @property
    def is_ipv6(self) -> bool:
        return self.address is not None and ":" in self.address[0]

    def stats(self) -> NodeStats:
        return NodeStats(
            requests=self.requests,
            failures=self.failures,
            rdma_bytes=self.rdma_bytes,
            http_bytes=self.http_bytes,
            is_up=self.is_up,
        )

    def succeeded(self) -> None:
        if self.rest_seconds:
            logger.info("%s is up again", self)
            self.rest_seconds = 0.0
        self.last_success = time.monotonic()

    def failed(self, error: S3RdmaError) -> None:
        self.failures += 1
        if self.is_up:
            logger.info("%s has failed: %s", self, error)
            self.rest_seconds = _FIRST_REST_SECONDS
        self.rests_until = time.monotonic() + self.rest_seconds

    def begin_trial(self) -> None:
        self.rest_seconds = min(2 * self.rest_seconds, _MAX_REST_SECONDS)
        self.rests_until = time.monotonic() + self.rest_seconds


class Balancer:
    """Chooses among nodes: in turn, but passing over those that are busier than the rest."""

    def __init__(self, nodes: Sequence[Node]) -> None:
        self._nodes = nodes
        groups = [list(group) for _, group in groupby(nodes, attrgetter("endpoint"))]
        self._dual_stack = [group for group in groups if len({n.is_ipv6 for n in group}) > 1]
        self._turn = -1

    def choose(self, tried: Collection[Node] = (), slack: int = 0) -> Node:
        """A node that is not in `tried`, if there is one.

        A node is passed over if its requests in flight exceed the fewest by more than `slack`.
        """
        untried = [node for node in self._nodes if node not in tried] or self._nodes
        spare = self._spare()
        candidates = [node for node in untried if node not in spare]
        now = time.monotonic()
        for node in candidates:
            if not node.is_up and not node.in_flight and node.rests_until <= now:
                node.begin_trial()
                return node
        up = [node for node in candidates if node.is_up] or [n for n in untried if n.is_up]
        if not up:
            return min(untried, key=lambda node: node.rests_until)
        most = min(node.in_flight for node in up) + slack
        while True:
            self._turn = (self._turn + 1) % len(self._nodes)
            node = self._nodes[self._turn]
            if node.in_flight <= most and node in up:
                return node

    def _spare(self) -> list[Node]:
        """A name's IPv4 and IPv6 addresses are mostly the same machines, and often only one kind
        works. So the kind that last answered is used, or else the resolver's first."""
        spare = []
        for group in self._dual_stack:
            latest = max(group, key=lambda node: node.last_success)
            spare += [node for node in group if node.is_ipv6 != latest.is_ipv6]
        return spare
