"""Running a command's coroutine, so that a signal lets it clean up."""

import signal
import threading
from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING, TypeVar

from typer import Exit

from s3rdma.cli.options import Connection
from s3rdma.cli.output import ExitCode, abandon_stdout

if TYPE_CHECKING:
    from s3rdma.client import Client

T = TypeVar("T")


def run_to_completion(work: Callable[[], Awaitable[T]]) -> T:
    """Ctrl-C and SIGTERM cancel `work`, so it aborts its uploads and removes its partial files."""
    import asyncio

    async def main() -> T:
        task = asyncio.current_task()
        if task is not None and threading.current_thread() is threading.main_thread():
            asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, task.cancel)
        return await work()

    try:
        return asyncio.run(main())
    except asyncio.CancelledError:
        raise Exit(ExitCode.TERMINATED) from None
    except BrokenPipeError:
        raise Exit(abandon_stdout()) from None


def run_with_client(connection: Connection, work: Callable[["Client"], Awaitable[None]]) -> None:
    async def with_client() -> None:
        async with connection.client() as client:
            await work(client)

    run_to_completion(with_client)
