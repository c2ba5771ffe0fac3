"""Buffers that are registered once and used again. Safe across threads; it never waits."""

import threading
from collections import defaultdict

from s3rdma.rdma.memory import Block
from s3rdma.rdma.provider import Access, Provider

_SMALLEST = 64 << 10
_STEP = 1 << 20


def block_size(nbytes: int) -> int:
    """Sizes are rounded up so that blocks fit again: to a power of two, then to whole MiB."""
    if nbytes <= _STEP:
        return max(_SMALLEST, 1 << (nbytes - 1).bit_length())
    return -(-nbytes // _STEP) * _STEP


class BlockPool:
    """Idle blocks are let go so as to keep the total within `limit`. Each block is a region of
    its own, for one direction, because a token opens its whole region."""

    def __init__(self, provider: Provider | None, limit: int) -> None:
        self._provider = provider
        self._limit = limit
        self._total = 0
        self._idle: defaultdict[tuple[int, Access], list[Block]] = defaultdict(list)
        self._lock = threading.Lock()

    def take(self, nbytes: int, access: Access) -> Block:
        size = block_size(nbytes)
        with self._lock:
            if idle := self._idle.get((size, access)):
                return idle.pop()
            self._shrink_to(self._limit - size)
            block = Block(self._provider, size, access)
            self._total += size
            return block

    def give_back(self, block: Block, *, reusable: bool = True) -> None:
        with self._lock:
            if reusable and not block.unsafe and self._total <= self._limit:
                self._idle[len(block.view), block.access].append(block)
            else:
                self._discard(block)

    def drop_idle(self) -> bool:
        """Whether there was anything to drop. Idle blocks count against RLIMIT_MEMLOCK too."""
        with self._lock:
            before = self._total
            self._shrink_to(0)
            return self._total < before

    def close(self) -> None:
        self._limit = 0
        self.drop_idle()

    def _shrink_to(self, total: int) -> None:
        for idle in self._idle.values():
            while idle and self._total > total:
                self._discard(idle.pop())

    def _discard(self, block: Block) -> None:
        self._total -= len(block.view)
        block.revoke()
