"""Progress callbacks that return something to await."""

import asyncio
import functools
import inspect
from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine
from contextlib import asynccontextmanager
from typing import Any, TypeVar, cast

from s3rdma._util.concurrency import wait_shielded
from s3rdma._util.counters import Progress

Verb = TypeVar("Verb", bound=Callable[..., Coroutine[Any, Any, Any]])


def awaits_progress(verb: Verb) -> Verb:
    """Let a verb's `progress` keyword be an `async def`."""

    @functools.wraps(verb)
    async def call(*args: Any, progress: Progress | None = None, **kwargs: Any) -> Any:
        if progress is None:
            return await verb(*args, **kwargs)
        async with awaited(progress) as report:
            return await verb(*args, progress=report, **kwargs)

    return cast(Verb, call)


@asynccontextmanager
async def awaited(progress: Progress | None) -> AsyncIterator[Progress | None]:
    """A plain callback in `progress`'s place. What `progress` returns is awaited in order, beside
    the transfer, and by the end of the block. Its error is raised by the next report, or there."""
    if not callable(progress):  # None, or for the verb to refuse.
        yield progress
        return
    reports = _Reports(progress)
    try:
        yield reports.add
        await reports.finish()
    finally:
        await reports.drop()


class _Reports:
    def __init__(self, progress: Progress) -> None:
        self._progress = progress
        self._waiting: deque[Awaitable[object]] = deque()
        self._task: asyncio.Task[None] | None = None

    def add(self, nbytes: int) -> None:
        if self._task is not None and self._task.done():
            self._task.result()
            self._task = None
        returned = self._progress(nbytes)
        # A task or a future is under way already, and its maker may not want it waited for.
        if inspect.isawaitable(returned) and not asyncio.isfuture(returned):
            self._waiting.append(returned)
            self._task = self._task or asyncio.create_task(self._await_all())

    async def finish(self) -> None:
        if self._task is not None:
            await self._task

    async def drop(self) -> None:
        try:
            if self._task is not None:
                self._task.cancel()
                await wait_shielded([self._task])
        finally:
            for report in filter(inspect.iscoroutine, self._waiting):
                report.close()

    async def _await_all(self) -> None:
        while self._waiting:
            await self._waiting.popleft()
