"""An event loop in a thread of its own, for callers that block.

anyio's portal does not fit: an interrupted call leaves its task running, and cancelling its future
does not wait for the task to clean up.
"""

import asyncio
import logging
import sys
import threading
from collections.abc import Awaitable, Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractAsyncContextManager, contextmanager, suppress
from typing import Any, Generic, TypeVar

from s3rdma._util.concurrency import SIGNAL_CHECK_SECONDS, wait_shielded
from s3rdma._util.forks import PerProcess, ProcessTag, keep_forever
from s3rdma.errors import ClosedError, InvalidArgumentError

T = TypeVar("T")
logger = logging.getLogger("s3rdma")

_CLOSED = "the client is closed; use it inside `with`"


class _LoopThread:
    """Runs until `done` is set. It is a daemon, so it never keeps the interpreter from exiting."""

    def __init__(self) -> None:
        self.loop = asyncio.new_event_loop()
        self.loop.set_default_executor(_Workers(thread_name_prefix="s3rdma worker"))
        self.tasks: set[asyncio.Task[Any]] = set()  # The loop itself holds them only weakly.
        self.done = self.loop.create_future()
        self.thread = threading.Thread(target=self._main, name="s3rdma loop", daemon=True)

    def start(self) -> None:
        with _starting.get():
            if self.thread.ident is None:
                self.thread.start()

    def _main(self) -> None:
        with asyncio.Runner(loop_factory=lambda: self.loop):
            while not self.done.done():
                # A callback's `sys.exit()` stops the loop too. It is its own call's to raise.
                with suppress(SystemExit, KeyboardInterrupt):
                    self.loop.run_until_complete(self.done)


_starting = PerProcess(threading.RLock)
_shared = PerProcess(_LoopThread)


def _threads_are_greenlets() -> bool:
    """Then they all share one real thread, on which asyncio runs only one loop."""
    monkey = sys.modules.get("gevent.monkey")
    return monkey is not None and bool(monkey.is_module_patched("threading"))


class Portal:
    """Under gevent all portals share one loop, which never ends."""

    def __init__(self, on_stop: Callable[[], Awaitable[object]]) -> None:
        self._on_stop = on_stop
        self._process = ProcessTag()
        self._is_shared = _threads_are_greenlets()
        self._runner = _shared.get() if self._is_shared else _LoopThread()
        self._loop, self._thread = self._runner.loop, self._runner.thread
        self._tasks: set[asyncio.Task[Any]] = set()
        self._stop_asked = asyncio.Event()
        self._stopping = False
        self._lock = threading.RLock()  # A finalizer may run while its thread holds this.
        self._serving = _Call(self._serve)
        self._loop.call_soon_threadsafe(self._serving.begin, self._runner.tasks)
        self._runner.start()

    @property
    def inherited(self) -> bool:
        """Whether the thread was left behind by a fork."""
        return self._process.is_inherited

    @property
    def is_current(self) -> bool:
        return threading.current_thread() is self._thread

    def run(self, function: Callable[..., Awaitable[T]], *args: object) -> T:
        """Wait for a call. Ctrl-C cancels it, and is raised once the call has cleaned up."""
        self._check_can_wait()
        call = _Call(lambda: function(*args))
        try:
            self._submit(call)
            call.wait()
        except BaseException:
            self._cancel(call)
            raise
        return call.result()

    async def call(self, function: Callable[[], Awaitable[T]]) -> T:
        """As `run`, for a caller on any event loop. A cancellation waits for the clean-up."""
        if self.is_current:
            return await function()
        self._check_can_wait()
        home = asyncio.get_running_loop()
        ended = home.create_future()

        def wake() -> None:
            with suppress(RuntimeError):  # The caller's loop has been closed.
                home.call_soon_threadsafe(ended.set_result, None)

        call = _Call(function, wake)
        self._submit(call)
        try:
            await asyncio.shield(ended)
        except asyncio.CancelledError:
            self._ask_to_cancel(call)
            await wait_shielded([ended])
            raise
        return call.result()

    def start(self, function: Callable[[], Awaitable[object]]) -> None:
        """Begin a call that nobody waits for, if the loop still runs. Safe in a finalizer."""
        if not self.inherited:
            with suppress(InvalidArgumentError):
                self._submit(_Call(function))

    @contextmanager
    def hold(self, manager: AbstractAsyncContextManager[T]) -> Iterator[T]:
        """Keep `manager` entered for the block. One task enters and leaves it, as it may expect."""
        self._check_can_wait()
        entered: list[T] = []
        ready = threading.Event()

        async def stay_inside() -> None:
            try:
                async with manager as value:
                    entered.append(value)
                    ready.set()
                    with suppress(asyncio.CancelledError):
                        await asyncio.Event().wait()
            finally:
                ready.set()

        call = _Call(stay_inside)
        try:
            self._submit(call)
            while not (ready.wait(SIGNAL_CHECK_SECONDS) or call.ended):
                pass
            if entered:
                yield entered.pop()
            else:
                call.wait()
        finally:
            self._cancel(call)
        if call.ended:
            call.result()

    def stop(self) -> None:
        """Have the thread cancel what is running, await `on_stop` and end. It does not wait."""
        if self.inherited:
            keep_forever(self)  # It shares its selector with the parent.
            return
        with self._lock:
            if not self._stopping:
                self._stopping = True
                self._loop.call_soon_threadsafe(self._stop_asked.set)

    def join(self) -> None:
        if self._can_wait():
            if self._is_shared:
                self._serving.wait()
            else:
                self._thread.join()

    def _can_wait(self) -> bool:
        return not (self.inherited or self.is_current or sys.is_finalizing())

    def _check_can_wait(self) -> None:
        if self._can_wait():
            return
        if self.inherited:
            raise InvalidArgumentError("this was opened before the fork; open it again")
        if self.is_current:
            raise InvalidArgumentError(
                "a callback cannot call the client that is calling it; use a second client"
            )
        raise InvalidArgumentError("the interpreter is shutting down")

    def _submit(self, call: "_Call[Any]") -> None:
        with self._lock:
            if self._stopping:
                raise ClosedError(_CLOSED)
            self._loop.call_soon_threadsafe(call.begin, self._tasks)

    def _cancel(self, call: "_Call[Any]") -> None:
        """A second Ctrl-C ends the wait, and leaves the clean-up to go on by itself."""
        if self.inherited or sys.is_finalizing():
            return
        if not self._ask_to_cancel(call):
            self.join()
        elif not self.is_current:
            call.wait()

    def _ask_to_cancel(self, call: "_Call[Any]") -> bool:
        """False if the loop is stopping, which cancels every call."""
        with self._lock:
            if self._stopping:
                return False
            self._loop.call_soon_threadsafe(call.cancel)
            return True

    async def _serve(self) -> None:
        try:
            await self._stop_asked.wait()
            for task in self._tasks:
                task.cancel()
            await wait_shielded(list(self._tasks))
            await self._on_stop()
        except Exception:
            logger.exception("a blocking client could not be closed")
        finally:
            if not self._is_shared:
                self._runner.done.set_result(None)


