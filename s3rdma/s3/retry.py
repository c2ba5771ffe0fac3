"""Which failures are worth another attempt, and when."""

import random
import time

from s3rdma.errors import RequestTimeoutError, S3RdmaError, TransportError
from s3rdma.http.base import StaleConnectionError
from s3rdma.s3.headers import parse_count
from s3rdma.s3.request import Request
from s3rdma.s3.responses import is_untrusted, was_never_sent

DEFAULT_ATTEMPTS = 5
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
        "RequestTimeoutException",
    }
)
# Those of botocore's standard mode.
_THROTTLING_CODES = frozenset(
    {
        "BandwidthLimitExceeded",
        "EC2ThrottledException",
        "LimitExceededException",
        "PriorRequestNotComplete",
        "ProvisionedThroughputExceededException",
        "RequestLimitExceeded",
        "RequestThrottled",
        "RequestThrottledException",
        "SlowDown",
        "ThrottledException",
        "Throttling",
        "ThrottlingException",
        "TooManyRequestsException",
        "TransactionInProgressException",
    }
)
# These send their status before they do their work, so a failure comes as a 200.
_FAIL_LATE = frozenset({"CompleteMultipartUpload", "CopyObject", "UploadPartCopy"})


class RetryPolicy:
    """A number of attempts is obeyed exactly. With none there are five, and more for `timeout`
    seconds while the store throttles, or is down after it has answered."""

    def __init__(self, max_attempts: int | None, timeout: float) -> None:
        self._max_attempts = max_attempts
        self._timeout = timeout
        self._has_answered = False
        self._down_since: float | None = None

    def note_answer(self) -> None:
        self._has_answered, self._down_since = True, None

    def count_failure(self, request: Request) -> None:
        if not request.failures:
            request.failing_since = time.monotonic()
        request.failures += 1

    def is_used_up(self, request: Request) -> bool:
        """Whether the caller's own limit forbids another attempt, even on another node."""
        return self._max_attempts is not None and request.failures >= self._max_attempts

    def delay(self, request: Request, error: S3RdmaError, *, patient: bool = True) -> float | None:
        """Seconds until the next attempt, or None if there is to be none."""
        if not is_transient(error) or self.is_used_up(request):
            return None
        if self._max_attempts is not None:
            return delay_after(error, request.failures)
        now, since = time.monotonic(), request.failing_since
        if not is_outage(error):
            patient = patient and is_throttling(error)
        elif self._has_answered:
            self._down_since = self._down_since or now
            if request.urgent:  # The clean-up after an outage does not wait it out a second time.
                since = min(since, self._down_since)
        elif isinstance(error, RequestTimeoutError) and was_never_sent(error.__cause__):
            return None  # Most likely a wrong address, and TCP has tried several times already.
        else:
            patient = False
        # The delay stops growing, so that a server that is back is soon found.
        delay = delay_after(error, min(request.failures, DEFAULT_ATTEMPTS))
        if request.failures < DEFAULT_ATTEMPTS or (patient and now < since + self._timeout):
            return delay
        return None


def is_transient(error: S3RdmaError) -> bool:
    if isinstance(error, TransportError):
        return not is_untrusted(error.__cause__)
    if (error.code, error.operation) == ("ConditionalRequestConflict", "CompleteMultipartUpload"):
        return False  # Amazon wants the whole upload begun again.
    return (
        error.status in _TRANSIENT_STATUSES
        or error.code in _TRANSIENT_CODES
        or error.code in _THROTTLING_CODES
        or (error.status == 200 and error.operation in _FAIL_LATE)
    )


def is_throttling(error: S3RdmaError) -> bool:
    if error.status == 503 and error.code is None:
        # A HEAD's SlowDown has no body, and so no code. A proxy's 503 is a web page.
        return "html" not in error.headers.get("content-type", "")
    return error.status == 429 or error.code in _THROTTLING_CODES


def is_outage(error: S3RdmaError) -> bool:
    """The server cannot be reached, or a gateway in front of it says so."""
    if isinstance(error, TransportError):
        return True
    return error.status in (502, 503, 504) and not is_throttling(error)


def is_unreachable(error: S3RdmaError) -> bool:
    """Unlike one lost reply, this suggests that the server is restarting."""
    is_gateways = is_outage(error) and error.status is not None and error.code is None
    return is_gateways or was_never_sent(error.__cause__)


def blames_node(error: S3RdmaError) -> bool:
    """Whether another node might do better."""
    if isinstance(error, TransportError):
        return True
    return error.status in (500, 502, 503, 504) and error.code not in _THROTTLING_CODES


def is_stale(error: S3RdmaError) -> bool:
    return isinstance(error.__cause__, StaleConnectionError)


def may_have_taken_effect(error: S3RdmaError) -> bool:
    status = error.status or 0
    is_failure = (status < 300 or status >= 500) and status != 501
    return is_failure and error.code not in _THROTTLING_CODES


def delay_after(error: S3RdmaError, failures: int) -> float:
    """Exponential backoff with jitter, and no less than the server's Retry-After."""
    ceiling = _FIRST_DELAY_SECONDS * 2.0 ** min(failures - 1, 16)
    asked = parse_count(error.headers.get("retry-after")) or 0
    return min(max(random.uniform(ceiling / 2, ceiling), asked), _MAX_DELAY_SECONDS)
