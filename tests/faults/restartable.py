"""The embedded server on a data folder and a port of its own, so that it can be restarted."""

import asyncio
import socket
import threading
from contextlib import contextmanager

import pytest

from s3rdma import Client
from s3rdma.config import options
from s3rdma.s3 import retry
from s3rdma.server import web
from s3rdma.server.handlers import multipart
from s3rdma.server.service import DEFAULT_CREDENTIALS, Service
from s3rdma.server.store import blobs
from s3rdma.transfer.upload import sizes
from tests.faults.chaos import flipped
from tests.faults.injector import Injector
from tests.faults.rig import Rig
from tests.support.data import KIB

# Less than S3 allows, so that objects of several parts are cheap.
PART_SIZE = 256 * KIB


class RestartableServer:
    def __init__(self, data, middleware):
        self._options = {"data": data, "middleware": middleware, "buckets": ["bucket"]}
        self._is_up = asyncio.Lock()

    def __enter__(self):
        # Bound but not listening, so that nothing else takes the port while the server is down.
        self._reservation = socket.socket()
        self._reservation.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        self._reservation.bind(("127.0.0.1", 0))
        self._start()
        return self

    def __exit__(self, *exc_info):
        self._stop()
        self._reservation.close()

    def client(self, **options):
        return Client(self._service.endpoint_url, credentials=DEFAULT_CREDENTIALS, **options)

    async def restart(self, seconds):
        """Drop every connection, refuse new ones for so long, and open the data folder afresh."""
        async with self._is_up:
            self._stop()
            try:
                await asyncio.sleep(seconds)
            finally:
                self._start()

    async def flip_stored_bit(self, key, position):
        """As a decayed disk would: the object's ETag and checksum stay as they were."""

        async def flip(store, position):
            for blob in store.find("bucket", key).blobs:
                if 0 <= position < blob.size:
                    index, offset = divmod(position, blobs.CHUNK_BYTES)
                    chunk = blobs._chunk_key(blob.name, index)
                    store._kv.write({chunk: flipped(store._kv.get(chunk), offset)})
                position -= blob.size

        async with self._is_up:
            flipping = flip(self._service.app.store, position)
            await asyncio.wrap_future(asyncio.run_coroutine_threadsafe(flipping, self._loop))

    def _start(self):
        self._service = Service(port=self._reservation.getsockname()[1], **self._options)
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def _run(self):
        with asyncio.Runner(loop_factory=lambda: self._loop) as runner:
            runner.run(self._service.serve())

    def _stop(self):
        self._service.stop()
        self._thread.join()


@contextmanager
def restartable_rig(folder, new_transport):
    """The server's data and the client's journals go in `folder`."""
    faults = Injector(DEFAULT_CREDENTIALS)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_STATE_HOME", str(folder / "client"))
        patch.delenv("AWS_MAX_ATTEMPTS", raising=False)  # It would overrule `retry_timeout`.
        patch.setattr(retry, "_FIRST_DELAY_SECONDS", 0.002)
        patch.setattr(multipart, "MIN_PART_SIZE", PART_SIZE)
        patch.setitem(options._RANGES, "part_size", (PART_SIZE, options.MAX_PART_SIZE))
        patch.setattr(options, "DEFAULT_PART_SIZE", PART_SIZE)
        patch.setattr(sizes, "part_size_for", lambda size, least: least)  # It gives whole MiB.
        patch.setattr(web, "_GRACE_SECONDS", 0)  # Requests under way are cut off, as in a crash.
        (folder / "client").mkdir()
        with RestartableServer(folder / "server", faults) as server:
            yield Rig(server, faults, new_transport)
