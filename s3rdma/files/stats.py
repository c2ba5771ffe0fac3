"""What a file counts."""

from collections import OrderedDict
from collections.abc import Mapping
from dataclasses import dataclass, field

from s3rdma._util.counters import Counters
from s3rdma.models import Paths

MAX_COUNTED_PAGES = 16_384


@dataclass(frozen=True, slots=True, kw_only=True)
class ReadStats(Paths):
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


class ReadCounts:
    def __init__(self, page_size: int, counters: Counters) -> None:
        self.hits = self.misses = self.bypasses = 0
        self._counters = counters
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
            bytes_fetched=self._counters.size,
            page_reads=dict(self._page_reads),
            **self._counters.paths(),
        )
