"""An open device, and all that is made on it."""

import errno
import threading
from contextlib import ExitStack
from typing import Protocol, TypeVar

from pyverbs.device import Context
from pyverbs.mr import MR
from pyverbs.pd import PD

from s3rdma._util.buffers import address_of
from s3rdma._util.forks import ProcessTag
from s3rdma.rdma.quarantine import Quarantine
from s3rdma.rdma.verbs import forks


class _Resource(Protocol):
    def close(self) -> None: ...


R = TypeVar("R", bound=_Resource)


class Registration:
    """pyverbs knows only the address, so this keeps the memory from being freed or resized."""

    def __init__(self, domain: "Domain", view: memoryview, flags: int) -> None:
        start = address_of(view)
        self.addresses = range(start, start + len(view))
        self._mr = MR(domain.pd, length=len(view), access=flags, address=start)
        self._view = memoryview(view)
        self.lkey: int = self._mr.lkey
        self.rkey: int = self._mr.rkey

    def close(self) -> None:
        self._mr.close()
        self._view.release()


class Domain:
    """A protection domain. Safe across threads; in a forked child it frees nothing."""

    def __init__(self, device: str) -> None:
        self._process = ProcessTag()
        self._lock = threading.RLock()
        self._resources: dict[_Resource, None] = {}
        self._quarantine = Quarantine()
        self.context = self.own(Context(name=device))
        forks.guard(self, self.context.cmd_fd)
        try:
            self.pd = self.own(PD(self.context))
        except BaseException:
            self.close()
            raise

    @property
    def is_inherited(self) -> bool:
        return self._process.is_inherited

    def own(self, resource: R) -> R:
        """Keep it until `free`, or `close`."""
        with self._lock:
            self._resources[resource] = None
        return resource

    def free(self, resource: _Resource) -> None:
        if not self.is_inherited:
            with self._lock:
                if resource in self._resources:
                    resource.close()
                    del self._resources[resource]

    def register(self, view: memoryview, flags: int) -> Registration:
        with self._lock, ExitStack() as rejects:
            if not self._resources:
                raise OSError(errno.EBADF, "the provider is closed")
            while True:
                registration = self.own(Registration(self, view, flags))
                if not self._quarantine.forbids(registration.rkey, registration.addresses):
                    return registration
                # While this one stands, the driver has to find another key.
                rejects.callback(self.free, registration)

    def free_in_doubt(self, registration: Registration) -> None:
        """Free a registration whose key a server may yet use."""
        if not self.is_inherited:
            with self._lock:
                self._quarantine.add(registration.rkey, registration.addresses)
                self.free(registration)

    def close(self) -> None:
        if not self.is_inherited:
            with self._lock:
                forks.release(self)
                for resource in reversed(list(self._resources)):
                    self.free(resource)
