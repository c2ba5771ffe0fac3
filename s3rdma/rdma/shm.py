"""The `shm` provider. It is not RDMA: a server on this host opens our memfd through /proc.

It runs the same negotiation and the same one-sided transfer, so that the whole path can be
tested with no hardware.
"""

import fcntl
import mmap
import os
import secrets
import weakref
from contextlib import suppress
from dataclasses import replace

from s3rdma.errors import RdmaUnavailableError
from s3rdma.models import Fallback
from s3rdma.rdma.provider import Access, DmaBuf, Region, RegistrationError, inherited_memory
from s3rdma.rdma.schemes import CUOBJECT
from s3rdma.rdma.tokens import ShmToken

_F_SEAL_FUTURE_WRITE = 0x10  # Linux 5.1; Python names it from 3.13.


class ShmProvider:
    name = "shm"
    scheme = CUOBJECT
    registers_any_memory = False
    revokes_fully = False  # A server that has the memfd mapped can still write.
    pins_memory = False

    def __init__(self) -> None:
        if not hasattr(os, "memfd_create") or not os.path.isdir("/proc/self/fd"):
            raise RdmaUnavailableError("the shm provider needs Linux with /proc; use rdma='off'")

    def allocate(self, nbytes: int) -> memoryview:
        return memoryview(_Memfd(nbytes))

    def register(self, view: memoryview, access: Access) -> Region:
        assert isinstance(view.obj, _Memfd)
        return _ShmRegion(view.obj)

    def register_device_memory(
        self, address: int, nbytes: int, access: Access, dmabuf: DmaBuf | None = None
    ) -> Region:
        raise RegistrationError(Fallback.REGISTRATION, "shm cannot share a device's memory")

    def close(self) -> None:
        """Regions are all that it holds."""


class _Memfd(mmap.mmap):
    whole: ShmToken
    close_fd: "weakref.finalize[[int], _Memfd]"

    def __new__(cls, nbytes: int) -> "_Memfd":
        token = ShmToken(0, 0, os.getpid(), 0, secrets.randbits(128))
        fd = os.memfd_create(token.memfd_name, os.MFD_CLOEXEC | os.MFD_ALLOW_SEALING)
        try:
            os.fchmod(fd, 0o600)
            os.ftruncate(fd, nbytes)
            # Shrinking the file would kill us with SIGBUS.
            fcntl.fcntl(fd, fcntl.F_ADD_SEALS, fcntl.F_SEAL_SHRINK | fcntl.F_SEAL_GROW)
            memory = super().__new__(cls, fd, nbytes)
        except BaseException:
            os.close(fd)
            raise
        memory.whole = replace(token, fd=fd)
        memory.close_fd = weakref.finalize(memory, os.close, fd)
        return memory


class _ShmRegion:
    is_ready = True

    def __init__(self, memory: _Memfd) -> None:
        self._whole = memory.whole
        self._close_fd = memory.close_fd

    def token(self, offset: int, size: int) -> str:
        whole = self._whole
        if whole.pid != os.getpid():
            raise inherited_memory()
        return ShmToken(offset, size, whole.pid, whole.fd, whole.secret).encode()

    def close(self, *, settled: bool = True) -> None:
        # A seal set by a forked child would hold for its parent too.
        if self._close_fd.alive and self._whole.pid == os.getpid():
            with suppress(OSError):  # Stops even a server that has it open, short of a mapping.
                fcntl.fcntl(self._whole.fd, fcntl.F_ADD_SEALS, _F_SEAL_FUTURE_WRITE)
            self._close_fd()
