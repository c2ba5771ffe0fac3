"""An asyncio S3 client that moves bytes by RDMA, and falls back to HTTP unaided."""

from s3rdma._rdma_settings import RdmaSettings
from s3rdma.client import Client
from s3rdma.errors import (
    AlreadyExistsError,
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
    ObjectInfo,
    Stats,
    TransferResult,
    UploadedPart,
)
from s3rdma.transfer.stream import ObjectStream
from s3rdma_signing import Credentials

__all__ = [
    "AlreadyExistsError",
    "BucketInfo",
    "Client",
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
    "TransferResult",
    "TransportError",
    "UploadedPart",
]
