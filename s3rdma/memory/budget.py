"""The client-wide limit on its own buffers."""

import asyncio
from collections import deque
from enum import Enum, auto


class Holder(Enum):
    """What has to happen before reserved memory comes back."""

    NETWORK = auto()  # Requests have to end.
    SOURCE = auto()  # The caller's source has to yield, and that may be a read of this client's.
    READER = auto()  # The caller has to take a chunk that was read ahead.


class MemoryBudget:
    """First come, first served within each kind of holder.

    A kind that holds nothing is always served, even over the limit. Otherwise a stream piped into
    an upload could wait for the very memory that it is to fill.
    """

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._held = dict.fromkeys(Holder, 0)
        self._waiting: dict[Holder, deque[tuple[int, asyncio.Future[None]]]] = {
            holder: deque() for holder in Holder
        }

    @property
    def in_use(self) -> int:
        return sum(self._held.values())

    async def reserve(self, nbytes: int, holder: Holder) -> None:
        if not self._waiting[holder] and self._admits(nbytes, holder):
            self._held[holder] += nbytes
            return
        granted = asyncio.get_running_loop().create_future()
        self._waiting[holder].append((nbytes, granted))
        try:
            await granted
        except asyncio.CancelledError:
            self.release(0 if granted.cancelled() else nbytes, holder)
            raise

    def reserve_spare(self, nbytes: int) -> bool:
        """For reading ahead, which never waits, and leaves half for those who cannot do without."""
        if self.in_use + nbytes > self._limit // 2:
            return False
        self._held[Holder.READER] += nbytes
        return True

    def release(self, nbytes: int, holder: Holder) -> None:
        self._held[holder] -= nbytes
        for kind, queue in self._waiting.items():
            while queue and (queue[0][1].cancelled() or self._admits(queue[0][0], kind)):
                wanted, granted = queue.popleft()
                if not granted.cancelled():
                    self._held[kind] += wanted
                    granted.set_result(None)

    def _admits(self, nbytes: int, holder: Holder) -> bool:
        return not self._held[holder] or self.in_use + nbytes <= self._limit
