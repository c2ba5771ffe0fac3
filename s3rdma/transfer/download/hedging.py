"""Asking again for a range that is far slower than its fellows.

The slow request is ended before the new one begins: its connection is closed, or its window
revoked. So no piece of memory ever has two writers, and the server has no more requests than
before.
"""

import asyncio
from collections import deque
from dataclasses import dataclass
from statistics import median
from typing import Any

from s3rdma.s3.request import Request

_LEAST_SECONDS = 1.0
_TIMES_SLOWER = 4
_MAX_HEDGES = 2  # Of one range.


@dataclass(slots=True, eq=False)
class Flight:
    """One attempt at a range. `only_alone` says that ending it would break those beside it."""

    task: asyncio.Task[Any]
    request: Request
    size: int
    started: float
    hedges: int
    only_alone: bool
    cancellations: int  # Those from before: the read may be part of a cancelled task's clean-up.
    is_cancelled: bool = False


class Hedger:
    """Watches the ranges of one read."""

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._flights: set[Flight] = set()
        self._ended: deque[tuple[float, int]] = deque(maxlen=32)  # Seconds, and size.
        self._width = 0
        self._timer: asyncio.TimerHandle | None = None

    def watch(self, request: Request, size: int, hedges: int, *, only_alone: bool) -> Flight:
        """The current task is cancelled if it proves slow. `end` tells that from any other."""
        task = asyncio.current_task()
        assert task is not None
        now = self._loop.time()
        flight = Flight(task, request, size, now, hedges, only_alone, task.cancelling())
        self._flights.add(flight)
        self._width = max(self._width, len(self._flights))
        if self._timer is None:
            self._timer = self._loop.call_later(_LEAST_SECONDS / 4, self._check)
        return flight

    def end(self, flight: Flight, *, succeeded: bool) -> bool:
        """Whether it was cancelled for being slow, and for that alone."""
        self._flights.remove(flight)
        if succeeded:
            self._ended.append((self._loop.time() - flight.started, flight.size))
        if not self._flights and self._timer is not None:
            self._timer.cancel()
            self._timer = None
        return flight.is_cancelled and flight.task.uncancel() <= flight.cancellations

    def _check(self) -> None:
        self._timer = self._loop.call_later(_LEAST_SECONDS / 4, self._check)
        if not self._ended:
            return
        now = self._loop.time()
        seconds, size = (median(column) for column in zip(*self._ended, strict=True))

        def lateness(flight: Flight) -> float:
            usual = seconds * max(1, flight.size / size)
            allowed = max(_LEAST_SECONDS, _TIMES_SLOWER * usual) * 2**flight.hedges
            return float((now - flight.started) / allowed)

        # Where more than a few are falling behind, the server is slow, and not the request.
        behind = [flight for flight in self._flights if lateness(flight) > 0.5]
        if len(behind) > max(1, self._width // 4):
            return
        for flight in behind:
            # One that has failed is waiting its turn to retry, which must not be cut short.
            held = flight.is_cancelled or flight.request.failures or flight.hedges == _MAX_HEDGES
            if lateness(flight) > 1 and not (
                held or (flight.only_alone and len(self._flights) > 1)
            ):
                flight.is_cancelled = flight.task.cancel()
