"""Uploads that go on while the writer's caller works."""

import asyncio
from collections.abc import Awaitable, Callable
from functools import partial

from s3rdma._util.concurrency import Limiter, wait_shielded
from s3rdma.errors import InvalidArgumentError

_MAX_UPLOADS = 1024


class UploadQueue:
    """Uploads start in order, `at_once` at a time. After one has failed, no other starts."""

    def __init__(self, max_bytes: int, at_once: int) -> None:
        self._max_bytes = max_bytes
        self._limiter = Limiter(at_once)
        self._tasks: set[asyncio.Task[None]] = set()
        self._bytes = 0
        self._failure: BaseException | None = None
        self._changed = asyncio.Event()

    async def add(self, upload: Callable[[], Awaitable[None]], nbytes: int) -> None:
        """Wait for room to hold `nbytes`. Any amount fits in an empty queue."""
        await self._wait_for(
            lambda: self._bytes + nbytes <= self._max_bytes and len(self._tasks) < _MAX_UPLOADS
        )
        task = asyncio.create_task(self._run(upload))
        task.add_done_callback(partial(self._on_done, nbytes))
        self._tasks.add(task)
        self._bytes += nbytes

    async def drain(self) -> None:
        await self._wait_for(lambda: False)

    async def cancel(self) -> None:
        """Stop every upload, and take no more."""
        self._fail(asyncio.CancelledError())
        for task in self._tasks:
            task.cancel()
        await wait_shielded(list(self._tasks))

    def raise_failure(self) -> None:
        if self._failure is not None:
            raise self._failure

    async def _wait_for(self, has_room: Callable[[], bool]) -> None:
        while self._tasks and self._failure is None and not has_room():
            self._changed.clear()
            await self._changed.wait()
        self.raise_failure()

    async def _run(self, upload: Callable[[], Awaitable[None]]) -> None:
        async with self._limiter:
            try:
                if self._failure is None:
                    await upload()
            except BaseException as error:
                # Before the limiter is released, or the next upload would leave a gap.
                self._fail(error)
                raise

    def _on_done(self, nbytes: int, task: asyncio.Task[None]) -> None:
        if error := asyncio.CancelledError() if task.cancelled() else task.exception():
            self._fail(error)
        self._tasks.remove(task)
        self._bytes -= nbytes
        self._changed.set()

    def _fail(self, error: BaseException) -> None:
        if isinstance(error, asyncio.CancelledError):
            error = InvalidArgumentError("the file's uploads were cancelled")
        self._failure = self._failure or error
