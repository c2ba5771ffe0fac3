"""Idle connections. Every operation takes constant time."""

import asyncio
import time
from collections import defaultdict
from collections.abc import AsyncGenerator
from functools import partial

from s3rdma.http.base import Origin
from s3rdma.http.connection import Connection, WriteBatch

# Under the 20 s after which S3 closes an idle connection; firewalls forget old ones silently.
_MAX_IDLE_SECONDS = 15.0
_MAX_ORIGINS = 1024


class IdlePool:
    """The idle connections to one origin. The newest is reused first."""

    def __init__(self) -> None:
        self.turn = 0  # Which of the host's addresses a new connection tries first.
        self.writes = WriteBatch()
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


class Pools:
    """An `IdlePool` for each origin on each event loop, since a connection belongs to its loop.

    A forked child runs a loop of its own, and so never touches its parent's connections.
    """

    def __init__(self) -> None:
        self._pools: dict[asyncio.AbstractEventLoop, dict[Origin, IdlePool]] = {}
        self._closers: dict[asyncio.AbstractEventLoop, AsyncGenerator[None]] = {}

    def peek(self, origin: Origin) -> IdlePool | None:
        pools = self._pools.get(asyncio.get_running_loop())
        return None if pools is None else pools.get(origin)

    async def get(self, origin: Origin) -> IdlePool:
        loop = asyncio.get_running_loop()
        if loop not in self._pools:
            for ended in [other for other in list(self._pools) if other.is_closed()]:
                self._forget(ended)
            self._pools[loop] = defaultdict(IdlePool)
            self._closers[loop] = self._close_with(loop)
            await anext(self._closers[loop])
        pools = self._pools[loop]
        if origin not in pools and len(pools) >= _MAX_ORIGINS:
            pools.pop(next(iter(pools))).close()
        return pools[origin]

    async def aclose(self) -> None:
        """Close this loop's connections."""
        if closer := self._closers.get(asyncio.get_running_loop()):
            await closer.aclose()

    async def _close_with(self, loop: asyncio.AbstractEventLoop) -> AsyncGenerator[None]:
        """`asyncio.run` closes open generators as it ends, and gives no other notice."""
        try:
            yield
        finally:
            for pool in self._forget(loop).values():
                pool.close()

    def _forget(self, loop: asyncio.AbstractEventLoop) -> dict[Origin, IdlePool]:
        self._closers.pop(loop, None)
        return self._pools.pop(loop, {})
