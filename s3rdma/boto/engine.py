"""What one client's transfers share in one process: the provider, its memory and the rules."""

import os
import sys
import threading
import weakref
from collections import deque
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import get_args

from s3rdma._arguments import check_choice, check_integer
from s3rdma._options import RdmaMode
from s3rdma._rdma_settings import RdmaSettings
from s3rdma.boto.call import Attempt
from s3rdma.boto.runtime import Gate, Runtime
from s3rdma.errors import InvalidArgumentError, InvalidTypeError
from s3rdma.http.wire import Origin
from s3rdma.models import Fallback
from s3rdma.rdma.memory import Block, Window
from s3rdma.rdma.negotiation import Negotiator
from s3rdma.rdma.pool import BlockPool, block_size
from s3rdma.rdma.provider import Access, Provider, RegistrationError
from s3rdma.rdma.startup import start_provider

MIB = 1 << 20
_RANGE_BYTES = 8 * MIB

# Never collected: tearing down a parent's registrations would break the parent.
_inherited: list[object] = []
_has_turn = ContextVar("s3rdma turn", default=False)


@dataclass(frozen=True, slots=True)
class Settings:
    rdma: RdmaMode = "auto"
    rdma_settings: RdmaSettings | None = None
    require_rdma: bool = False
    rdma_threshold: int = MIB
    memory_limit: int = 512 * MIB

    def __post_init__(self) -> None:
        check_choice("rdma", self.rdma, get_args(RdmaMode))
        check_integer("rdma_threshold", self.rdma_threshold)
        check_integer("memory_limit", self.memory_limit, MIB)
        if not isinstance(self.rdma_settings, RdmaSettings | None):
            raise InvalidTypeError("rdma_settings must be an s3rdma.RdmaSettings")
        if self.require_rdma and self.rdma == "off":
            raise InvalidArgumentError("require_rdma=True cannot hold with rdma='off'; drop one")

    @property
    def range_bytes(self) -> int:
        """The most that one GET with a token asks for."""
        return int(min(max(_RANGE_BYTES, self.rdma_threshold), self.memory_limit // MIB * MIB))


class Engine:
    """Its memory is revoked when the last transfer or open body lets go of it."""

    def __init__(self, settings: Settings, origin: Origin, runtime: Runtime, width: int) -> None:
        self.provider, unavailable = start_provider(settings.rdma, settings.rdma_settings, origin)
        self.negotiator = Negotiator(
            self.provider,
            threshold=settings.rdma_threshold,
            required=settings.require_rdma,
            attempts=sys.maxsize,  # The client's own retry rules say when to stop.
            unavailable=unavailable,
        )
        self.memory = _Memory(self.provider, settings.memory_limit)
        self.probes: dict[str, Probes] = {}
        self.ranges_carry_checksums = False
        # Apart, because an upload's body may be reading from this very client.
        self._gates = {Access.READ: runtime.gate(width), Access.WRITE: runtime.gate(width)}
        weakref.finalize(self, self.memory.close).atexit = False

    @asynccontextmanager
    async def turn(self, access: Access) -> AsyncIterator[None]:
        """Bounds the proposals in flight. A hook or callback calls within its caller's turn."""
        if _has_turn.get():
            yield
            return
        async with self._gates[access]():
            token = _has_turn.set(True)
            try:
                yield
            finally:
                _has_turn.reset(token)


@dataclass(slots=True)
class Probes:
    """One bucket's probes: how many have ended, and what went wrong with the last."""

    gate: Gate
    count: int = 0
    failure: Exception | None = None
    absence: Attempt | None = None  # It found no server, or no bucket.


class Lease:
    """A registered block, held until `release` or until it is collected."""

    def __init__(self, engine: Engine, nbytes: int, access: Access) -> None:
        self._engine = engine
        self._block = engine.memory.take(nbytes, access)
        self._give_back = weakref.finalize(self, engine.memory.returned.append, self._block)
        self.view = self._block.view[:nbytes]

    def window(self) -> Window:
        try:
            return self._block.window(0, len(self.view))
        except RegistrationError:
            if not self._engine.memory.drop_idle():
                raise
        return self._block.window(0, len(self.view))

    def spoil(self) -> None:
        """The server may still touch the block, so no other request may have it."""
        self._block.unsafe = True

    def release(self) -> None:
        self._give_back()
        self._engine.memory.collect()


class _Memory:
    """It never waits for room: only the caller can free what an unread body holds."""

    def __init__(self, provider: Provider | None, limit: int) -> None:
        # A finalizer can run while a lock is held, so all that it may do is append here.
        self.returned: deque[Block] = deque()
        self._provider = provider
        self._limit = limit
        self._pool = BlockPool(provider, limit)
        self._leased: set[Block] = set()
        self._in_use = 0
        self._lock = threading.Lock()
        self._pid = os.getpid()

    def take(self, nbytes: int, access: Access) -> Block:
        self.collect()
        with self._lock:
            if self._in_use + block_size(nbytes) > self._limit:
                raise RegistrationError(
                    Fallback.MEMORY_LIMIT,
                    "raise memory_limit, send large objects in parts, and close unread bodies",
                )
            try:
                block = self._pool.take(nbytes, access)
            except OSError as error:
                raise RegistrationError(Fallback.REGISTRATION, str(error)) from error
            self._leased.add(block)
            self._in_use += len(block.view)
            return block

    def collect(self) -> None:
        if self._pid == os.getpid():
            with self._lock:
                while self.returned:
                    block = self.returned.popleft()
                    self._leased.remove(block)
                    self._in_use -= len(block.view)
                    self._pool.give_back(block)

    def drop_idle(self) -> bool:
        self.collect()
        return self._pool.drop_idle()

    def close(self) -> None:
        if self._pid != os.getpid():
            _inherited.append(self)
            return
        self._pool.close()
        for block in self._leased:
            block.revoke()
        if self._provider is not None:
            self._provider.close()
