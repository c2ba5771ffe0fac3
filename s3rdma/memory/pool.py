"""Buffers that are registered once and used again. Safe across threads.

Taking a block and giving it back never wait: a large one that is let go is revoked in a thread.
"""

import threading
from collections import defaultdict, deque
from collections.abc import Callable
from contextlib import suppress

from s3rdma._util.forks import ProcessTag
from s3rdma.memory.block import Block, Window
from s3rdma.models import Fallback
from s3rdma.rdma.provider import Access, Provider, RegistrationError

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
        self.provider = provider
        self.process = ProcessTag()
        self._limit = limit
        self._total = self._in_use = 0
        self._idle: defaultdict[tuple[int, Access], list[Block]] = defaultdict(list)
        # Or the collector would finalize a dropped buffer's block before it could come back.
        self._taken: set[Block] = set()
        self._returned: deque[Block] = deque()
        self._revokers: list[threading.Thread] = []
        self._lock = threading.RLock()

    def take(self, nbytes: int, access: Access) -> Block:
        """Even over the limit: the caller has a budget."""
        size = block_size(nbytes)
        with self._lock:
            if idle := self._idle.get((size, access)):
                block = idle.pop()
            else:
                self._shrink_to(self._limit - size)
                block = Block(self.provider, size, access)
                self._total += size
            self._in_use += size
            self._taken.add(block)
            return block

    def take_within_limit(self, nbytes: int, access: Access) -> Block:
        """For those who cannot wait for room. Raises `RegistrationError`."""
        with self._lock:
            self._collect()
            if self._in_use + block_size(nbytes) > self._limit:
                raise RegistrationError(
                    Fallback.MEMORY_LIMIT,
                    "raise memory_limit, send large objects in parts, and close unread bodies",
                )
            try:
                return self.take(nbytes, access)
            except OSError as error:
                raise RegistrationError(Fallback.REGISTRATION, str(error)) from error

    def give_back(self, block: Block, *, reusable: bool = True) -> None:
        if self.process.is_inherited:
            return
        with self._lock:
            self._in_use -= len(block.view)
            self._taken.discard(block)
            if reusable and not block.tainted and self._total <= self._limit:
                self._idle[len(block.view), block.access].append(block)
            else:
                self._discard(block)

    def give_back_later(self, block: Block) -> None:
        """For a finalizer, which may run in the middle of any other method."""
        self._returned.append(block)

    def with_room(self, open_window: Callable[[], Window]) -> Window:
        """Idle blocks count against RLIMIT_MEMLOCK too, so they go if a registration fails."""
        try:
            return open_window()
        except RegistrationError as error:
            if error.reason is Fallback.NO_PROVIDER or not self.drop_idle():
                raise
        return open_window()

    def drop_idle(self) -> bool:
        """Whether there was anything to drop. It waits until the memory is no longer pinned."""
        with self._lock:
            before = self._total
            self._collect()
            self._shrink_to(0)
            has_shrunk, revokers = self._total < before, list(self._revokers)
        for thread in revokers:
            if thread is not threading.current_thread():  # As in a finalizer.
                thread.join()
        return has_shrunk or bool(revokers)

    def close(self) -> None:
        self._limit = 0
        self.drop_idle()

    def _collect(self) -> None:
        while self._returned:
            self.give_back(self._returned.popleft())

    def _shrink_to(self, total: int) -> None:
        for idle in self._idle.values():
            while idle and self._total > total:
                self._discard(idle.pop())

    def _discard(self, block: Block) -> None:
        self._total -= len(block.view)
        if block.is_slow_to_revoke:
            thread = threading.Thread(target=block.revoke, name="s3rdma revoker", daemon=True)
            with suppress(RuntimeError):  # There are no new threads while the interpreter exits.
                thread.start()
                self._revokers = [*filter(threading.Thread.is_alive, self._revokers), thread]
                return
        block.revoke()
