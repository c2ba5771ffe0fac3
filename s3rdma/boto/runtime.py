"""Running under boto3, which has no event loop.

The logic of this package is written once, as coroutines. Under boto3 nothing that they await ever
suspends, so `run_now` runs them to the end on the caller's thread, with no event loop.
"""

import contextvars
import inspect
import math
import threading
import time
from collections.abc import AsyncIterator, Callable
from concurrent.futures import Future, wait
from contextlib import asynccontextmanager
from functools import partial
from typing import Any, TypeVar

from s3rdma._util.concurrency import SIGNAL_CHECK_SECONDS, Runtime, Semaphore, Work

T = TypeVar("T")


class Blocking(Runtime):
    def expose(self, work: Work[Any]) -> Any:
        return run_now(work)

    def semaphore(self, width: int) -> Semaphore:
        semaphore = threading.Semaphore(width)

        @asynccontextmanager
        async def enter() -> AsyncIterator[None]:
            with semaphore:
                yield

        return enter

    async def offload(self, function: Callable[[], T]) -> T:
        return function()

    async def finish(self, work: Work[T], grace: float | None = None) -> T:
        if threading.current_thread() is not threading.main_thread():
            return run_now(work)  # Signals reach only the main thread.
        return _run_beyond_signals(work, grace)

    async def within(self, seconds: float, work: Work[T]) -> T:
        """A blocking request cannot be stopped, so its thread is left behind."""
        outcome, deadline = Future[T](), time.monotonic() + seconds
        _start_thread(partial(_run_into, outcome, work))
        while not outcome.done() and time.monotonic() < deadline:
            wait([outcome], SIGNAL_CHECK_SECONDS)
        return outcome.result(0)


def run_now(work: Work[T]) -> T:
    try:
        work.send(None)
    except StopIteration as end:
        result: T = end.value
        return result
    work.close()
    raise RuntimeError("a blocking call tried to wait on an event loop")


async def resolve(value: Any) -> Any:
    """The result of a botocore method, which in aiobotocore has to be awaited."""
    return await value if inspect.isawaitable(value) else value


def _run_beyond_signals(work: Work[T], grace: float | None) -> T:
    """On another thread. What a signal handler raises here meanwhile is raised afterwards."""
    outcome, claim = Future[T](), threading.Lock()

    def run() -> None:
        if claim.acquire(blocking=False):  # A start that was interrupted is made again.
            _run_into(outcome, work)

    interruption: BaseException | None = None
    deadline = math.inf
    while not outcome.done() and time.monotonic() < deadline:
        try:
            if not claim.locked():
                _start_thread(run)
            wait([outcome], min(SIGNAL_CHECK_SECONDS, deadline - time.monotonic()))
        except BaseException as error:
            if interruption is None and grace is not None:
                deadline = time.monotonic() + grace
            interruption = interruption or error
    if interruption is not None:
        raise interruption
    return outcome.result()


def _run_into(outcome: Future[T], work: Work[T]) -> None:
    try:
        outcome.set_result(run_now(work))
    except BaseException as error:
        outcome.set_exception(error)


def _start_thread(function: Callable[[], None]) -> None:
    context = contextvars.copy_context()
    try:
        threading.Thread(target=context.run, args=[function], name="s3rdma", daemon=True).start()
    except RuntimeError:  # There are no new threads while the interpreter exits.
        function()
