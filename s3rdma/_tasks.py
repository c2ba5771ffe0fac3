"""Concurrency that stays safe under cancellation.

anyio's shield holds against its own cancel scopes but not against `Task.cancel()`, which is what
`asyncio.timeout` and Ctrl-C use. These helpers hold against both, however often they land.
"""

import asyncio
import itertools
from collections.abc import Awaitable, Callable, Collection, Coroutine, Iterable
from contextlib import suppress
from typing import Any, Generic, Self, TypeVar

import anyio

from s3rdma.errors import InvalidArgumentError

T = TypeVar("T")

# A signal that lands on another thread, or just before a wait, does not wake the main thread.
SIGNAL_CHECK_SECONDS = 0.2


async def wait_out(futures: Collection[asyncio.Future[Any]], grace: float | None = None) -> None:
    """Wait for the futures to end. A cancellation is held back until they have.

    With `grace`, they are cancelled in turn that many seconds after the first cancellation.
    """
    if not futures:
        return
    everything = asyncio.gather(*futures, return_exceptions=True)
    try:
        await asyncio.wait([everything])
    except asyncio.CancelledError:
        timer = None
        if grace is not None:
            timer = asyncio.get_running_loop().call_later(grace, everything.cancel)
        with anyio.CancelScope(shield=True):
            while not everything.done():
                with suppress(asyncio.CancelledError):
                    await asyncio.wait([everything])
        if timer is not None:
            timer.cancel()
        everything.exception()  # Retrieved, or asyncio would log it.
        raise


async def run_to_end(work: Awaitable[T]) -> T:
    """Await `work`, which is finished even if the caller is cancelled."""
    future = asyncio.ensure_future(work)
    await wait_out([future])
    return future.result()


async def in_thread(function: Callable[..., T], *args: object) -> T:
    """Call in a worker thread that never outlives the call, nor the buffers and files it uses."""
    return await run_to_end(asyncio.get_running_loop().run_in_executor(None, function, *args))


class Crew:
    """Tasks that end with the `async with` block. The first failure is raised as it is."""

    def __init__(self) -> None:
        self._running: set[asyncio.Task[Any]] = set()
        self._failure: BaseException | None = None
        self._changed = asyncio.Event()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, kind: object, error: object, traceback: object) -> None:
        try:
            if error is None:
                await self.wait_below(1)
        finally:
            for task in self._running:
                task.cancel()
            await wait_out(list(self._running))

    def start(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        task = asyncio.create_task(work)
        self._running.add(task)
        task.add_done_callback(self._on_done)
        return task

    async def wait_below(self, count: int) -> None:
        """Wait until fewer than `count` tasks are running, or one has failed."""
        while self._failure is None and len(self._running) >= count:
            self._changed.clear()
            await self._changed.wait()
        if self._failure is not None:
            raise self._failure

    def _on_done(self, task: asyncio.Task[Any]) -> None:
        self._running.discard(task)
        failure = asyncio.CancelledError() if task.cancelled() else task.exception()
        if self._failure is None:
            self._failure = failure
        self._changed.set()


async def for_each(
    items: Iterable[T], work: Callable[[T], Awaitable[object]], *, at_once: int
) -> None:
    """Run `work` on every item, `at_once` at a time. The first failure cancels the rest."""
    remaining = iter(items)
    firsts = list(itertools.islice(remaining, at_once))

    async def worker(first: T) -> None:
        for item in itertools.chain([first], remaining):
            await work(item)

    if len(firsts) == 1:
        await worker(firsts[0])
        return
    async with Crew() as crew:
        for first in firsts:
            crew.start(worker(first))


class SharedCall(Generic[T]):
    """One run of a coroutine function serves everyone who asks while it is under way."""

    def __init__(self) -> None:
        self._task: asyncio.Future[T] | None = None

    async def join(self, start: Callable[[], Awaitable[T]]) -> T:
        """A waiter that is cancelled leaves the run going for the others."""
        if self._task is None or self._task.done():
            self._task = asyncio.ensure_future(start())
            # Retrieved here in case every waiter has gone by then.
            self._task.add_done_callback(lambda task: task.cancelled() or task.exception())
        task, waiter = self._task, asyncio.current_task()
        try:
            return await asyncio.shield(task)
        except asyncio.CancelledError:
            if task.cancelled() and waiter is not None and not waiter.cancelling():
                raise InvalidArgumentError("the client was closed in mid-call") from None
            raise

    async def cancel(self) -> None:
        if self._task is not None and self._task.cancel():
            await wait_out([self._task])
