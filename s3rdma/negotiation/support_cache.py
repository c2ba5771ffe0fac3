"""What one store has shown of itself.

Proof and pauses belong to a scope: one bucket on one node. Threads may share the cache: a lost
update costs one proposal more or less, never data.
"""

import time
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass

from s3rdma.models import Fallback
from s3rdma.negotiation.verdicts import Operation

PROOF_SECONDS = CAP_SECONDS = 300.0
DECLINES_BEFORE_PAUSE = 3
FIRST_PAUSE_SECONDS = 15.0
MAX_PAUSE_SECONDS = 300.0
# Every server that does RDMA takes windows this large. Ceph takes no larger ones.
SAFE_WINDOW = 8 << 20


@dataclass(slots=True)
class _Streak:
    declines: int = 0
    pause: float = 0.0
    until: float = 0.0
    reason: Fallback = Fallback.PAUSED


class SupportCache:
    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self.is_noobaa = self.is_versity = False
        self.refuses_parts = False  # It does RDMA for a PutObject, but not for a part.
        self.wants_exact_windows = False  # A GET's must be as long as the bytes there are.
        self.refuses_checksum_mode = False
        self.omits_checksums: bool | None = None  # From a range that is the whole object.
        self.largest_window = SAFE_WINDOW  # The most that is known to work.
        self.rejected_checksums: set[str] = set()
        # Where a probe's part was answered with 501: a key that can be read for proof, if known.
        self.keys_to_read: dict[Hashable, str | None] = {}
        self.rejects_full_object = False  # It takes only composite checksums for multipart uploads.
        self.heeds_write_offset = False  # It has shown that it will not take an append for a PUT.
        self.warned_of_conditions = False
        self._clock = clock
        self._cap, self._cap_until = 0, 0.0
        self._proven_until: dict[Hashable, float] = {}
        # The operation None stands for the probe.
        self._streaks: dict[tuple[Hashable, Operation | None], _Streak] = {}

    @property
    def max_window(self) -> int | None:
        """The server's cap, once it has refused more. It lapses, as an outage looks the same."""
        return self._cap if self._clock() < self._cap_until else None

    @max_window.setter
    def max_window(self, size: int) -> None:
        self._cap, self._cap_until = size, self._clock() + CAP_SECONDS

    def observe(self, headers: Mapping[str, str]) -> None:
        server = headers.get("server", "").lower()
        self.is_noobaa |= "x-amz-rdma-agent" in headers or server.startswith("noobaa")
        self.is_versity |= server.startswith("versity")

    def usable_checksum(self, algorithm: str | None) -> str | None:
        return None if algorithm in self.rejected_checksums else algorithm

    def is_proven(self, scope: Hashable) -> bool:
        return self._clock() < self._proven_until.get(scope, 0.0)

    def drop_proof(self, scope: Hashable) -> None:
        self._proven_until.pop(scope, None)

    def drop_proofs_on(self, node: Hashable) -> None:
        for scope in list(self._proven_until):
            if isinstance(scope, tuple) and scope[1] is node:
                self.drop_proof(scope)

    def paused_for(self, scope: Hashable, operation: Operation | None) -> Fallback | None:
        """The reason for the last decline, while proposals are paused."""
        streak = self._streaks.get((scope, operation))
        return streak.reason if streak and self._clock() < streak.until else None

    def succeeded(self, scope: Hashable, operation: Operation | None) -> None:
        self._proven_until[scope] = self._clock() + PROOF_SECONDS
        self._streaks.pop((scope, operation), None)

    def declined(self, scope: Hashable, operation: Operation | None, reason: Fallback) -> None:
        streak = self._streaks.setdefault((scope, operation), _Streak())
        streak.declines += 1
        streak.reason = reason
        now = self._clock()
        # A probe takes three requests, so one refusal is enough.
        is_refused_probe = operation is None and reason is not Fallback.NO_REPLY
        if (is_refused_probe or streak.declines >= DECLINES_BEFORE_PAUSE) and now >= streak.until:
            streak.pause = min(streak.pause * 2 or FIRST_PAUSE_SECONDS, MAX_PAUSE_SECONDS)
            streak.until = now + streak.pause
