"""Telling that a file's writer has failed or gone away, so that half a file is not stored."""

import atexit
import dis
import inspect
import logging
import sys
import threading
import weakref
from types import FrameType

from s3rdma.client import lifetime_of
from s3rdma.files.writer import FileWriter
from s3rdma.sync.client import SyncClient, async_client_of, portal_of

logger = logging.getLogger("s3rdma")

_EXIT_WITH_ERROR = dis.opmap["WITH_EXCEPT_START"]
# Libraries whose `with` blocks close a file whether or not it is complete.
_WRAPPERS = {
    *("dask", "fastparquet", "fsspec", "h5netcdf", "h5py", "lz4", "numpy", "pandas", "polars"),
    *("pyarrow", "s3rdma", "scipy", "snappy", "torch", "upath", "xarray", "zstandard"),
}
_CONTEXTLIB_EXITS = ("ExitStack.__exit__", "_GeneratorContextManager.__exit__")
_CLEAN_UP_SECONDS = 10.0

_guards: set["AbortGuard"] = set()


def is_failure(error: BaseException | None) -> bool:
    return error is not None and not (isinstance(error, SystemExit) and error.code in (None, 0))


def is_closed_by_failure() -> bool:
    """Whether the `close` that asks comes from a `with` block that an exception is leaving.

    `fsspec.open`, text files and format writers all close the file inside them without passing the
    exception on, so only the stack tells. A `close` from any other code is meant, and stores.
    """
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_code.co_code[frame.f_lasti] == _EXIT_WITH_ERROR:
            return is_failure(sys.exception())
        if not _only_passes_close_on(frame):
            return False
        if frame.f_code.co_name == "__exit__" and (given := _arguments(frame)):
            return any(isinstance(value, BaseException) and is_failure(value) for value in given)
        frame = frame.f_back
    return False


def _only_passes_close_on(frame: FrameType) -> bool:
    package = frame.f_globals.get("__name__", "").partition(".")[0]
    if package == "contextlib":  # `closing` and `ExitStack.callback` are ways to write `finally`.
        return frame.f_code.co_qualname in _CONTEXTLIB_EXITS
    return package in _WRAPPERS or package in sys.stdlib_module_names


def _arguments(frame: FrameType) -> list[object]:
    """Those after `self`."""
    names, star, _, values = inspect.getargvalues(frame)
    return [*(values.get(name) for name in names[1:]), *values.get(star or "", ())]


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
            if context := lifetime_of(async_client_of(self._client)).context:
                await context.driver.wait_for_probes()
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
