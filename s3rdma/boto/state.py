"""What one client's transfers share in one process: the provider, its memory and the rules."""

import weakref
from collections.abc import AsyncIterator, Hashable
from contextlib import asynccontextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import get_args

from s3rdma._util.concurrency import Runtime, Semaphore
from s3rdma._util.counters import Counters
from s3rdma._util.forks import keep_forever
from s3rdma._util.validation import check_choice, check_integer
from s3rdma.config.options import RdmaMode
from s3rdma.config.rdma import RdmaSettings
from s3rdma.errors import InvalidArgumentError, InvalidTypeError
from s3rdma.http.base import Origin
from s3rdma.memory.buffers import PooledBuffer
from s3rdma.memory.pool import BlockPool
from s3rdma.negotiation.policy import Job, Policy
from s3rdma.negotiation.procedures import NOOBAA_SMALL_PARTS
from s3rdma.rdma import memlock
from s3rdma.rdma.provider import Access
from s3rdma.rdma.startup import start_provider

MIB = 1 << 20
_RANGE_BYTES, _LARGE_RANGE_BYTES = 8 * MIB, 32 * MIB

_is_admitted = ContextVar("s3rdma admitted", default=False)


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
        """What one GET with a token asks for, unless the caller reads more at once."""
        return int(min(max(_RANGE_BYTES, self.rdma_threshold), self.memory_limit // MIB * MIB))


class HookState:
    """Its memory is revoked when the last transfer or open body lets go of it."""

    def __init__(
        self, settings: Settings, origin: Origin, runtime: Runtime, width: int, counters: Counters
    ) -> None:
        self.provider, unavailable = start_provider(settings.rdma, settings.rdma_settings, origin)
        self.policy = Policy(
            self.provider,
            threshold=settings.rdma_threshold,
            required=settings.require_rdma,
            unavailable=unavailable,
        )
        self.counters = counters
        counters.provider = self.provider.name if self.provider else None
        self.pool = BlockPool(self.provider, settings.memory_limit)
        self.probes: dict[Hashable, Probes] = {}
        self.ranges_carry_checksums = False
        self._share = min(settings.memory_limit, memlock.limit_for(self.provider)) // width
        # Apart, because an upload's body may be reading from this very client.
        self._limits = {access: runtime.semaphore(width) for access in (Access.READ, Access.WRITE)}
        self.small_parts = runtime.semaphore(NOOBAA_SMALL_PARTS)
        weakref.finalize(self, _close, self.pool).atexit = False

    def largest_range(self) -> int:
        """Every connection can have a window this large, if the server takes it."""
        cap = self.policy.support.max_window or _LARGE_RANGE_BYTES
        return min(self._share, cap) // MIB * MIB

    def take(self, nbytes: int, access: Access) -> PooledBuffer:
        """It never waits for room: only the caller can free what an unread body holds."""
        block = self.pool.take_within_limit(nbytes, access)
        return PooledBuffer(self.pool, block, lambda: self)  # The buffer keeps this alive.

    @asynccontextmanager
    async def admit(self, job: Job, access: Access) -> AsyncIterator[None]:
        """Bounds the proposals under way. A hook or callback is admitted with its caller."""
        if job.obstacle or _is_admitted.get():
            yield
            return
        async with self._limits[access]():
            token = _is_admitted.set(True)
            try:
                yield
            finally:
                _is_admitted.reset(token)


@dataclass(slots=True)
class Probes:
    """One bucket's probes: how many have ended, and what went wrong with the last."""

    lock: Semaphore
    count: int = 0
    failure: Exception | None = None


def _close(pool: BlockPool) -> None:
    if pool.process.is_inherited:
        keep_forever(pool)
        return
    pool.close()
    if pool.provider is not None:
        pool.provider.close()
