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
# Choices made ahead come in bursts, which must not all fall on the one node that is least busy.
_SLACK = 2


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
        self._trial_is_unused = False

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
        self._trial_is_unused = False
        if self.is_up:
            logger.info("%s has failed: %s", self, error)
            self.rest_seconds = _FIRST_REST_SECONDS
        self.rests_until = time.monotonic() + self.rest_seconds

    def take_trial(self, *, ahead: bool) -> bool:
        """Whether a node that is down may have a request now."""
        now = time.monotonic()
        if self.in_flight:
            return False
        if self.rests_until <= now:
            self.rest_seconds = min(2 * self.rest_seconds, _MAX_REST_SECONDS)
            self.rests_until = now + self.rest_seconds
        elif ahead or not self._trial_is_unused:
            return False
        self._trial_is_unused = ahead
        return True


class Balancer:
    """Chooses among nodes: in turn, but passing over those that are busier than the rest."""

    def __init__(self, nodes: Sequence[Node]) -> None:
        self._nodes = nodes
        groups = [list(group) for _, group in groupby(nodes, attrgetter("endpoint"))]
        self._dual_stack = [group for group in groups if len({n.is_ipv6 for n in group}) > 1]
        self._turns = {False: -1, True: -1}

    def choose(self, tried: Collection[Node] = (), *, ahead: bool = False) -> Node:
        """A node that is not in `tried`, if there is one.

        A choice made `ahead` of its request may never be used, so it takes no other's turn.
        """
        untried = [node for node in self._nodes if node not in tried] or self._nodes
        spare = self._spare()
        candidates = [node for node in untried if node not in spare]
        for node in candidates:
            if not node.is_up and node.take_trial(ahead=ahead):
                return node
        up = [node for node in candidates if node.is_up] or [n for n in untried if n.is_up]
        if not up:
            return min(untried, key=lambda node: node.rests_until)
        most = min(node.in_flight for node in up) + (_SLACK if ahead else 0)
        while True:
            self._turns[ahead] = turn = (self._turns[ahead] + 1) % len(self._nodes)
            node = self._nodes[turn]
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
