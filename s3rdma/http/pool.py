"""Idle connections. Every operation takes constant time."""

import time
from functools import partial

from s3rdma.http.connection import Connection

# Under the 20 s after which S3 closes an idle connection; firewalls forget old ones silently.
_MAX_IDLE_SECONDS = 15.0


class IdlePool:
    """The idle connections to one origin. The newest is reused first."""

    def __init__(self) -> None:
        self._idle_since: dict[Connection, float] = {}
        self._closed = False

    def take(self) -> Connection | None:
        if not self._idle_since:
            return None
        connection, since = self._idle_since.popitem()
        if time.monotonic() - since > _MAX_IDLE_SECONDS:
            connection.abort()
            self._drop_all()  # The others are older still.
            return None
        connection.on_activity = None
        return connection

    def put(self, connection: Connection) -> None:
        if self._closed:
            connection.abort()
            return
        self._idle_since[connection] = time.monotonic()
        # Whatever an idle connection receives, be it a close or a 408, ends it.
        connection.on_activity = partial(self._drop, connection)
        connection.resume_reading()

    def close(self) -> None:
        self._closed = True
        self._drop_all()

    def _drop_all(self) -> None:
        for connection in list(self._idle_since):
            self._drop(connection)

    def _drop(self, connection: Connection) -> None:
        del self._idle_since[connection]
        connection.abort()
