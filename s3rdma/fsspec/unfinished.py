"""Telling that a file's writer has failed or gone away, so that half a file is not stored."""

import atexit
import dis
import inspect
import logging
import threading
import weakref
from types import FrameType

from s3rdma.files.writer import FileWriter
from s3rdma.sync.client import SyncClient, portal_of

logger = logging.getLogger("s3rdma")

_EXIT_WITH_ERROR = dis.opmap["WITH_EXCEPT_START"]
_CLEAN_UP_SECONDS = 10.0

_guards: set["AbortGuard"] = set()


def failing_blocks() -> int:
    """How many `with` blocks are being left by an exception, somewhere up this thread's stack.

    `fsspec.open`, text files and format writers all close the file inside them without passing the
    exception on. That one is being handled does not tell, since an `except` clause may well close
    a file that is complete.
    """
    count = 0
    frame: FrameType | None = inspect.currentframe()
    while frame is not None:
        count += frame.f_code.co_code[frame.f_lasti] == _EXIT_WITH_ERROR
        frame = frame.f_back
    return count


class AbortGuard:
    """Aborts `writer` if `file` is collected, or the interpreter exits, before `end`."""

    def __init__(self, file: object, client: SyncClient, writer: FileWriter) -> None:
        self._client = client  # Or it could be collected along with the file, and close first.
        self._portal = portal_of(client)
        self._writer = writer
        self._aborted = threading.Event()
        self._finalizer = weakref.finalize(file, self.abandon)
        self._finalizer.atexit = False
        self._abandoned = False
        _guards.add(self)

    def end(self) -> None:
        self._finalizer.detach()
        _guards.discard(self)

    def abandon(self) -> None:
        """It never waits: the collector may be running on a thread that the loop is waiting for."""
        if not (self._abandoned or self._portal.inherited):
            self._abandoned = True
            logger.warning("%r was never closed, so it is not stored", self._writer.name)
            self._portal.start(self._abort)

    def wait(self) -> None:
        if not self._portal.inherited:
            self._aborted.wait(_CLEAN_UP_SECONDS)

    async def _abort(self) -> None:
        try:
            await self._writer.abort()
        finally:
            self.end()
            self._aborted.set()


@atexit.register
def _abandon_all() -> None:
    guards = list(_guards)
    for guard in guards:
        guard.abandon()
    for guard in guards:
        guard.wait()
