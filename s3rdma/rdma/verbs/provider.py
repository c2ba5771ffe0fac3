"""What `dc` and `rc` share: registering memory on their rails."""

import errno
import itertools
import mmap
import threading
from collections.abc import Callable, Iterable
from contextlib import ExitStack

from s3rdma._util.buffers import anonymous_memory
from s3rdma._util.forks import ProcessTag
from s3rdma.config.rdma import RdmaSettings
from s3rdma.models import Fallback
from s3rdma.rdma import memlock
from s3rdma.rdma.provider import Access, DmaBuf, Region, RegistrationError, inherited_memory
from s3rdma.rdma.verbs.abi import ForkStatus, MrAccess
from s3rdma.rdma.verbs.failures import cause_of
from s3rdma.rdma.verbs.rails import Rail, Rails
from s3rdma.rdma.verbs.registration import Memory, Registration, fork_status

_REMOTE_WRITE = MrAccess.REMOTE_WRITE | MrAccess.LOCAL_WRITE  # Verbs demand the pair.
_FLAGS = {
    Access.READ: MrAccess.REMOTE_READ,
    Access.WRITE: _REMOTE_WRITE,
    Access.BOTH: MrAccess.REMOTE_READ | _REMOTE_WRITE,
}


class VerbsProvider:
    revokes_fully = True
    pins_memory = True

    def __init__(self, settings: RdmaSettings, starters: Iterable[Callable[[], Rail]]) -> None:
        # On an old kernel, a fork makes private pages copy-on-write though the device is using
        # them, and the process goes on with the copies. There only shared memory is registered.
        self.registers_any_memory = fork_status() is not ForkStatus.DISABLED
        self.process = ProcessTag()
        self._optional_flags = MrAccess.RELAXED_ORDERING if settings.relaxed_ordering else 0
        self.rails = Rails(starters, settings.rails)

    def allocate(self, nbytes: int) -> memoryview:
        if self.registers_any_memory:
            return anonymous_memory(nbytes)
        return memoryview(mmap.mmap(-1, nbytes, flags=mmap.MAP_SHARED))

    def register(self, view: memoryview, access: Access) -> Region:
        # A view of its own, which a failure releases. A traceback must not lock the caller's.
        view = memoryview(view)
        return self._register(Memory.of(view), access)

    def register_device_memory(
        self, address: int, nbytes: int, access: Access, dmabuf: DmaBuf | None = None
    ) -> Region:
        return self._register(Memory(address, nbytes, dmabuf=dmabuf), access)

    def close(self) -> None:
        if not self.process.is_inherited:
            self.rails.close()

    def __str__(self) -> str:
        return str(self.rails)

    def _register(self, memory: Memory, access: Access) -> Region:
        flags = _FLAGS[access] | self._optional_flags
        region = _Region(self, memory, flags, on_every_rail=access is Access.BOTH)
        try:
            region.usable_rails()
            region.may_register = memory.dmabuf is None  # The caller now closes the descriptor.
        except BaseException:
            region.close()
            raise
        return region


class _Region:
    """Memory for one request at a time is registered on one rail, and on another if that fails.
    An allocation serves many at once, and so is registered on every rail."""

    def __init__(
        self, provider: VerbsProvider, memory: Memory, flags: int, *, on_every_rail: bool
    ) -> None:
        self._provider = provider
        self._memory = memory
        self._flags = flags
        self._on_every_rail = on_every_rail
        self._registrations: dict[Rail, Registration] = {}
        self._turns = itertools.count()
        self._lock = threading.RLock()
        self.may_register = True
        self._is_closed = False

    @property
    def is_ready(self) -> bool:
        try:
            return not self._lacking(self._rails_in_use())
        except RegistrationError:
            return True  # `token` will refuse at once.

    def token(self, offset: int, size: int) -> str:
        if not (rails := self.usable_rails()):
            raise RegistrationError(Fallback.NO_PROVIDER, "the port that had this memory is down")
        rail = rails[next(self._turns) % len(rails)]
        registration = self._registrations[rail]
        return rail.token(registration.addresses[offset], size, registration.rkey)

    def usable_rails(self) -> list[Rail]:
        """The working rails that it is registered on, once it is on as many as it should be."""
        rails = self._rails_in_use()
        with self._lock:
            if self._is_closed:
                raise RegistrationError(Fallback.REGISTRATION, "its registration was just revoked")
            if lacking := self._lacking(rails):
                for rail in (
                    lacking if self._on_every_rail else [self._provider.rails.next_of(rails)]
                ):
                    self._register_on(rail)
            return [rail for rail in rails if rail in self._registrations]

    def close(self, *, settled: bool = True) -> None:
        if not self._provider.process.is_inherited:
            with self._lock, ExitStack() as each:
                self._is_closed = True
                for rail, registration in self._registrations.items():
                    free = rail.domain.free if settled else rail.domain.free_in_doubt
                    each.callback(free, registration)
        if self._memory.view is not None:
            self._memory.view.release()

    def _rails_in_use(self) -> list[Rail]:
        if self._provider.process.is_inherited:
            raise inherited_memory()
        return self._provider.rails.in_use()

    def _lacking(self, rails: list[Rail]) -> list[Rail]:
        lacking = [rail for rail in rails if self.may_register and rail not in self._registrations]
        return lacking if self._on_every_rail or lacking == rails else []

    def _register_on(self, rail: Rail) -> None:
        try:
            self._registrations[rail] = rail.domain.register(self._memory, self._flags)
        except OSError as error:
            raise _explain(error, self._memory) from None


def _explain(error: OSError, memory: Memory) -> RegistrationError:
    if blame := memlock.blame(error.errno):
        message = f"cannot lock {memory.nbytes:,} more bytes: {blame}"
        return RegistrationError(Fallback.MEMLOCK, message)
    if memory.dmabuf is not None:
        message = f"the device takes no dma-buf ({cause_of(error)}); that needs mlx5 and Linux 5.12"
    elif memory.view is None:
        message = f"the device takes no GPU pointer ({cause_of(error)}); `modprobe nvidia-peermem`"
    elif error.errno == errno.EFAULT:
        message = (
            "the kernel will not pin this memory, as with a file that is mapped for writing; "
            "use download_file, or memory from allocate"
        )
    else:
        message = f"{error}; see `s3rdma doctor` and `dmesg`"
    return RegistrationError(Fallback.REGISTRATION, message)
