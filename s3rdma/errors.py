"""Everything that s3rdma raises.

S3RdmaError
├── InvalidArgumentError (also ValueError)    refused before anything was stored
│   ├── ClosedError                           the client, file or stream is closed
│   └── InvalidRangeError                     the offset is past the object's end
├── InvalidTypeError (also TypeError)
├── ConfigurationError                        endpoint, profile, CA bundle or credentials
├── TransportError (also ConnectionError)     no complete reply, after retries
│   └── RequestTimeoutError (also TimeoutError)
├── ResponseError                             the server said no, or made no sense
│   ├── NotFoundError (also FileNotFoundError)
│   ├── PermissionDeniedError (also PermissionError)
│   ├── NotModifiedError
│   └── PreconditionError
│       └── AlreadyExistsError (also FileExistsError)
├── IntegrityError                            the bytes are not the right ones
├── OutcomeUnknownError                       a write may or may not have taken effect
└── RdmaUnavailableError

Errors of the local file system, and those that the caller's own source or callback raises, pass
through unchanged.
"""

from collections.abc import Mapping
from typing import Any


class S3RdmaError(Exception):
    """The root of the tree. A field is None where it does not apply.

    `headers` are those of the server's reply, if there was one, with lower-case names.
    """

    def __init__(
        self,
        message: str,
        *,
        operation: str | None = None,
        bucket: str | None = None,
        key: str | None = None,
        status: int | None = None,
        code: str | None = None,
        request_id: str | None = None,
        headers: Mapping[str, str] | None = None,
    ) -> None:
        super().__init__(message)
        self.message = message
        self.operation = operation
        self.bucket = bucket
        self.key = key
        self.status = status
        self.code = code
        self.request_id = request_id
        self.headers = headers or {}

    def __str__(self) -> str:
        url = self.bucket and f"s3://{self.bucket}/{self.key or ''}"
        subject = _join(" ", self.operation, url)
        details = _join(
            ", ",
            self.status and f"HTTP {self.status}",
            self.code,
            self.request_id and f"request id {self.request_id}",
        )
        text = _join(" ", subject and f"{subject}:", self.message, details and f"({details})")
        # Keys and servers' messages may hold escape codes, which must not reach a terminal.
        return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.message,), self.__dict__


def _join(separator: str, *parts: object) -> str:
    return separator.join(str(part) for part in parts if part)


class InvalidArgumentError(S3RdmaError, ValueError):
    """An argument has a value that cannot work."""


class ClosedError(InvalidArgumentError):
    """The client, file or stream is closed, or was closed during the call."""


class InvalidRangeError(InvalidArgumentError):
    """A read starts past the end of the object."""


class InvalidTypeError(S3RdmaError, TypeError):
    """An argument has the wrong type."""


class ConfigurationError(S3RdmaError):
    """The endpoint, profile, CA bundle or credentials are missing or unusable."""


class TransportError(S3RdmaError, ConnectionError):
    """The server could not be reached, or its reply broke off."""


class RequestTimeoutError(TransportError, TimeoutError):
    """Connecting took too long, or a transfer stalled."""


class ResponseError(S3RdmaError):
    """The server answered with an error, or with something that is not S3."""


class NotFoundError(ResponseError, FileNotFoundError):
    """There is no such bucket, object, version or upload."""


class PermissionDeniedError(ResponseError, PermissionError):
    """The credentials are wrong, or do not allow the operation."""


class NotModifiedError(ResponseError):
    """A read's `if_none_match` matched."""


class PreconditionError(ResponseError):
    """A condition did not hold, or the object changed while it was being read."""


class AlreadyExistsError(PreconditionError, FileExistsError):
    """A create-only write found an object, or a bucket's name is taken."""


class IntegrityError(S3RdmaError):
    """A checksum, size or range shows that the bytes are not the right ones."""


class OutcomeUnknownError(S3RdmaError):
    """A write's reply was lost, and the retry cannot tell whether it took effect."""


class RdmaUnavailableError(S3RdmaError):
    """RDMA was asked for outright and cannot be used."""
