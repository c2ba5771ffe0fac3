"""What all of a client's transfers share. It belongs to one event loop in one process."""

import asyncio
from dataclasses import replace
from typing import Self

from s3rdma._util.concurrency import Limiter, in_thread, wait_shielded
from s3rdma._util.counters import Counters, Progress
from s3rdma.config.options import Options
from s3rdma.memory.manager import MemoryManager
from s3rdma.negotiation.policy import Policy
from s3rdma.rdma.provider import Provider
from s3rdma.rdma.startup import start_provider
from s3rdma.s3.environment import Environment, resolve
from s3rdma.s3.session import Session
from s3rdma.transfer.driver import ClientDriver


class TransferContext:
    """To rule out deadlock, a task takes what it needs in this order: an open file, a window,
    memory, and last a place among the session's requests."""

    def __init__(
        self,
        options: Options,
        environment: Environment,
        provider: Provider | None,
        unavailable: str | None,
    ) -> None:
        self.options = replace(options, checksum=environment.checksum)
        self.checks_reads = environment.checks_reads
        self.provider = provider
        self.totals = Counters(provider.name if provider else None)
        self.session = Session(options, environment, self.totals)
        self.policy = Policy(
            provider,
            threshold=options.rdma_threshold,
            required=options.require_rdma,
            unavailable=unavailable,
        )
        self.open_files = Limiter(2 * options.max_concurrency)
        self.memory = MemoryManager(provider, options.memory_limit)
        self.driver = ClientDriver(self.session, self.policy, self.memory, self.options)

    @classmethod
    async def start(cls, options: Options) -> Self:
        environment = await in_thread(resolve, options)
        starting = asyncio.get_running_loop().run_in_executor(
            None, start_provider, options.rdma, options.rdma_settings, *environment.origins
        )
        try:
            await wait_shielded([starting])
        except asyncio.CancelledError:
            if not starting.exception() and (provider := starting.result()[0]):
                provider.close()
            raise
        return cls(options, environment, *starting.result())

    async def aclose(self) -> None:
        await self.driver.aclose()
        await in_thread(self.release_memory)
        await self.session.aclose()

    def release_memory(self) -> None:
        self.memory.close()
        if self.provider is not None:
            self.provider.close()

    def counters(self, progress: Progress | None = None) -> Counters:
        return Counters(self.totals.provider, self.totals, progress)
