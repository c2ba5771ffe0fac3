"""Concurrency that stays safe under cancellation.

anyio's shield holds against its own cancel scopes but not against `Task.cancel()`, which is what
`asyncio.timeout` and Ctrl-C use. These helpers hold against both, however often they land.
"""

import asyncio
import contextvars
import itertools
import sys
import threading
from collections import deque
from collections.abc import Awaitable, Callable, Collection, Coroutine, Iterable
from concurrent.futures import Future
from contextlib import AbstractAsyncContextManager, suppress
from typing import Any, Generic, Self, TypeVar

import anyio

from s3rdma.errors import ClosedError

T = TypeVar("T")
Work = Coroutine[Any, Any, T]
Semaphore = Callable[[], AbstractAsyncContextManager[object]]

# A signal that lands on another thread, or just before a wait, does not wake the main thread.
SIGNAL_CHECK_SECONDS = 0.2


async def wait_shielded(
    futures: Collection[asyncio.Future[Any]], grace: float | None = None
) -> None:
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


async def run_shielded(work: Awaitable[T], grace: float | None = None) -> T:
    """Await `work`, which is finished even if the caller is cancelled, or has `grace` seconds."""
    future = asyncio.ensure_future(work)
    await wait_shielded([future], grace)
    return future.result()


async def in_thread(function: Callable[..., T], *args: object) -> T:
    """Call in a worker thread that never outlives the call, nor the buffers and files it uses."""
    future = asyncio.get_running_loop().run_in_executor(None, function, *args)
    try:
        return await asyncio.shield(future)  # Cheaper than `run_shielded`, and small files add up.
    except asyncio.CancelledError:
        await wait_shielded([future])
        raise


class WorkerGroup:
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
            await wait_shielded(list(self._running))

    def start(self, work: Work[T]) -> asyncio.Task[T]:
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
    async with WorkerGroup() as workers:
        for first in firsts:
            workers.start(worker(first))


class SingleFlight(Generic[T]):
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
                raise ClosedError("the client was closed in mid-call") from None
            raise

    async def wait(self) -> None:
        if self._task is not None:
            await asyncio.wait([self._task])

    async def cancel(self) -> None:
        if self._task is not None and self._task.cancel():
            await wait_shielded([self._task])


class Limiter:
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
        waiter = asyncio.get_running_loop().create_future()
        if urgent:
            self._waiting.appendleft(waiter)
        else:
            self._waiting.append(waiter)
        try:
            await waiter
        except asyncio.CancelledError:
            if not waiter.cancelled():
                self.release()
            raise

    def release(self) -> None:
        while self._waiting:
            waiter = self._waiting.popleft()
            if not waiter.cancelled():
                waiter.set_result(None)
                return
        self.free += 1

    async def __aenter__(self) -> None:
        await self.acquire()

    async def __aexit__(self, *exc_info: object) -> None:
        self.release()


async def in_daemon_thread(function: Callable[..., T], *args: object) -> T:
    """A cancellation leaves the thread behind. Unlike a pool's, it lets the process exit."""
    outcome: Future[T] = Future()

    def run() -> None:
        # Python aborts if it closes stdin at exit while a thread is reading it. This keeps it open.
        _stdin = sys.stdin
        if outcome.set_running_or_notify_cancel():
            try:
                outcome.set_result(function(*args))
            except StopIteration as error:  # An asyncio future cannot carry it.
                outcome.set_exception(RuntimeError(repr(error)))
            except BaseException as error:
                outcome.set_exception(error)

    context = contextvars.copy_context()
    threading.Thread(target=context.run, args=[run], name="s3rdma", daemon=True).start()
    return await asyncio.wrap_future(outcome)


class Runtime:
    """How code that must also run with no event loop waits. This is asyncio's way."""

    def expose(self, work: Work[Any]) -> Any:
        """What a method of a boto client returns: something to await, or else the value."""
        return work

    def semaphore(self, width: int) -> Semaphore:
        """`async with semaphore():` admits `width` at a time."""
        semaphore = asyncio.Semaphore(width)
        return lambda: semaphore

    async def offload(self, function: Callable[[], T]) -> T:
        """Call something that blocks."""
        return await in_thread(function)

    async def finish(self, work: Work[T], grace: float | None = None) -> T:
        """Hold back a cancellation or Ctrl-C until `work` ends, or for `grace` seconds."""
        return await run_shielded(work, grace)

    async def within(self, seconds: float, work: Work[T]) -> T:
        """Raises `TimeoutError`."""
        return await asyncio.wait_for(work, seconds)
