"""Starting a context on first use, and again where the old one cannot serve."""

import asyncio
from collections.abc import Awaitable, Callable

from s3rdma._util.concurrency import SingleFlight, run_shielded, wait_shielded
from s3rdma._util.forks import ProcessTag, keep_forever
from s3rdma.config.options import Options
from s3rdma.errors import ClosedError, InvalidArgumentError
from s3rdma.transfer.context import TransferContext


class Lifetime:
    def __init__(self, options: Options) -> None:
        self.options = options
        self.context: TransferContext | None = None
        self.closed = False
        # Each is awaited once at the start of `aclose`, while requests can still be sent.
        self.before_close: set[Callable[[], Awaitable[object]]] = set()
        self._loop: asyncio.AbstractEventLoop | None = None
        self._process = ProcessTag()
        self._starting = SingleFlight[TransferContext]()

    async def running(self) -> TransferContext:
        if self.closed:
            raise ClosedError("the client is closed; use it inside `async with`")
        if self._loop is not asyncio.get_running_loop():
            self._move_here()
        return self.context or await self._starting.join(self._start)

    async def reopen(self) -> None:
        if self.closed:
            self.closed, self.context = False, None
        await self.running()

    async def aclose(self) -> None:
        if self.closed:
            return
        if self._loop is not asyncio.get_running_loop():
            self._move_here()
        try:
            await wait_shielded([asyncio.ensure_future(step()) for step in list(self.before_close)])
        finally:
            self.before_close.clear()
            self.closed = True
            await run_shielded(self._stop())

    async def _start(self) -> TransferContext:
        self.context = await TransferContext.start(self.options)
        return self.context

    async def _stop(self) -> None:
        await self._starting.cancel()
        if self.context is not None:
            await self.context.aclose()

    def _move_here(self) -> None:
        if self._process.is_inherited:
            keep_forever(self.context)
        elif self._loop is not None and self._loop.is_running():
            raise InvalidArgumentError(
                "the client is in use on another thread's event loop; "
                "make one for each loop, or use SyncClient"
            )
        elif self.context is not None:
            self.context.release_memory()
        self.context, self._starting, self.before_close = None, SingleFlight(), set()
        self._loop, self._process = asyncio.get_running_loop(), ProcessTag()
