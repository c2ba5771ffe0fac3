"""The values that the client returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime
from enum import StrEnum
from typing import Self


class Fallback(StrEnum):
    """Why a request that was large enough for RDMA carried its bytes over HTTP."""

    explanation: str

    def __new__(cls, value: str, explanation: str) -> Self:
        member = str.__new__(cls, value)
        member._value_ = value
        member.explanation = explanation
        return member

    def __repr__(self) -> str:
        return repr(self.value)

    NO_PROVIDER = "no_provider", "this host has no usable RDMA device"
    MEMLOCK = "memlock", "RLIMIT_MEMLOCK is too low to register the buffer; raise `ulimit -l`"
    REGISTRATION = "registration", "the buffer could not be registered with the device"
    DIRECTORY_KEY = "directory_key", "some servers store nothing by RDMA under a key ending in /"
    HTTP_ONLY = "http_only", "the call has an argument or a body that only HTTP can carry"
    MEMORY_LIMIT = "memory_limit", "the buffer would not fit within memory_limit"
    TOO_LARGE = "too_large", "the server takes no RDMA transfer this large; leave part_size out"
    UNPROVEN = "unproven", "the bucket has not shown that it does RDMA"
    PAUSED = "paused", "proposals are paused after repeated declines"
    DECLINED = "declined", "the server declined RDMA"
    UNAWARE = "unaware", "the server ignored the token"
    REJECTED = "rejected", "the server rejected the request that carried the token"
    SERVER_ERROR = "server_error", "the server failed on the request that carried the token"
    NO_REPLY = "no_reply", "the request that carried the token got no reply"
    INCOMPLETE = "incomplete", "the server did not move exactly the bytes asked for"


@dataclass(frozen=True, slots=True, kw_only=True)
class Paths:
    """The fields that say which way bytes went. Results and totals extend it.

    `gpu_path` is None for host memory. For a GPU's it is "dma-buf" or "peermem" if the NIC reached
    that memory itself, "staged" if bytes passed through the host's, or several joined by "+".
    """

    provider: str | None = None
    rdma_bytes: int = 0
    http_bytes: int = 0
    fallbacks: Mapping[Fallback, int] = field(default_factory=dict)
    gpu_path: str | None = None

    @property
    def path(self) -> str:
        """The way the bytes went: "http", a provider's name, or both, as in "dc+http"."""
        if not self.rdma_bytes:
            return "http"
        return f"{self.provider}+http" if self.http_bytes else str(self.provider)

    def describe_path(self) -> str:
        """One line for people: the bytes on each path, and the reasons for any fallback."""
        ways = []
        if self.rdma_bytes:
            way = "shm (shared memory)" if self.provider == "shm" else f"RDMA ({self.provider})"
            ways.append(f"{self.rdma_bytes:,} bytes by {way}")
        if self.http_bytes or not ways:
            ways.append(f"{self.http_bytes:,} bytes by HTTP")
        if self.gpu_path:
            ways.append(f"GPU memory: {self.gpu_path}")
        reasons = "; ".join(reason.explanation for reason in self.fallbacks)
        return ", ".join(ways) + (f" ({reasons})" if reasons else "")


@dataclass(frozen=True, slots=True, kw_only=True)
class TransferResult(Paths):
    """What one call moved, and how.

    `rdma_bytes` went out of band through `provider`, which is None if none did. With
    `http_bytes` they add up to `size`. `fallbacks` counts requests by reason.

    `verified` says that a checksum which covers all these bytes was checked: by the client on a
    read, and by the server on a write.
    """

    size: int
    etag: str | None = None
    version_id: str | None = None
    verified: bool = False


@dataclass(frozen=True, slots=True, kw_only=True)
class NodeStats:
    """One node's share of a client's work.

    `failures` counts the requests and connections that it failed. `is_up` is False from a failure
    until it next answers.
    """

    requests: int = 0
    failures: int = 0
    rdma_bytes: int = 0
    http_bytes: int = 0
    is_up: bool = True


@dataclass(frozen=True, slots=True, kw_only=True)
class Stats(Paths):
    """A client's totals so far. `provider` is the one that it started, if any.

    `nodes` is keyed by endpoint URL, followed for a host name by the address in brackets.
    """

    requests: int = 0
    retries: int = 0
    nodes: Mapping[str, NodeStats] = field(default_factory=dict, compare=False)


@dataclass(frozen=True, slots=True, kw_only=True)
class UploadedPart(TransferResult):
    """A part that this client sent; `complete_multipart_upload` takes these.

    `proposed` says that a token was sent for it, so that its size is checked before Complete.
    """

    number: int
    checksum: str | None = None
    proposed: bool = field(default=False, compare=False)


@dataclass(frozen=True, slots=True, kw_only=True)
class ListedPart:
    """A part as the server lists it. `size` is None if the server gives no number."""

    number: int
    size: int | None
    etag: str | None
    checksum: str | None = None


@dataclass(frozen=True, slots=True, kw_only=True)
class MultipartUpload:
    """An upload in progress. `checksum` names the algorithm that its parts carry.

    `checksum_type` is "FULL_OBJECT" or "COMPOSITE", if the server has said which.
    `completion_headers` were given at its creation, but S3 heeds them only on completion.
    """

    bucket: str
    key: str
    upload_id: str
    checksum: str | None = None
    initiated: datetime | None = None
    checksum_type: str | None = field(default=None, compare=False)
    completion_headers: dict[str, str] = field(default_factory=dict, compare=False, repr=False)


@dataclass(frozen=True, slots=True, kw_only=True)
class ObjectInfo:
    """An object's attributes. `headers` is the whole reply, with lower-case names."""

    key: str
    size: int
    etag: str | None
    last_modified: datetime | None
    version_id: str | None
    content_type: str | None
    content_encoding: str | None
    metadata: Mapping[str, str]
    headers: Mapping[str, str] = field(repr=False)


@dataclass(frozen=True, slots=True, kw_only=True)
class ListEntry:
    """An object in a listing or, if `is_prefix`, a group of keys cut at the delimiter."""

    key: str
    size: int = 0
    etag: str | None = None
    last_modified: datetime | None = None
    is_prefix: bool = False
    storage_class: str | None = field(default=None, compare=False)


@dataclass(frozen=True, slots=True, kw_only=True)
class BucketInfo:
    """A bucket in a listing."""

    name: str
    created: datetime | None = None
