"""Keys that a server may still try. Does no I/O.

A driver may give a new registration the key of one that was just closed. Fresh addresses keep a
revoked token from opening it, but those come round in the end (iova.py). This covers that case.
"""

import time
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

QUARANTINE_SECONDS = 900.0


class _Revoked(NamedTuple):
    rkey: int
    addresses: range
    until: float


class Quarantine:
    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._revoked: deque[_Revoked] = deque()

    def add(self, rkey: int, addresses: range) -> None:
        self._revoked.append(_Revoked(rkey, addresses, self._clock() + QUARANTINE_SECONDS))

    def forbids(self, rkey: int, addresses: range) -> bool:
        while self._revoked and self._revoked[0].until <= self._clock():
            self._revoked.popleft()
        return any(
            old.rkey == rkey
            and old.addresses.start < addresses.stop
            and addresses.start < old.addresses.stop
            for old in self._revoked
        )
