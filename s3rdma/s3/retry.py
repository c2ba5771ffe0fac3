"""Which failures are worth another attempt, and when."""

import random

from s3rdma.errors import S3RdmaError, TransportError
from s3rdma.http.base import StaleConnectionError
from s3rdma.s3.headers import parse_count
from s3rdma.s3.responses import is_untrusted

_FIRST_DELAY_SECONDS = 0.1
_MAX_DELAY_SECONDS = 20.0
_TRANSIENT_STATUSES = frozenset({408, 429, 500, 502, 503, 504})
_TRANSIENT_CODES = frozenset(
    {
        "BadDigest",
        "ConditionalRequestConflict",
        "IncompleteBody",
        "InternalError",
        "OperationAborted",
        "RequestTimeout",
        "SlowDown",
    }
)
# These send their status before they do their work, so a failure comes as a 200.
_FAIL_LATE = frozenset({"CompleteMultipartUpload", "CopyObject", "UploadPartCopy"})


def is_transient(error: S3RdmaError) -> bool:
    if isinstance(error, TransportError):
        return not is_untrusted(error.__cause__)
    return (
        error.status in _TRANSIENT_STATUSES
        or error.code in _TRANSIENT_CODES
        or (error.status == 200 and error.operation in _FAIL_LATE)
    )


def is_stale(error: S3RdmaError) -> bool:
    return isinstance(error.__cause__, StaleConnectionError)


def may_have_taken_effect(error: S3RdmaError) -> bool:
    status = error.status or 0
    return (status < 300 or status >= 500) and status != 501 and error.code != "SlowDown"


def delay_after(error: S3RdmaError, failures: int) -> float:
    """Exponential backoff with jitter, and no less than the server's Retry-After."""
    ceiling = _FIRST_DELAY_SECONDS * 2.0 ** min(failures - 1, 16)
    asked = parse_count(error.headers.get("retry-after")) or 0
    return min(max(random.uniform(ceiling / 2, ceiling), asked), _MAX_DELAY_SECONDS)
