"""Pages in memory, under a byte bound. Files on any thread may share them."""

import threading
from collections import OrderedDict
from collections.abc import Hashable, Mapping
from typing import Any

from s3rdma._util.forks import in_each_child
from s3rdma._util.validation import check_integer
from s3rdma.errors import InvalidArgumentError

Page = bytes | bytearray


class PageCache:
    """Holds up to `capacity` bytes of pages; the one used longest ago goes first.

    Pages belong to one version of one object, so any files may share a cache, and none gets stale
    bytes. Reads of more than `page_size` go around it, and with a capacity of 0 all do.
    """

    def __init__(self, capacity: int = 64 << 20, *, page_size: int = 1 << 20) -> None:
        self._page_size = check_integer("page_size", page_size, 1)
        self._store = PageStore(check_integer("capacity", capacity))
        if 0 < capacity < page_size:
            raise InvalidArgumentError(
                f"a capacity of {capacity} bytes holds no page of {page_size}; "
                "lower page_size, or pass 0 for no caching"
            )

    def __repr__(self) -> str:
        return f"PageCache({self.capacity}, page_size={self.page_size})"

    @property
    def capacity(self) -> int:
        return self._store.capacity

    @property
    def page_size(self) -> int:
        return self._page_size

    @property
    def size(self) -> int:
        """The bytes held now."""
        return self._store.held

    def clear(self) -> None:
        """Drop every page."""
        self._store.clear()


class PageStore:
    """Pages on their way count against the capacity, from `reserve` until `settle`."""

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self._pages = OrderedDict[Hashable, Page]()
        self.start_afresh()
        in_each_child(self, PageStore.start_afresh)

    def get(self, key: Hashable) -> Page | None:
        with self._lock:
            page = self._pages.get(key)
            if page is not None:
                self._pages.move_to_end(key)
            return page

    def has_spare(self, nbytes: int) -> bool:
        """For reading ahead, which leaves half of the cache to pages that were asked for."""
        return self._reserved + nbytes <= self.capacity // 2

    def reserve(self, nbytes: int) -> None:
        with self._lock:
            self._reserved += nbytes
            self._evict()

    def settle(self, reserved: int, pages: Mapping[Hashable, Page]) -> None:
        with self._lock:
            self._reserved -= reserved
            for key, page in pages.items():
                self.held += len(page) - len(self._pages.pop(key, b""))
                self._pages[key] = page
            self._evict()

    def clear(self) -> None:
        with self._lock:
            self._pages.clear()
            self.held = 0

    def _evict(self) -> None:
        while self._pages and self.held + self._reserved > self.capacity:
            self.held -= len(self._pages.popitem(last=False)[1])

    def start_afresh(self) -> None:
        """The threads that held the lock, or were fetching, do not exist in a forked child."""
        self._lock = threading.Lock()
        self._reserved = 0
        self.held = sum(map(len, self._pages.values()))
        # The fetches under way, by client and page. Only a client's own loop touches its entries.
        self.fetches: dict[Hashable, Any] = {}
