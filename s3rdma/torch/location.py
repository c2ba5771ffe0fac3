"""Where a checkpoint is, and the client that reaches it."""

import os
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any, Self, TypeVar

import torch

from s3rdma._util.validation import check_bucket, check_key, check_text
from s3rdma.client import lifetime_of
from s3rdma.errors import InvalidArgumentError, InvalidTypeError, S3RdmaError
from s3rdma.sync.client import SyncClient, async_client_of, portal_of
from s3rdma.transfer.context import TransferContext

T = TypeVar("T")

METADATA_FILE = ".metadata"


@dataclass(frozen=True, slots=True)
class Location:
    bucket: str
    prefix: str  # Empty, or with a slash at its end.

    @classmethod
    def parse(cls, url: str | os.PathLike[str]) -> Self:
        """What follows the bucket is a name: nothing in it is decoded, or taken for a pattern."""
        check_text("url", url)
        scheme, _, path = str(url).partition("://")
        if scheme not in ("s3", "s3rdma"):
            raise InvalidArgumentError(f"expected a URL such as s3://bucket/step-100, not {url!r}")
        bucket, _, name = path.partition("/")
        check_bucket(bucket)
        location = cls(bucket, f"{name.rstrip('/')}/" if name.rstrip("/") else "")
        check_key(location.key(METADATA_FILE))
        return location

    def key(self, name: str) -> str:
        return self.prefix + name

    def __str__(self) -> str:
        return f"s3://{self.bucket}/{self.prefix}".removesuffix("/")


class Storage:
    """What the reader and the writer share."""

    def __init__(self, url: str, *, client: SyncClient | None = None, **options: Any) -> None:
        if not isinstance(client, SyncClient | None):
            raise InvalidTypeError(f"client must be a SyncClient, not {type(client).__name__}")
        if client is not None and options:
            raise InvalidArgumentError(
                f"pass a client, or options such as {min(options)}, not both"
            )
        self._location = Location.parse(url)
        self.client = client or SyncClient(**options)

    @property
    def checkpoint_id(self) -> str:
        return str(self._location)

    @classmethod
    def validate_checkpoint_id(cls, checkpoint_id: str | os.PathLike[str]) -> bool:
        try:
            Location.parse(checkpoint_id)
        except S3RdmaError:
            return False
        return True

    def reset(self, checkpoint_id: str | os.PathLike[str] | None = None) -> None:
        if checkpoint_id:
            self._location = Location.parse(checkpoint_id)

    def _run(self, work: Callable[..., Awaitable[T]], *args: object) -> T:
        """Wait for `work(context, *args)` on the client's loop."""
        lifetime = lifetime_of(async_client_of(self.client))

        async def run() -> T:
            context: TransferContext = await lifetime.running()
            return await work(context, *args)

        return portal_of(self.client).run(run)


def moves_in_place(tensor: torch.Tensor) -> bool:
    """Whether its memory holds its values in C order, where a transfer can reach them."""
    return (
        type(tensor) is torch.Tensor
        and tensor.layout is torch.strided
        and tensor.is_contiguous()
        and not (tensor.is_conj() or tensor.is_neg() or tensor.is_quantized)
        and (tensor.is_cpu or (tensor.is_cuda and _has_cuda_extra()))
    )


def overrides(planner: object, stock: type, *hooks: str) -> bool:
    """A planner with hooks of its own may make each tensor anew, or hand out one memory again."""
    return any(getattr(type(planner), hook, None) is not getattr(stock, hook) for hook in hooks)


def finished(value: object) -> torch.futures.Future:
    future = torch.futures.Future()
    future.set_result(value)
    return future


def _has_cuda_extra() -> bool:
    return not torch.version.hip and bool(find_spec("cuda") and find_spec("cuda.bindings"))
