"""Starting an engine on first use, and again where the old one cannot serve."""

import asyncio
import os
from collections.abc import Awaitable, Callable

from s3rdma._options import Options
from s3rdma._tasks import SharedCall, run_to_end, wait_out
from s3rdma.errors import InvalidArgumentError
from s3rdma.transfer.engine import Engine

# Never collected: tearing down a parent's sockets and registrations would break the parent.
_inherited: list[Engine | None] = []


class Lifetime:
    def __init__(self, options: Options) -> None:
        self.options = options
        self.engine: Engine | None = None
        self.closed = False
        # Each is awaited once at the start of `aclose`, while requests can still be sent.
        self.before_close: set[Callable[[], Awaitable[object]]] = set()
        self._loop: asyncio.AbstractEventLoop | None = None
        self._pid = os.getpid()
        self._starting = SharedCall[Engine]()

    async def running(self) -> Engine:
        if self.closed:
            raise InvalidArgumentError("the client is closed; use it inside `async with`")
        if self._loop is not asyncio.get_running_loop():
            self._move_here()
        return self.engine or await self._starting.join(self._start)

    async def reopen(self) -> None:
        if self.closed:
            self.closed, self.engine = False, None
        await self.running()

    async def aclose(self) -> None:
        if self.closed:
            return
        if self._loop is not asyncio.get_running_loop():
            self._move_here()
        try:
            await wait_out([asyncio.ensure_future(step()) for step in list(self.before_close)])
        finally:
            self.before_close.clear()
            self.closed = True
            await run_to_end(self._stop())

    async def _start(self) -> Engine:
        self.engine = await Engine.start(self.options)
        return self.engine

    async def _stop(self) -> None:
        await self._starting.cancel()
        if self.engine is not None:
            await self.engine.aclose()

    def _move_here(self) -> None:
        if self._pid != os.getpid():
            _inherited.append(self.engine)
        elif self._loop is not None and self._loop.is_running():
            raise InvalidArgumentError(
                "the client is in use on another thread's event loop; "
                "make one for each loop, or use SyncClient"
            )
        elif self.engine is not None:
            self.engine.release_memory()
        self.engine, self._starting, self.before_close = None, SharedCall(), set()
        self._loop, self._pid = asyncio.get_running_loop(), os.getpid()
