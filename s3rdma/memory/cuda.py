"""The few calls of the CUDA driver that transfers need. All of them block; any thread may call."""

import mmap
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from typing import Any

from s3rdma._util.buffers import address_of
from s3rdma._util.forks import PerProcess
from s3rdma.errors import ConfigurationError, S3RdmaError
from s3rdma.rdma.provider import DmaBuf

_FLUSHABLE_BY_HOST = 1  # CU_FLUSH_GPU_DIRECT_RDMA_WRITES_OPTION_HOST


class CudaError(S3RdmaError):
    """The driver refused a call."""


class Gpu:
    """One device, through its primary context, which PyTorch, CuPy and JAX use too."""

    def __init__(self, number: int) -> None:
        try:
            self._driver: Any = import_module("cuda.bindings.driver")
        except ImportError as error:
            raise ConfigurationError(
                "GPU memory needs the cuda extra: pip install 's3rdma[cuda]'"
            ) from error
        try:
            self._call("cuInit", 0)
            self._device = self._call("cuDeviceGet", number)
        except (CudaError, RuntimeError, OSError) as error:
            raise ConfigurationError(
                f"CUDA device {number} cannot be used ({error}); check that nvidia-smi shows it, "
                "and that this process was not forked from one that had used CUDA"
            ) from error
        self._context = self._call("cuDevicePrimaryCtxRetain", self._device)
        self.has_dmabuf = bool(self._attribute("DMA_BUF_SUPPORTED"))
        self.has_gpudirect = bool(self._attribute("GPU_DIRECT_RDMA_SUPPORTED"))
        self._needs_flush = not self._attribute("GPU_DIRECT_RDMA_WRITES_ORDERING") and bool(
            self._attribute("GPU_DIRECT_RDMA_FLUSH_WRITES_OPTIONS") & _FLUSHABLE_BY_HOST
        )
        with self._current():
            # On the default stream, each copy would wait for the caller's later kernels.
            flags = self._driver.CUstream_flags.CU_STREAM_NON_BLOCKING
            self._stream = self._call("cuStreamCreate", flags)

    def synchronize(self) -> None:
        """Wait for every stream. The NIC knows no stream order, and a `SyncClient`'s thread cannot
        tell which stream its caller is on."""
        with self._current():
            self._call("cuCtxSynchronize")

    def write(self, address: int, source: memoryview) -> None:
        self._copy("cuMemcpyHtoDAsync", address, address_of(source), len(source))

    def read(self, address: int, target: memoryview) -> None:
        self._copy("cuMemcpyDtoHAsync", address_of(target), address, len(target))

    def prepare_for_rdma(self, address: int) -> None:
        """Have copies to this allocation end before they return. Mapped memory refuses that."""
        attribute = self._driver.CUpointer_attribute.CU_POINTER_ATTRIBUTE_SYNC_MEMOPS
        with self._current(), suppress(CudaError):
            self._call("cuPointerSetAttribute", 1, attribute, address)

    def export(self, address: int, nbytes: int) -> DmaBuf:
        """The whole host pages around the range. The descriptor is the caller's to close."""
        lead = address % mmap.PAGESIZE
        size = -(-(lead + nbytes) // mmap.PAGESIZE) * mmap.PAGESIZE
        kind = self._driver.CUmemRangeHandleType.CU_MEM_RANGE_HANDLE_TYPE_DMA_BUF_FD
        with self._current():
            fd = self._call("cuMemGetHandleForAddressRange", address - lead, size, kind, 0)
        return DmaBuf(int(fd), lead)

    def flush_rdma_writes(self) -> None:
        """Make what the NIC has written visible to kernels, if the device does not by itself."""
        if self._needs_flush:
            targets = self._driver.CUflushGPUDirectRDMAWritesTarget
            scopes = self._driver.CUflushGPUDirectRDMAWritesScope
            with self._current():
                self._call(
                    "cuFlushGPUDirectRDMAWrites",
                    targets.CU_FLUSH_GPU_DIRECT_RDMA_WRITES_TARGET_CURRENT_CTX,
                    scopes.CU_FLUSH_GPU_DIRECT_RDMA_WRITES_TO_OWNER,
                )

    @contextmanager
    def allocate(self, nbytes: int) -> Iterator[int]:
        with self._current():
            address = int(self._call("cuMemAlloc", nbytes))
        try:
            yield address
        finally:
            with self._current():
                self._call("cuMemFree", address)

    def _copy(self, function: str, target: int, source: int, nbytes: int) -> None:
        with self._current():
            self._call(function, target, source, nbytes, self._stream)
            self._call("cuStreamSynchronize", self._stream)

    def _attribute(self, name: str) -> int:
        """0 if the driver is too old to know it."""
        attribute = getattr(self._driver.CUdevice_attribute, f"CU_DEVICE_ATTRIBUTE_{name}")
        with suppress(CudaError):
            return int(self._call("cuDeviceGetAttribute", attribute, self._device))
        return 0

    @contextmanager
    def _current(self) -> Iterator[None]:
        self._call("cuCtxPushCurrent", self._context)
        try:
            yield
        finally:
            self._call("cuCtxPopCurrent")

    def _call(self, function: str, *args: object) -> Any:
        status, *values = getattr(self._driver, function)(*args)
        if status:
            raise CudaError(f"{function} failed with {status.name}")
        return values[0] if values else None


_gpus = PerProcess[dict[int, Gpu]](dict)
_lock = PerProcess(threading.Lock)


def open_gpu(number: int) -> Gpu:
    """It stays open for the life of the process. Raises `ConfigurationError`."""
    with _lock.get():
        gpus = _gpus.get()
        if number not in gpus:
            gpus[number] = Gpu(number)
        return gpus[number]
