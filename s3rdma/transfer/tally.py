"""Counting bytes by the path that they took."""

import logging
from collections.abc import Callable
from typing import Any

from s3rdma._telemetry import count_bytes
from s3rdma.models import Fallback, TransferResult

Progress = Callable[[int], object]
logger = logging.getLogger("s3rdma")


class Tally:
    """One call's counts, which also go to its client's `totals`."""

    __slots__ = ("_progress", "_totals", "fallbacks", "http_bytes", "provider", "rdma_bytes")

    def __init__(
        self, provider: str | None, totals: "Tally | None" = None, progress: Progress | None = None
    ) -> None:
        self.provider = provider
        self.rdma_bytes = self.http_bytes = 0
        self.fallbacks: dict[Fallback, int] = {}
        self._totals = totals
        self._progress = progress

    def moved(self, nbytes: int, *, by_rdma: bool, reason: Fallback | None = None) -> None:
        self._add(nbytes if by_rdma else 0, 0 if by_rdma else nbytes, reason)
        count_bytes(str(self.provider) if by_rdma else "http", nbytes, reason)
        if self._progress is not None and nbytes:
            self._progress(nbytes)

    def moved_again(self, nbytes: int) -> None:
        """Bytes that were counted as RDMA's proved wrong, and have gone over HTTP."""
        self._add(-nbytes, nbytes, Fallback.INCOMPLETE)
        count_bytes("http", nbytes, Fallback.INCOMPLETE)

    def result(self, etag: str | None = None, version_id: str | None = None) -> TransferResult:
        size = self.rdma_bytes + self.http_bytes
        return TransferResult(size=size, etag=etag, version_id=version_id, **self.paths())

    def paths(self) -> dict[str, Any]:
        """The fields that every result has."""
        return {
            "provider": self.provider if self.rdma_bytes else None,
            "rdma_bytes": self.rdma_bytes,
            "http_bytes": self.http_bytes,
            "fallbacks": dict(self.fallbacks),
        }

    def _add(self, rdma_bytes: int, http_bytes: int, reason: Fallback | None) -> None:
        self.rdma_bytes += rdma_bytes
        self.http_bytes += http_bytes
        if reason is not None:
            self.fallbacks[reason] = self.fallbacks.get(reason, 0) + 1
        if self._totals is not None:
            self._totals._add(rdma_bytes, http_bytes, reason)
        elif reason is not None:
            # The first of each kind is news; the rest would flood the log.
            level = logging.INFO if self.fallbacks[reason] == 1 else logging.DEBUG
            logger.log(level, "fell back to HTTP: %s", reason.explanation)
