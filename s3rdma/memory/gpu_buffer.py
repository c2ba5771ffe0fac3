"""A `Buffer` in a GPU's memory."""

import logging
import os
from dataclasses import dataclass, field, replace
from typing import Self

from s3rdma._util.concurrency import in_thread
from s3rdma.memory.block import Window
from s3rdma.memory.cuda import CudaError, open_gpu
from s3rdma.rdma.provider import Access, Provider, Region, RegistrationError

logger = logging.getLogger("s3rdma")

DMA_BUF, PEERMEM, STAGED = "dma-buf", "peermem", "staged"


@dataclass(slots=True)
class GpuRoutes:
    """The ways to a tensor's memory that one call has used, and those that it has given up."""

    used: set[str] = field(default_factory=set)
    failed: set[str] = field(default_factory=set)


@dataclass(frozen=True, slots=True)
class GpuBuffer:
    """The memory of device `number` from `address` on, which `owner` keeps alive."""

    number: int
    address: int
    owner: object
    provider: Provider | None
    access: Access
    routes: GpuRoutes = field(default_factory=GpuRoutes)

    def at(self, offset: int) -> Self:
        return replace(self, address=self.address + offset)

    def window(self, nbytes: int) -> Window | None:
        gpu = open_gpu(self.number)
        for route, is_offered in ((DMA_BUF, gpu.has_dmabuf), (PEERMEM, gpu.has_gpudirect)):
            if is_offered and route not in self.routes.failed:
                try:
                    region = self._register(route, nbytes)
                except (CudaError, RegistrationError) as error:
                    logger.debug("GPU memory was not registered by %s: %s", route, error)
                    self.routes.failed.add(route)
                else:
                    self.routes.used.add(route)
                    return self._window_on(region, nbytes)
        return None

    async def copy_to(self, target: memoryview) -> None:
        if self.access is Access.READ:  # Otherwise it is a check of bytes that have arrived.
            self.routes.used.add(STAGED)
        await in_thread(self._read, target)

    async def copy_from(self, source: memoryview) -> None:
        self.routes.used.add(STAGED)
        await in_thread(open_gpu(self.number).write, self.address, source)

    def flush(self) -> None:
        """Call it after the NIC may have written, before anyone reads."""
        if self.access is Access.WRITE and self.routes.used - {STAGED}:
            open_gpu(self.number).flush_rdma_writes()

    def _read(self, target: memoryview) -> None:
        self.flush()
        open_gpu(self.number).read(self.address, target)

    def _register(self, route: str, nbytes: int) -> Region:
        assert self.provider is not None
        gpu = open_gpu(self.number)
        gpu.prepare_for_rdma(self.address)
        if route == PEERMEM:
            return self.provider.register_device_memory(self.address, nbytes, self.access)
        dmabuf = gpu.export(self.address, nbytes)
        try:
            return self.provider.register_device_memory(self.address, nbytes, self.access, dmabuf)
        finally:
            os.close(dmabuf.fd)

    @staticmethod
    def _window_on(region: Region, nbytes: int) -> Window:
        try:
            return Window(region.token(0, nbytes), lambda settled: region.close(settled=settled))
        except BaseException:
            region.close()
            raise
