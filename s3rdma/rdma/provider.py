"""What a way of moving bytes out of band has to offer. Providers may be called from any thread."""

from enum import Flag, auto
from typing import NamedTuple, Protocol

from s3rdma.models import Fallback
from s3rdma.rdma.schemes import Scheme


class Access(Flag):
    """What the server may do to a region: READ for a PUT, WRITE for a GET."""

    READ = auto()
    WRITE = auto()
    BOTH = READ | WRITE


class DmaBuf(NamedTuple):
    """Device memory that its driver has exported: a descriptor, and where in it the bytes begin."""

    fd: int
    offset: int


class RegistrationError(Exception):
    """No token can be made for this request. The message, if any, gives the remedy."""

    def __init__(self, reason: Fallback, message: str = "") -> None:
        super().__init__(message)
        self.reason = reason


def inherited_memory() -> RegistrationError:
    return RegistrationError(
        Fallback.REGISTRATION, "it was registered before a fork; make a new client in this process"
    )


class Region(Protocol):
    """Registered memory. A token for any window of it opens all of it."""

    @property
    def is_ready(self) -> bool:
        """Whether `token` has nothing more to register, as it has once a port has failed."""

    def token(self, offset: int, size: int) -> str:
        """Raises `RegistrationError` if the provider can serve no more."""

    def close(self, *, settled: bool = True) -> None:
        """Revoke every token, and let go of the memory. Unless `settled`, a server may still try
        to use one."""


class Provider(Protocol):
    name: str
    scheme: Scheme
    registers_any_memory: bool  # If not, only a whole view from its own `allocate`.
    revokes_fully: bool  # If not, a server may go on using a region after it is closed.
    pins_memory: bool  # If so, registering and closing take time by the size.

    def allocate(self, nbytes: int) -> memoryview:
        """Zeroed memory that `register` takes."""

    def register(self, view: memoryview, access: Access) -> Region:
        """Raises `RegistrationError`."""

    def register_device_memory(
        self, address: int, nbytes: int, access: Access, dmabuf: DmaBuf | None = None
    ) -> Region:
        """Through `dmabuf`, whose descriptor stays the caller's to close; without one, by the
        device pointer, which needs a driver such as nvidia-peermem. The caller keeps the memory
        until the region is closed. Raises `RegistrationError`."""

    def close(self) -> None: ...
