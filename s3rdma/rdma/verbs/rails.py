"""Rails: the ports by which a provider can be reached, and the choice among them."""

import itertools
import logging
import threading
import time
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterable, Sequence

from s3rdma.errors import RdmaUnavailableError
from s3rdma.models import Fallback
from s3rdma.rdma.ports import LINK_REMEDY, PortGid
from s3rdma.rdma.provider import RegistrationError
from s3rdma.rdma.verbs.domain import Domain
from s3rdma.rdma.verbs.failures import OPEN_REMEDY, or_unavailable

logger = logging.getLogger("s3rdma")

_RECHECK_SECONDS = 0.1  # On mlx5, asking for a port's state is a command to the firmware.


class Rail(ABC):
    """One port, with a protection domain of its own and something for a server to connect to."""

    def __init__(self, port_gid: PortGid) -> None:
        self.port_gid = port_gid
        device = port_gid.port.id.device
        with or_unavailable(f"cannot open {device}", OPEN_REMEDY):
            self.domain = Domain(device)
        self._is_active = True
        self._next_check = 0.0

    @abstractmethod
    def token(self, address: int, size: int, rkey: int) -> str: ...

    def problem(self) -> str | None:
        """Why it cannot serve just now, with the remedy."""
        port = self.port_gid.port.id
        if (now := time.monotonic()) >= self._next_check:
            self._next_check = now + _RECHECK_SECONDS
            was_active, self._is_active = self._is_active, self.domain.is_port_active(port.number)
            if was_active != self._is_active:
                logger.warning("the link is %s on %s", "down" if was_active else "up again", port)
        return None if self._is_active else f"the link is down on {port}; {LINK_REMEDY}"

    def close(self) -> None:
        self.domain.close()

    def __str__(self) -> str:
        return str(self.port_gid)


class Rails:
    """The first `wanted` ports that work. The others are started as those fail."""

    def __init__(self, starters: Iterable[Callable[[], Rail]], wanted: int) -> None:
        self.started: list[Rail] = []
        self.refusals: list[RdmaUnavailableError] = []  # Of the ports that would not start.
        self._spares = deque(starters)
        self._wanted = wanted
        self._turns = itertools.count()
        self._lock = threading.RLock()
        try:
            self._start_spares(lambda: self.started)
        except BaseException:
            self.close()
            raise
        if not self.started:
            raise self.refusals.pop(0)
        if len(self.started) < wanted:
            logger.warning("rails=%d, but the ports that work are: %s", wanted, self)

    def in_use(self) -> list[Rail]:
        """Raises `RegistrationError` if none works."""
        working = self._working()
        if len(working) < self._wanted and self._spares:
            self._start_spares(self._working)
            working = self._working()
        if not working:
            raise RegistrationError(Fallback.NO_PROVIDER, self.started[0].problem() or "")
        return working[: self._wanted]

    def next_of(self, rails: Sequence[Rail]) -> Rail:
        return rails[next(self._turns) % len(rails)]

    def close(self) -> None:
        self._spares.clear()
        with self._lock:
            for rail in self.started:
                rail.close()

    def __str__(self) -> str:
        return " and ".join(map(str, self.started))

    def _working(self) -> list[Rail]:
        return [rail for rail in self.started if rail.problem() is None]

    def _start_spares(self, have: Callable[[], Sequence[Rail]]) -> None:
        with self._lock:
            while self._spares and len(have()) < self._wanted:
                try:
                    self.started.append(self._spares.popleft()())
                except RdmaUnavailableError as refusal:
                    logger.info("passing over a port: %s", refusal)
                    self.refusals.append(RdmaUnavailableError(refusal.message))
