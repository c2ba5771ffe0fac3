"""The limit on requests in flight."""

import asyncio
from collections import deque


class Turns:
    """A fair semaphore that lets clean-up go first.

    Unlike asyncio's, it takes constant time however many wait or are cancelled.
    """

    def __init__(self, count: int) -> None:
        self.free = self._count = count
        self._waiting: deque[asyncio.Future[None]] = deque()

    @property
    def all_free(self) -> bool:
        return self.free == self._count

    async def acquire(self, *, urgent: bool = False) -> None:
        if self.free:
            self.free -= 1
            return
        turn = asyncio.get_running_loop().create_future()
        if urgent:
            self._waiting.appendleft(turn)
        else:
            self._waiting.append(turn)
        try:
            await turn
        except asyncio.CancelledError:
            if not turn.cancelled():
                self.release()
            raise

    def release(self) -> None:
        while self._waiting:
            turn = self._waiting.popleft()
            if not turn.cancelled():
                turn.set_result(None)
                return
        self.free += 1

    async def __aenter__(self) -> None:
        await self.acquire()

    async def __aexit__(self, *exc_info: object) -> None:
        self.release()
