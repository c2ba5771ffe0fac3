"""A client's options, checked once. `Client` documents them."""

import os
import ssl
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, Protocol, get_args, runtime_checkable

import httpx

from s3rdma._util.validation import check_choice, check_integer, check_text
from s3rdma.config.rdma import RdmaSettings
from s3rdma.errors import InvalidArgumentError, InvalidTypeError
from s3rdma_signing import Credentials

RdmaMode = Literal["auto", "dc", "rc", "shm", "off"]
ChecksumName = Literal["crc32c", "crc32", "crc64nvme", "sha256"]
AddressingStyle = Literal["auto", "path", "virtual"]
Verify = bool | str | os.PathLike[str] | ssl.SSLContext

MIN_PART_SIZE = 5 << 20
MAX_PART_SIZE = 5 << 30
MAX_PARTS = 10_000
DEFAULT_PART_SIZE = 8 << 20

_RANGES = {
    "rdma_threshold": (0, None),
    "part_size": (MIN_PART_SIZE, MAX_PART_SIZE),
    "max_concurrency": (1, None),
    "max_attempts": (1, None),
}
_OPTIONAL = ("part_size", "max_attempts")


@runtime_checkable
class BotoCredentials(Protocol):
    """What `boto3.Session().get_credentials()` returns."""

    def get_frozen_credentials(self) -> object: ...


@dataclass(frozen=True, slots=True, kw_only=True)
class Options:
    endpoint_url: str | Sequence[str] | None
    region: str | None
    profile: str | None
    credentials: Credentials | BotoCredentials | None
    anonymous: bool
    addressing_style: AddressingStyle | None
    verify: Verify | None
    rdma: RdmaMode
    rdma_settings: RdmaSettings | None
    require_rdma: bool
    rdma_threshold: int
    part_size: int | None
    max_concurrency: int
    memory_limit: int
    checksum: ChecksumName | Literal["auto"] | None  # A running client's is never "auto".
    checksum_metadata: bool
    max_attempts: int | None
    retry_timeout: float
    hedge: bool
    connect_timeout: float | None
    read_timeout: float | None
    transport: httpx.AsyncBaseTransport | None

    @property
    def base_part_size(self) -> int:
        """The size of a range or a part where nothing speaks for another."""
        return self.part_size or DEFAULT_PART_SIZE

    @property
    def endpoint_urls(self) -> tuple[str, ...]:
        """Empty if the environment is to name the endpoint."""
        given = self.endpoint_url
        return (given,) if isinstance(given, str) else tuple(given or ())

    def __post_init__(self) -> None:
        if not isinstance(self.endpoint_url, str | None):
            object.__setattr__(self, "endpoint_url", _check_urls(self.endpoint_url))
        for url in self.endpoint_urls:
            check_text("endpoint_url", url)
        for name in ("region", "profile"):
            if getattr(self, name) is not None:
                check_text(name, getattr(self, name))
        check_choice("addressing_style", self.addressing_style, (*get_args(AddressingStyle), None))
        check_choice("rdma", self.rdma, get_args(RdmaMode))
        check_choice("checksum", self.checksum, (*get_args(ChecksumName), "auto", None))
        for name, (least, most) in _RANGES.items():
            if getattr(self, name) is None and name in _OPTIONAL:
                continue
            # Kept as an int: NumPy's integers would overflow, and find their way into results.
            object.__setattr__(self, name, check_integer(name, getattr(self, name), least, most))
        name = "memory_limit, which must hold a part,"
        limit = check_integer(name, self.memory_limit, self.base_part_size)
        object.__setattr__(self, "memory_limit", limit)
        _check_seconds("connect_timeout", self.connect_timeout)
        _check_seconds("read_timeout", self.read_timeout)
        if not (isinstance(self.retry_timeout, int | float) and self.retry_timeout >= 0):
            raise InvalidArgumentError(
                f"retry_timeout must be seconds, 0 or more, not {self.retry_timeout!r}"
            )
        if not isinstance(self.credentials, Credentials | BotoCredentials | None):
            raise InvalidTypeError(
                "credentials must be s3rdma.Credentials(access_key, secret_key), or botocore's"
            )
        if not isinstance(self.rdma_settings, RdmaSettings | None):
            raise InvalidTypeError("rdma_settings must be an s3rdma.RdmaSettings")
        if not isinstance(self.transport, httpx.AsyncBaseTransport | None):
            raise InvalidTypeError("transport must be an httpx.AsyncBaseTransport")
        if not isinstance(self.verify, bool | str | os.PathLike | ssl.SSLContext | None):
            raise InvalidTypeError("verify must be a bool, a CA bundle's path or an SSLContext")
        if self.anonymous and self.credentials is not None:
            raise InvalidArgumentError("pass credentials or anonymous=True, not both")
        if self.checksum_metadata and self.checksum is None:
            raise InvalidArgumentError("checksum_metadata=True cannot hold with checksum=None")
        if self.require_rdma and self.rdma == "off":
            raise InvalidArgumentError("require_rdma=True cannot hold with rdma='off'; drop one")


def _check_urls(urls: object) -> tuple[str, ...]:
    if isinstance(urls, bytes | bytearray) or not isinstance(urls, Sequence):
        raise InvalidTypeError(
            f"endpoint_url must be a str, or a list of them, not {type(urls).__name__}"
        )
    if not urls:  # It must not come to mean Amazon.
        raise InvalidArgumentError("endpoint_url is an empty list; name at least one node")
    return tuple(urls)


def _check_seconds(name: str, value: object) -> None:
    if value is not None and not (isinstance(value, int | float) and 0 < value < float("inf")):
        raise InvalidArgumentError(f"{name} must be seconds above 0, or None, not {value!r}")
