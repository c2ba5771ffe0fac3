"""What a file counts."""

from collections import Counter, OrderedDict
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from s3rdma.models import Fallback, TransferResult, _Paths

MAX_COUNTED_PAGES = 16_384


@dataclass(frozen=True, slots=True, kw_only=True)
class ReadStats(_Paths):
    """A reader's totals so far. `rdma_bytes` and `http_bytes` add up to `bytes_fetched`.

    A page that a read needed is among the `misses` if that read had to fetch it, and else among
    the `hits`. `bypasses` counts the reads that went around the cache. `page_reads` maps
    `offset // page_size` to the reads that touched it, for the 16,384 pages read most recently.
    """

    hits: int = 0
    misses: int = 0
    bypasses: int = 0
    bytes_asked: int = 0
    bytes_fetched: int = 0
    page_reads: Mapping[int, int] = field(default_factory=dict, repr=False)


class Traffic:
    """The sum of a file's transfers."""

    def __init__(self) -> None:
        self.size = 0
        self._provider: str | None = None
        self._rdma_bytes = self._http_bytes = 0
        self._fallbacks = Counter[Fallback]()

    def add(self, result: TransferResult) -> None:
        self.size += result.size
        self._provider = result.provider or self._provider
        self._rdma_bytes += result.rdma_bytes
        self._http_bytes += result.http_bytes
        self._fallbacks.update(result.fallbacks)

    def paths(self) -> dict[str, Any]:
        return {
            "provider": self._provider,
            "rdma_bytes": self._rdma_bytes,
            "http_bytes": self._http_bytes,
            "fallbacks": dict(self._fallbacks),
        }


class ReadCounts:
    def __init__(self, page_size: int, traffic: Traffic) -> None:
        self.hits = self.misses = self.bypasses = 0
        self._traffic = traffic
        self._bytes_asked = 0
        self._page_size = page_size
        self._page_reads = OrderedDict[int, int]()

    def asked(self, start: int, stop: int) -> None:
        self._bytes_asked += stop - start
        pages = range(start // self._page_size, (stop - 1) // self._page_size + 1)
        for page in pages[-MAX_COUNTED_PAGES:]:
            self._page_reads[page] = self._page_reads.pop(page, 0) + 1
        while len(self._page_reads) > MAX_COUNTED_PAGES:
            self._page_reads.popitem(last=False)

    def snapshot(self) -> ReadStats:
        return ReadStats(
            hits=self.hits,
            misses=self.misses,
            bypasses=self.bypasses,
            bytes_asked=self._bytes_asked,
            bytes_fetched=self._traffic.size,
            page_reads=dict(self._page_reads),
            **self._traffic.paths(),
        )
