"""RDMA for existing boto3, aiobotocore and aioboto3 code. docs/boto.md is the manual."""

import threading
from typing import Any, TypeVar

from botocore.client import BaseClient

from s3rdma.boto.accelerator import Accelerator
from s3rdma.boto.state import Settings
from s3rdma.config.options import RdmaMode
from s3rdma.config.rdma import RdmaSettings
from s3rdma.errors import InvalidArgumentError, InvalidTypeError
from s3rdma.models import Stats

__all__ = ["accelerate", "stats"]

_T = TypeVar("_T")
_ATTRIBUTE = "_s3rdma_accelerator"
_attaching = threading.Lock()


def accelerate(
    client: _T,
    *,
    rdma: RdmaMode = "auto",
    rdma_settings: RdmaSettings | None = None,
    require_rdma: bool = False,
    rdma_threshold: int = 1 << 20,
    memory_limit: int = 512 << 20,
) -> _T:
    """Make an S3 client or resource negotiate RDMA, and return it.

    `get_object`, `put_object`, `upload_part` and the managed transfers built on them take the
    same arguments and give the same results. The options are those of `s3rdma.Client`. A second
    call, with the same options or with none, does nothing.
    """
    settings = Settings(rdma, rdma_settings, require_rdma, rdma_threshold, memory_limit)
    target = _client_of(client)
    with _attaching:
        attached = vars(target).get(_ATTRIBUTE)
        if attached is None:
            setattr(target, _ATTRIBUTE, Accelerator(target, settings))
        elif settings not in (attached.settings, Settings()):
            raise InvalidArgumentError(
                "the client is already accelerated with other options; make another client"
            )
    return client


def stats(client: object) -> Stats:
    """The totals of an accelerated client or resource in this process, as a snapshot."""
    attached: Accelerator | None = vars(_client_of(client)).get(_ATTRIBUTE)
    if attached is None:
        raise InvalidArgumentError("the client is not accelerated; call accelerate(client) first")
    return attached.stats()


def _client_of(given: Any) -> Any:
    client = getattr(getattr(given, "meta", None), "client", given)
    if not isinstance(client, BaseClient):
        unopened = hasattr(given, "__aenter__") and not hasattr(given, "stats")
        remedy = "; pass what `async with` gives" if unopened else ""
        raise InvalidTypeError(
            f"expected a boto S3 client or resource, not {type(given).__name__}{remedy}"
        )
    service = client.meta.service_model.service_name
    if service != "s3":
        raise InvalidArgumentError(f"expected a client for s3, not for {service}")
    return client