class _Call(Generic[T]):
    """`begin` and `cancel` are for the loop's thread, `wait` and `result` for the caller's."""

    def __init__(
        self, function: Callable[[], Awaitable[T]], on_end: Callable[[], None] | None = None
    ) -> None:
        self.ended = False
        self._on_end = on_end
        self._function = function
        self._task: asyncio.Task[T] | None = None
        self._running = threading.Lock()  # Cheaper than an Event, and sound when interrupted.
        self._running.acquire()

    def begin(self, tasks: set[asyncio.Task[Any]]) -> None:
        self._task = asyncio.create_task(self._await())
        tasks.add(self._task)
        self._task.add_done_callback(tasks.discard)
        self._task.add_done_callback(self._end)

    def cancel(self) -> None:
        if self._task is not None:
            self._task.cancel()
        elif not self.ended:
            self._end(None)

    def wait(self) -> None:
        while not self.ended:
            self._running.acquire(timeout=SIGNAL_CHECK_SECONDS)

    def result(self) -> T:
        # Dropped, so that an error's traceback does not hold the error in a cycle.
        task, self._task = self._task, None
        if task is None or task.cancelled():
            raise ClosedError("the client was closed during the call")
        try:
            return task.result()
        finally:
            del task

    async def _await(self) -> T:
        return await self._function()

    def _end(self, task: asyncio.Task[T] | None) -> None:
        if task is not None and not task.cancelled():
            task.exception()  # Retrieved here, since an interrupted caller never asks.
        self.ended = True
        self._running.release()
        if self._on_end is not None:
            self._on_end()


class _Workers(ThreadPoolExecutor):
    """Pools refuse work once the main thread has ended, when other threads and `atexit` handlers
    may still have something to save. From then on the loop does the work itself."""

    def submit(self, fn: Callable[..., T], /, *args: Any, **kwargs: Any) -> Future[T]:
        try:
            return super().submit(fn, *args, **kwargs)
        except RuntimeError as refusal:
            if "cannot schedule" not in str(refusal):
                raise
        future: Future[T] = Future()
        try:
            future.set_result(fn(*args, **kwargs))
        except Exception as error:
            future.set_exception(error)
        return future
