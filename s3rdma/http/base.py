"""What the S3 layer needs of HTTP. Failures are httpx's `TransportError`s."""

import re
from collections.abc import AsyncIterable, Mapping
from typing import Any, NamedTuple, Protocol

import httpx

Body = bytes | memoryview | AsyncIterable[bytes]
SocketAddress = tuple[Any, ...]  # As `socket.connect` takes it.

_AMAZON_HOST = re.compile(r"(^|\.)s3(express)?([.-][a-z0-9.-]+)?\.amazonaws\.(com|com\.cn|eu)$")


class Origin(NamedTuple):
    scheme: str
    host: str
    port: int
    address: SocketAddress | None = None  # Where to connect. With None, any of the host's.

    @property
    def is_amazon(self) -> bool:
        """Whether the host is one of Amazon S3's, and not some other server in Amazon's cloud."""
        return _AMAZON_HOST.search(self.host) is not None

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
