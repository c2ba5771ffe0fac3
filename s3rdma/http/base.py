"""What the S3 layer needs of HTTP. Failures are httpx's `TransportError`s."""

from collections.abc import AsyncIterable, Mapping
from typing import NamedTuple, Protocol

import httpx

Body = bytes | memoryview | AsyncIterable[bytes]


class Origin(NamedTuple):
    scheme: str
    host: str
    port: int

    @property
    def authority(self) -> str:
        """The Host header: brackets around IPv6, and no default port."""
        host = f"[{self.host}]" if ":" in self.host else self.host
        return host if self.port == default_port(self.scheme) else f"{host}:{self.port}"

    def __str__(self) -> str:
        return f"{self.scheme}://{self.authority}"


def default_port(scheme: str) -> int:
    return 443 if scheme == "https" else 80


class Timeouts(NamedTuple):
    """Seconds to connect, and seconds that a send or a receive may go without progress."""

    connect: float | None = None
    read: float | None = None
    write: float | None = None


class StaleConnectionError(httpx.RemoteProtocolError):
    """A reused connection ended with no reply, most likely because the server had closed it."""


class Reply(Protocol):
    """A response whose body is still to be read. Header names are lower-case."""

    status: int
    headers: dict[str, str]

    @property
    def is_drained(self) -> bool:
        """Whether the body is known to have ended, with no need to read on and see."""

    async def readinto(self, view: memoryview) -> int:
        """Fill `view`, and return the count. It is less only at the body's end, or before an
        error that the next call raises."""

    async def aclose(self) -> None: ...


class HttpBackend(Protocol):
    async def send(
        self,
        origin: Origin,
        method: str,
        target: str,
        headers: Mapping[str, str],
        body: bytes | memoryview,
        timeouts: Timeouts,
    ) -> Reply:
        """Send exactly this target and these headers, and wait for the response's head."""

    async def aclose(self) -> None: ...
