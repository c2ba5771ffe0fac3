"""Progress callbacks that return something to await."""

import asyncio
import inspect
from collections import deque
from collections.abc import Awaitable, Callable

from s3rdma._util.concurrency import wait_shielded

Progress = Callable[[int], object]


class Reporter:
    """Calls `progress`. What that returns is awaited in order, beside the transfer.

    An error there is raised by the next `report`, or by `finish`.
    """

    def __init__(self, progress: Progress) -> None:
        self._progress = progress
        self._waiting: deque[Awaitable[object]] = deque()
        self._task: asyncio.Task[None] | None = None

    def report(self, nbytes: int) -> None:
        if self._task is not None and self._task.done():
            self._task.result()
            self._task = None
        returned = self._progress(nbytes)
        # A task or a future is under way already, and its maker may not want it waited for.
        if inspect.isawaitable(returned) and not asyncio.isfuture(returned):
            self._waiting.append(returned)
            self._task = self._task or asyncio.create_task(self._await_all())

    async def finish(self, *, failed: bool) -> None:
        """Wait for the reports so far or, if the transfer has `failed`, drop them."""
        if self._task is None:
            return
        try:
            if failed:
                self._task.cancel()
                await wait_shielded([self._task])
            else:
                await self._task
        finally:
            for report in filter(inspect.iscoroutine, self._waiting):
                report.close()

    async def _await_all(self) -> None:
        while self._waiting:
            await self._waiting.popleft()
