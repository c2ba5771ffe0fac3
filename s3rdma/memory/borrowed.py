"""The caller's buffers and tensors, on the host or on a GPU, for the length of one call."""

from contextlib import ExitStack
from typing import Any, NamedTuple, Self

from s3rdma._util import dlpack
from s3rdma._util.buffers import address_of, flat_view
from s3rdma._util.concurrency import in_thread
from s3rdma.memory.buffers import UserBuffer
from s3rdma.memory.cuda import open_gpu
from s3rdma.memory.gpu_buffer import STAGED, GpuBuffer
from s3rdma.memory.manager import MemoryManager
from s3rdma.models import Paths
from s3rdma.rdma.provider import Access


class Extent(NamedTuple):
    buffer: UserBuffer | GpuBuffer
    nbytes: int

    def location(self) -> tuple[int | None, int, int]:
        """Equal for tensors that are tied: two names for the same memory."""
        if isinstance(self.buffer, GpuBuffer):
            return self.buffer.number, self.buffer.address, self.nbytes
        with self.buffer.view(self.nbytes) as view:
            return None, address_of(view), self.nbytes


class BorrowedMemory:
    """In `async with`: `add` each, await `ready`, and then transfer."""

    def __init__(self, memory: MemoryManager, access: Access) -> None:
        self._memory = memory
        self._access = access
        self._views = ExitStack()
        self._on_gpus: list[GpuBuffer] = []

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, kind: object, error: object, traceback: object) -> None:
        with self._views:
            if self._on_gpus and error is None:
                await in_thread(self._flush)

    def add(self, data: Any) -> Extent:
        writable = self._access is Access.WRITE
        view = memoryview(bytearray())
        if not dlpack.is_on_gpu(data):
            view = self._views.enter_context(flat_view(data, writable=writable))
        elif (found := dlpack.export(data, writable=writable)).nbytes:
            assert found.gpu is not None
            provider = self._memory.pool.provider
            buffer = GpuBuffer(found.gpu, found.address, found.capsule, provider, self._access)
            self._on_gpus.append(buffer)
            return Extent(buffer, found.nbytes)
        return Extent(self._memory.wrap(view, self._access), len(view))

    async def ready(self) -> None:
        """Wait for kernels that may still read or write the tensors."""
        for number in {buffer.number for buffer in self._on_gpus}:
            gpu = await in_thread(open_gpu, number)
            await in_thread(gpu.synchronize)

    def gpu_path(self, moved: Paths) -> str | None:
        """A registration counts only if the server used RDMA."""
        used = {route for buffer in self._on_gpus for route in buffer.routes.used}
        return "+".join(sorted(used if moved.rdma_bytes else used & {STAGED})) or None

    def _flush(self) -> None:
        for buffer in self._on_gpus:
            buffer.flush()
