"""An open device, and all that is made on it."""

import errno
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TypeVar

from s3rdma._util.forks import ProcessTag
from s3rdma.rdma.quarantine import Quarantine
from s3rdma.rdma.verbs import abi, forks
from s3rdma.rdma.verbs.binding import Resource, find_binding
from s3rdma.rdma.verbs.registration import Memory, Registration

R = TypeVar("R", bound=Resource)


class Domain:
    """A protection domain. Safe across threads; in a forked child it frees nothing.

    No lock is held while memory is pinned or let go, so that nobody waits for another's.
    """

    def __init__(self, device: str) -> None:
        self._process = ProcessTag()
        self._lock = threading.Condition()
        self._resources: dict[Resource, None] = {}
        self._busy_threads: list[int] = []
        self._is_closed = False
        self._quarantine = Quarantine()
        self.device = self.own(find_binding().open(device))
        forks.guard(self, self.device.cmd_fd)

    def __del__(self) -> None:
        self.close()  # Or a registration would outlive the memory that it holds.

    @property
    def is_inherited(self) -> bool:
        return self._process.is_inherited

    def own(self, resource: R) -> R:
        """Keep it until `free`, or `close`."""
        with self._lock:
            self._resources[resource] = None
        return resource

    def free(self, resource: Resource) -> None:
        if self.is_inherited:
            return
        with self._busy() as is_open:
            if is_open:
                self._destroy(resource)
        if not is_open:
            self.close()  # Another thread is closing. This returns once all is freed.

    def is_port_active(self, number: int) -> bool:
        with self._busy() as is_open:
            try:
                return is_open and self.device.query_port(number).state == abi.PORT_ACTIVE
            except OSError:
                return False

    def register(self, memory: Memory, flags: int) -> Registration:
        with self._busy() as is_open:
            while is_open:
                registration = self.own(Registration(self.device.pd_pointer, memory, flags))
                with self._lock:
                    if not self._quarantine.forbids(registration.rkey, registration.addresses):
                        return registration
                self._destroy(registration)
        raise OSError(errno.EBADF, "the provider is closed")

    def free_in_doubt(self, registration: Registration) -> None:
        """Free a registration whose key a server may yet use."""
        if not self.is_inherited:
            with self._lock:
                self._quarantine.add(registration.rkey, registration.addresses)
            self.free(registration)

    def close(self) -> None:
        if self.is_inherited:
            return
        with self._lock:
            self._is_closed = True
            # A finalizer may call this in the middle of its own thread's work.
            self._lock.wait_for(lambda: set(self._busy_threads) <= {threading.get_ident()})
            forks.release(self)
            for resource in reversed(list(self._resources)):
                self._destroy(resource)

    @contextmanager
    def _busy(self) -> Iterator[bool]:
        """Says whether the device is open. If so, it stays open until the block ends."""
        with self._lock:
            self._busy_threads.append(threading.get_ident())
            is_open = not self._is_closed
        try:
            yield is_open
        finally:
            with self._lock:
                self._busy_threads.remove(threading.get_ident())
                self._lock.notify_all()

    def _destroy(self, resource: Resource) -> None:
        with self._lock:
            if resource not in self._resources:
                return
            del self._resources[resource]
        try:
            resource.close()
        except OSError as error:
            if error.errno != errno.EIO:  # The device is gone, and has taken everything with it.
                self.own(resource)
                raise
