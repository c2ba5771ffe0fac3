"""One client's running totals."""

import threading

from s3rdma._telemetry import count_retry
from s3rdma.models import Fallback, Stats
from s3rdma.transfer.tally import Tally


class Counts:
    """A `Tally` that threads can share."""

    def __init__(self, provider: str | None) -> None:
        self._tally = Tally(provider)
        self._requests = self._retries = 0
        self._lock = threading.RLock()  # A log handler may call the client.

    def by_rdma(self, nbytes: int) -> None:
        with self._lock:
            self._tally.moved(nbytes, by_rdma=True)

    def by_http(self, nbytes: int, reason: Fallback | None) -> None:
        with self._lock:
            self._tally.moved(nbytes, by_rdma=False, reason=reason)

    def request(self, *, retry: bool) -> None:
        with self._lock:
            self._requests += 1
            self._retries += retry
        if retry:
            count_retry()

    def snapshot(self) -> Stats:
        with self._lock:
            paths = {**self._tally.paths(), "provider": self._tally.provider}
            return Stats(**paths, requests=self._requests, retries=self._retries)
