"""Counting bytes by the path that they took."""

import logging
import threading
from collections.abc import Callable, Mapping
from typing import Any, Self

from s3rdma._util import telemetry
from s3rdma._util.progress import Progress as Progress
from s3rdma._util.progress import Reporter
from s3rdma.models import Fallback, NodeStats, Stats, TransferResult

logger = logging.getLogger("s3rdma")


class Counters:
    """Of a call, a file or a client. A call's also go to its client's `totals`.

    Threads may share it. `async with` waits at its end for an `async def` progress callback.
    """

    def __init__(
        self,
        provider: str | None = None,
        totals: "Counters | None" = None,
        progress: Progress | None = None,
    ) -> None:
        self.provider = provider
        self.rdma_bytes = self.http_bytes = self.requests = self.retries = 0
        self.fallbacks: dict[Fallback, int] = {}
        self._gpu_routes: set[str] = set()
        self.node_stats: Callable[[], Mapping[str, NodeStats]] = dict
        self._totals = totals
        self._reporter = None if progress is None else Reporter(progress)
        self._lock = threading.RLock()  # A finalizer may call the client.

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, kind: object, error: object, traceback: object) -> None:
        if self._reporter is not None:
            await self._reporter.finish(failed=error is not None)

    @property
    def size(self) -> int:
        return self.rdma_bytes + self.http_bytes

    def moved(self, nbytes: int, *, by_rdma: bool, reason: Fallback | None = None) -> None:
        self.count(nbytes if by_rdma else 0, 0 if by_rdma else nbytes, reason)
        telemetry.count_bytes(str(self.provider) if by_rdma else "http", nbytes, reason)
        if self._reporter is not None and nbytes:
            self._reporter.report(nbytes)

    def moved_again(self, nbytes: int) -> None:
        """Bytes that were counted as RDMA's proved wrong, and have gone over HTTP."""
        self.count(-nbytes, nbytes, Fallback.INCOMPLETE)
        telemetry.count_bytes("http", nbytes, Fallback.INCOMPLETE)

    def count(self, rdma_bytes: int, http_bytes: int, reason: Fallback | None) -> None:
        with self._lock:
            self.rdma_bytes += rdma_bytes
            self.http_bytes += http_bytes
            if reason is not None:
                self.fallbacks[reason] = self.fallbacks.get(reason, 0) + 1
        if self._totals is not None:
            self._totals.count(rdma_bytes, http_bytes, reason)
        elif reason is not None:
            # The first of each kind is news; the rest would flood the log.
            level = logging.INFO if self.fallbacks[reason] == 1 else logging.DEBUG
            logger.log(level, "fell back to HTTP: %s", reason.explanation)

    def note_gpu_path(self, path: str | None) -> None:
        if path is not None:
            with self._lock:
                self._gpu_routes.update(path.split("+"))

    def count_request(self) -> None:
        with self._lock:
            self.requests += 1

    def count_retry(self) -> None:
        with self._lock:
            self.retries += 1
        telemetry.count_retry()

    def add(self, result: TransferResult) -> None:
        """Sum up a transfer that its client has counted already."""
        with self._lock:
            self.provider = result.provider or self.provider
            self.note_gpu_path(result.gpu_path)
            self.rdma_bytes += result.rdma_bytes
            self.http_bytes += result.http_bytes
            for reason, count in result.fallbacks.items():
                self.fallbacks[reason] = self.fallbacks.get(reason, 0) + count

    def result(self, etag: str | None = None, version_id: str | None = None) -> TransferResult:
        return TransferResult(size=self.size, etag=etag, version_id=version_id, **self.paths())

    def stats(self) -> Stats:
        with self._lock:
            paths = {**self.paths(), "provider": self.provider}
            nodes = self.node_stats()
            return Stats(**paths, requests=self.requests, retries=self.retries, nodes=nodes)

    def paths(self) -> dict[str, Any]:
        """The fields that every result has."""
        return {
            "provider": self.provider if self.rdma_bytes else None,
            "rdma_bytes": self.rdma_bytes,
            "http_bytes": self.http_bytes,
            "fallbacks": dict(self.fallbacks),
            "gpu_path": "+".join(sorted(self._gpu_routes)) if self._gpu_routes else None,
        }
