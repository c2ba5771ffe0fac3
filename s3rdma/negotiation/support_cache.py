"""What one endpoint has shown of itself. Does no I/O.

Threads may share it: a lost update costs one proposal more or less, never data.
"""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from s3rdma.models import Fallback
from s3rdma.negotiation.verdicts import Operation

PROOF_SECONDS = 300.0
DECLINES_BEFORE_PAUSE = 3
FIRST_PAUSE_SECONDS = 15.0
MAX_PAUSE_SECONDS = 300.0


@dataclass(slots=True)
class _Streak:
    declines: int = 0
    pause: float = 0.0
    until: float = 0.0
    reason: Fallback = Fallback.PAUSED


class SupportCache:
    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self.is_noobaa = False
        self.max_window: int | None = None  # The server's cap on one transfer, once it has refused.
        self.rejected_checksums: set[str] = set()
        self._clock = clock
        self._proven_until: dict[str, float] = {}
        # The operation None stands for the probe.
        self._streaks: dict[tuple[str, Operation | None], _Streak] = {}

    def observe(self, headers: Mapping[str, str]) -> None:
        if "x-amz-rdma-agent" in headers or headers.get("server", "").lower().startswith("noobaa"):
            self.is_noobaa = True

    def usable_checksum(self, algorithm: str | None) -> str | None:
        return None if algorithm in self.rejected_checksums else algorithm

    def is_proven(self, bucket: str) -> bool:
        return self._clock() < self._proven_until.get(bucket, 0.0)

    def drop_proof(self, bucket: str) -> None:
        self._proven_until.pop(bucket, None)

    def paused_for(self, bucket: str, operation: Operation | None) -> Fallback | None:
        """The reason for the last decline, while proposals are paused."""
        streak = self._streaks.get((bucket, operation))
        return streak.reason if streak and self._clock() < streak.until else None

    def succeeded(self, bucket: str, operation: Operation | None) -> None:
        self._proven_until[bucket] = self._clock() + PROOF_SECONDS
        self._streaks.pop((bucket, operation), None)

    def declined(self, bucket: str, operation: Operation | None, reason: Fallback) -> None:
        streak = self._streaks.setdefault((bucket, operation), _Streak())
        streak.declines += 1
        streak.reason = reason
        now = self._clock()
        # A probe takes three requests, so one refusal is enough.
        if (operation is None or streak.declines >= DECLINES_BEFORE_PAUSE) and now >= streak.until:
            streak.pause = min(streak.pause * 2 or FIRST_PAUSE_SECONDS, MAX_PAUSE_SECONDS)
            streak.until = now + streak.pause
