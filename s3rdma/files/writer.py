"""A file that is open for writing."""

import asyncio
import logging
import warnings
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import Self

from s3rdma._util.buffers import BytesLike, flat_view
from s3rdma._util.forks import ProcessTag
from s3rdma._util.validation import check_integer
from s3rdma.client import lifetime_of
from s3rdma.errors import ClosedError, InvalidRangeError
from s3rdma.files.sink import Sink
from s3rdma.models import TransferResult

logger = logging.getLogger("s3rdma")

# The loop holds its tasks only weakly.
_clean_ups: set[asyncio.Task[None]] = set()


class FileWriter:
    """A file that grows at its end, as one object or as segments. `files.open` makes it.

    Uploads go on in the background, so one that fails raises from a later call, and at the latest
    from `aclose`. After that, or after a call is cancelled, the file takes no more.
    """

    def __init__(self, sink: Sink, mode: str) -> None:
        self.name = f"s3://{sink.target.bucket}/{sink.target.key}"
        self.mode = mode
        self._sink = sink
        self._state = _State(sink, self.name)

    async def __aenter__(self) -> Self:
        self._state.check_usable()
        return self

    async def __aexit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if error is None:
            await self.aclose()
        else:
            await self._state.give_up(salvage=isinstance(error, Exception))
            self._state.closed = True

    def __del__(self) -> None:
        if not self._state.closed and not self._state.process.is_inherited:
            self._state.give_up_soon()
            message = f"{self.name} was not closed, so its unfinished data is discarded"
            logger.warning("%r", message)
            warnings.warn(message, ResourceWarning, stacklevel=2, source=self)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.name!r}>"

    @property
    def closed(self) -> bool:
        return self._state.closed

    @property
    def size(self) -> int:
        """The file's length, with the bytes that are not stored yet."""
        return self._sink.size

    @property
    def stats(self) -> TransferResult:
        """What has been uploaded so far, and how. A single object has its `etag` once closed."""
        return self._sink.result()

    def tell(self) -> int:
        self._state.check_open()
        return self.size

    async def write(self, data: BytesLike) -> int:
        """Add all of a contiguous buffer, and return its size. It may be changed afterwards."""
        with flat_view(data) as view:
            async with self._state.exclusive(), self._state.no_retry():
                await self._sink.write(view, immutable=isinstance(data, bytes))
            return len(view)

    async def finalize_segment(self) -> None:
        """End the segment here, and start its upload. In a single object it does nothing."""
        async with self._state.exclusive(), self._state.no_retry():
            await self._sink.end_segment()

    async def flush(self) -> None:
        """Finalize the segment and wait for all uploads. A segmented file is then stored."""
        async with self._state.exclusive(), self._state.no_retry():
            await self._sink.end_segment()
            await self._sink.queue.drain()

    async def truncate(self, size: int | None = None) -> int:
        """Cut the file to `size` bytes, and go on writing from there."""
        async with self._state.exclusive():
            size = self.size if size is None else check_integer("size", size)
            if size > self.size:
                raise InvalidRangeError(
                    f"cannot truncate {self.name} to {size} bytes, since it has only {self.size}"
                )
            self._sink.check_truncate(size)
            async with self._state.no_retry():
                await self._sink.truncate(size)
        return size

    async def aclose(self) -> None:
        """Store the rest. If it returns, the file holds all that was written."""
        async with self._state.lock:
            if self.closed:
                return
            try:
                self._state.check_usable()
                async with self._state.no_retry():
                    await self._sink.finish()
            finally:
                self._state.closed = True
                await self._state.give_up(salvage=False)

    async def abort(self) -> None:
        """Close without finishing: no single object appears, and only finalized segments do."""
        await self._state.give_up()
        self._state.closed = True

    def _mark_closed(self) -> None:
        self._state.closed = True


class _State:
    """Apart from the file, so that clean-up can outlive a file that was dropped."""

    def __init__(self, sink: Sink, name: str) -> None:
        self.closed = False
        self.process = ProcessTag()
        self.lock = asyncio.Lock()
        self._sink = sink
        self._name = name
        self._loop = asyncio.get_running_loop()
        self._failure: Exception | None = None
        self._discarding = asyncio.Lock()
        self._discarded = False
        self._before_client_closes = lifetime_of(sink.target.client).before_close
        self._before_client_closes.add(self.give_up)

    def check_open(self) -> None:
        if self.closed:
            raise ClosedError(f"the file {self._name} is closed")

    def check_usable(self) -> None:
        self.check_open()
        if self._failure is not None:
            raise self._failure

    @asynccontextmanager
    async def exclusive(self) -> AsyncIterator[None]:
        async with self.lock:
            self.check_usable()
            yield

    @asynccontextmanager
    async def no_retry(self) -> AsyncIterator[None]:
        """Nobody knows how much of an interrupted step was done, so none may follow it."""
        try:
            self._sink.queue.raise_failure()
            yield
            self.check_usable()  # Another task may have given up meanwhile.
        except BaseException as error:
            self._fail(error if isinstance(error, Exception) else None)
            await self._discard()
            raise

    async def give_up(self, *, salvage: bool = True) -> None:
        self._fail(None)
        try:
            if salvage and not self._discarded:
                await self._sink.salvage()
        except Exception as error:
            logger.warning("finalized segments were not stored: %s", error)
        finally:
            await self._discard()

    def give_up_soon(self) -> None:
        """Safe from any thread, and from the garbage collector."""

        def start() -> None:
            task = self._loop.create_task(self.give_up())
            _clean_ups.add(task)
            task.add_done_callback(_clean_ups.discard)

        with suppress(RuntimeError):  # The loop is closed.
            self._loop.call_soon_threadsafe(start)

    async def _discard(self) -> None:
        self._discarded = True
        async with self._discarding:
            try:
                await self._sink.discard()
            finally:
                self._before_client_closes.discard(self.give_up)

    def _fail(self, error: Exception | None) -> None:
        message = f"writing {self._name} was cancelled or its client closed, so it is incomplete"
        self._failure = self._failure or error or ClosedError(message)
