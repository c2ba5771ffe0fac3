"""Pinning memory. Both bindings do it by ctypes, because pyverbs would hold the GIL all the while,
and cannot choose the addresses."""

import functools
import threading
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple, Self

from s3rdma._util.buffers import address_of
from s3rdma._util.forks import PerProcess, around_each_fork
from s3rdma.rdma.iova import IovaSpace
from s3rdma.rdma.provider import DmaBuf
from s3rdma.rdma.verbs import abi

_iovas = PerProcess(IovaSpace)


class Memory(NamedTuple):
    """What to register: a view of the host's memory, or else a device's."""

    address: int
    nbytes: int
    view: memoryview | None = None
    dmabuf: DmaBuf | None = None

    @classmethod
    def of(cls, view: memoryview) -> Self:
        return cls(address_of(view), len(view), view)


class Registration:
    """While it stands, a view's memory can be neither freed nor resized."""

    def __init__(self, pd_pointer: int, memory: Memory, flags: int) -> None:
        address, nbytes, view, dmabuf = memory
        self.addresses = _iovas.get().take(dmabuf.offset if dmabuf else address, nbytes)
        iova, calls = self.addresses.start, abi.pinning()
        with _between_forks():
            if dmabuf is None:
                self._pointer = calls.ibv_reg_mr_iova2(pd_pointer, address, nbytes, iova, flags)
            else:
                fd, offset = dmabuf
                self._pointer = calls.ibv_reg_dmabuf_mr(pd_pointer, offset, nbytes, iova, fd, flags)
        self._view = None if view is None else memoryview(view)
        keys = abi.Mr.from_address(self._pointer)
        self.lkey: int = keys.lkey
        self.rkey: int = keys.rkey

    def close(self) -> None:
        with _between_forks():
            abi.pinning().ibv_dereg_mr(self._pointer)
        self._view = None


def fork_status() -> abi.ForkStatus:
    return abi.ForkStatus(abi.verbs().ibv_is_fork_initialized())


@functools.cache
def _between_forks() -> AbstractContextManager[object]:
    """With RDMAV_FORK_SAFE, libibverbs takes a lock to register. No child may inherit it held."""
    if fork_status() is not abi.ForkStatus.ENABLED:
        return nullcontext()
    lock = threading.RLock()
    around_each_fork(lock.acquire, lock.release)
    return lock
