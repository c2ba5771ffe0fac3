"""An asyncio S3 client that moves bytes by RDMA, and falls back to HTTP unaided."""

from importlib import import_module
from typing import TYPE_CHECKING

from s3rdma.config.rdma import RdmaSettings
from s3rdma.errors import (
    AlreadyExistsError,
    ClosedError,
    ConfigurationError,
    IntegrityError,
    InvalidArgumentError,
    InvalidRangeError,
    InvalidTypeError,
    NotFoundError,
    NotModifiedError,
    OutcomeUnknownError,
    PermissionDeniedError,
    PreconditionError,
    RdmaUnavailableError,
    RequestTimeoutError,
    ResponseError,
    S3RdmaError,
    TransportError,
)
from s3rdma.models import (
    BucketInfo,
    Fallback,
    ListedPart,
    ListEntry,
    MultipartUpload,
    NodeStats,
    ObjectInfo,
    Stats,
    TransferResult,
    UploadedPart,
)
from s3rdma_signing import Credentials

__all__ = [
    "AlreadyExistsError",
    "BucketInfo",
    "Client",
    "ClosedError",
    "ConfigurationError",
    "Credentials",
    "Fallback",
    "IntegrityError",
    "InvalidArgumentError",
    "InvalidRangeError",
    "InvalidTypeError",
    "ListEntry",
    "ListedPart",
    "MultipartUpload",
    "NodeStats",
    "NotFoundError",
    "NotModifiedError",
    "ObjectInfo",
    "ObjectStream",
    "OutcomeUnknownError",
    "PermissionDeniedError",
    "PreconditionError",
    "RdmaSettings",
    "RdmaUnavailableError",
    "RequestTimeoutError",
    "ResponseError",
    "S3RdmaError",
    "Stats",
    "SyncClient",
    "SyncObjectStream",
    "TransferResult",
    "TransportError",
    "UploadedPart",
]

# Loaded on first use, so that the command line answers --help without importing httpx.
_LAZY_NAMES = {
    "Client": "client",
    "ObjectStream": "transfer.download.stream",
    "SyncClient": "sync",
    "SyncObjectStream": "sync",
}
_LAZY_MODULES = ("adios", "boto", "files")
# Left out of dir(), since whoever walks that would import what may not be installed.
_OPTIONAL_MODULES = ("namespace", "safetensors", "torch")

if TYPE_CHECKING:
    __version__: str

    from s3rdma import adios as adios
    from s3rdma import boto as boto
    from s3rdma import files as files
    from s3rdma import namespace as namespace
    from s3rdma import safetensors as safetensors
    from s3rdma import torch as torch
    from s3rdma.client import Client
    from s3rdma.sync import SyncClient, SyncObjectStream
    from s3rdma.transfer.download.stream import ObjectStream
else:

    def __getattr__(name: str) -> object:
        if name == "__version__":
            return import_module("importlib.metadata").version("s3rdma")
        if name in _LAZY_MODULES or name in _OPTIONAL_MODULES:
            return import_module(f"s3rdma.{name}")
        if name in _LAZY_NAMES:
            return getattr(import_module(f"s3rdma.{_LAZY_NAMES[name]}"), name)
        raise AttributeError(f"module 's3rdma' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, *_LAZY_MODULES, "__version__"]
