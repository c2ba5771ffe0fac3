"""Calls that may block for ever: a caller's source, a pipe, a credential provider."""

import asyncio
import contextvars
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

T = TypeVar("T")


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
