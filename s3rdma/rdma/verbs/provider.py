"""What `dc` and `rc` share: registering memory with a device."""

import errno
import mmap
from abc import ABC, abstractmethod

from pyverbs.fork import is_fork_initialized

from s3rdma._util.buffers import anonymous_memory
from s3rdma.models import Fallback
from s3rdma.rdma import memlock
from s3rdma.rdma.ports import PortGid
from s3rdma.rdma.provider import Access, DmaBuf, Region, RegistrationError, inherited_memory
from s3rdma.rdma.verbs.domain import Domain, Registration
from s3rdma.rdma.verbs.library import FAILURES, error_number, ibv, or_unavailable
from s3rdma.rdma.verbs.survey import OPEN_REMEDY

_REMOTE_WRITE = ibv.ACCESS_REMOTE_WRITE | ibv.ACCESS_LOCAL_WRITE  # Verbs demand the pair.
_FLAGS = {
    Access.READ: ibv.ACCESS_REMOTE_READ,
    Access.WRITE: _REMOTE_WRITE,
    Access.BOTH: ibv.ACCESS_REMOTE_READ | _REMOTE_WRITE,
}


class VerbsProvider(ABC):
    revokes_fully = True

    def __init__(self, port_gid: PortGid) -> None:
        self.port_gid = port_gid
        # On an old kernel, a fork makes private pages copy-on-write though the device is using
        # them, and the process goes on with the copies. There only shared memory is registered.
        self.registers_any_memory: bool = is_fork_initialized() != ibv.FORK_DISABLED
        device = port_gid.port.id.device
        with or_unavailable(f"cannot open {device}", OPEN_REMEDY):
            self.domain = Domain(device)

    @abstractmethod
    def token(self, address: int, size: int, rkey: int) -> str: ...

    def allocate(self, nbytes: int) -> memoryview:
        if self.registers_any_memory:
            return anonymous_memory(nbytes)
        return memoryview(mmap.mmap(-1, nbytes, flags=mmap.MAP_SHARED))

    def register(self, view: memoryview, access: Access) -> Region:
        if self.domain.is_inherited:
            raise inherited_memory()
        try:
            return _Region(self, self.domain.register(view, _FLAGS[access]))
        except FAILURES as error:
            refusal = _explain(error, len(view))
        # Raised out here, or the frames of the cause would keep the caller's buffer locked.
        del view
        raise refusal

    def register_device_memory(
        self, address: int, nbytes: int, access: Access, dmabuf: DmaBuf | None = None
    ) -> Region:
        raise RegistrationError(Fallback.REGISTRATION, "pyverbs cannot register device memory")

    def close(self) -> None:
        self.domain.close()

    def __str__(self) -> str:
        return str(self.port_gid)


class _Region:
    def __init__(self, provider: VerbsProvider, registration: Registration) -> None:
        self._provider = provider
        self._registration = registration

    def token(self, offset: int, size: int) -> str:
        if self._provider.domain.is_inherited:
            raise inherited_memory()
        registration = self._registration
        return self._provider.token(registration.addresses[offset], size, registration.rkey)

    def close(self, *, settled: bool = True) -> None:
        domain = self._provider.domain
        (domain.free if settled else domain.free_in_doubt)(self._registration)


def _explain(error: Exception, nbytes: int) -> RegistrationError:
    number = error_number(error)
    if blame := memlock.blame(number):
        return RegistrationError(Fallback.MEMLOCK, f"cannot lock {nbytes:,} more bytes: {blame}")
    if number == errno.EFAULT:
        return RegistrationError(
            Fallback.REGISTRATION,
            "the kernel will not pin this memory, as with a file that is mapped for writing; "
            "use download_file, or memory from allocate",
        )
    return RegistrationError(Fallback.REGISTRATION, f"{error}; see `s3rdma doctor` and `dmesg`")
