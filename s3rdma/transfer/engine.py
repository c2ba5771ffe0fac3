"""What all of a client's transfers share. It belongs to one event loop in one process."""

import asyncio
from collections import defaultdict
from typing import Self

from s3rdma._options import Options
from s3rdma._tasks import SharedCall, in_thread, wait_out
from s3rdma.models import Stats
from s3rdma.rdma.memory import Allocations
from s3rdma.rdma.negotiation import Negotiator
from s3rdma.rdma.pool import BlockPool
from s3rdma.rdma.provider import Provider
from s3rdma.rdma.startup import start_provider
from s3rdma.s3.environment import Environment, resolve
from s3rdma.s3.session import Session
from s3rdma.s3.turns import Turns
from s3rdma.transfer.budget import MemoryBudget
from s3rdma.transfer.tally import Progress, Tally


class Engine:
    """To rule out deadlock, a task takes what it needs in this order: an open file, a window,
    memory, and last the session's turn to send."""

    def __init__(
        self,
        options: Options,
        environment: Environment,
        provider: Provider | None,
        unavailable: str | None,
    ) -> None:
        self.options = options
        self.session = Session(options, environment)
        self.provider = provider
        self.negotiator = Negotiator(
            provider,
            threshold=options.rdma_threshold,
            required=options.require_rdma,
            attempts=options.max_attempts,
            unavailable=unavailable,
        )
        self.open_files = Turns(2 * options.max_concurrency)
        self.windows = Turns(options.max_concurrency)
        self.budget = MemoryBudget(options.memory_limit)
        self.pool = BlockPool(provider, options.memory_limit)
        self.allocations = Allocations()
        self.probes: defaultdict[str, SharedCall[Exception | None]] = defaultdict(SharedCall)
        self.rejected_checksums: set[str] = set()
        self._totals = Tally(provider.name if provider else None)

    @classmethod
    async def start(cls, options: Options) -> Self:
        environment = await in_thread(resolve, options)
        starting = asyncio.get_running_loop().run_in_executor(
            None, start_provider, options.rdma, options.rdma_settings, environment.endpoint.origin
        )
        try:
            await wait_out([starting])
        except asyncio.CancelledError:
            if not starting.exception() and (provider := starting.result()[0]):
                provider.close()
            raise
        return cls(options, environment, *starting.result())

    async def aclose(self) -> None:
        for probe in list(self.probes.values()):
            await probe.cancel()
        await in_thread(self.release_memory)
        await self.session.aclose()

    def release_memory(self) -> None:
        self.allocations.close()
        self.pool.close()
        if self.provider is not None:
            self.provider.close()

    def tally(self, progress: Progress | None) -> Tally:
        return Tally(self._totals.provider, self._totals, progress)

    def stats(self) -> Stats:
        paths = {**self._totals.paths(), "provider": self._totals.provider}
        return Stats(**paths, requests=self.session.requests, retries=self.session.retries)
