"""The addresses by which a server names registered memory. Does no I/O.

mlx5 hands a freed key out again. If tokens held the process's own addresses, an old one would open
the same buffer once it was registered anew. So each registration gets addresses of its own, an
"I/O virtual address" range, which an old token misses whatever its key.
"""

import mmap
import secrets
import threading

# Servers have only ever been sent pointers, so the addresses stay where pointers are.
_FIRST, _END = 1 << 32, 1 << 47
_LARGEST_PAGE = 1 << 30


class IovaSpace:
    """It hands out all of its 128 TiB in turn before any address comes round again."""

    def __init__(self) -> None:
        # At random, since the next process may be given this one's keys and target number.
        self._next = _FIRST + secrets.randbelow(_END - _FIRST)
        self._lock = threading.Lock()

    def take(self, address: int, nbytes: int) -> range:
        """For memory at `address`. It keeps the offset in a page, as the kernel demands, and in
        any huge page that the memory could fill, so that the device can map those whole."""
        page = max(mmap.PAGESIZE, min(_LARGEST_PAGE, 1 << nbytes.bit_length() >> 1))
        with self._lock:
            if self._next + page + nbytes > _END:
                self._next = _FIRST
            start = self._next + (address - self._next) % page
            self._next = start + nbytes
        return range(start, start + nbytes)
