"""What a refusal may say about how its request was made. Does no I/O."""

import re
import time

from s3rdma.errors import S3RdmaError
from s3rdma.s3.headers import parse_http_date
from s3rdma.s3.request import Request

_NOTICEABLE_SKEW_SECONDS = 60
_MAX_SKEW_SECONDS = 100 * 365 * 86400  # A host with no clock battery starts in 1970.
_CEPH_REQUEST_ID = re.compile(r"tx[0-9a-f]{21}-[0-9a-f]{10}")
_WRONG_REGION_CODES = frozenset(
    {"AuthorizationHeaderMalformed", "IllegalLocationConstraintException", "PermanentRedirect"}
)
_EXPIRED_CODES = frozenset({"ExpiredToken", "TokenRefreshRequired"})
_UNKNOWN_KEY_CODES = frozenset({"InvalidAccessKeyId", "InvalidToken", "SignatureDoesNotMatch"})


def clock_offset(error: S3RdmaError, used: float) -> float | None:
    """How far the server's clock is ahead of ours, if the offset `used` was refused as wrong."""
    if error.code != "RequestTimeTooSkewed" and not _is_bare(error, 403):
        return None
    date = parse_http_date(error.headers.get("date"))
    offset = date.timestamp() - time.time() if date else used
    believable = abs(offset) < _MAX_SKEW_SECONDS
    return offset if believable and abs(offset - used) > _NOTICEABLE_SKEW_SECONDS else None


def has_expired(error: S3RdmaError) -> bool:
    return error.code in _EXPIRED_CODES


def may_blame_credentials(error: S3RdmaError) -> bool:
    return has_expired(error) or error.code in _UNKNOWN_KEY_CODES or _is_bare(error, 400, 403)


def may_lag(request: Request, error: S3RdmaError) -> bool:
    """Whether a node lacks what another has shown: an open upload, or the version being read."""
    if error.code == "NoSuchUpload":
        return True
    is_pinned_read = request.method == "GET" and "if-match" in request.headers
    return is_pinned_read and error.status in (404, 412)


def may_be_elsewhere(request: Request, error: S3RdmaError) -> bool:
    """Whether a refusal that names no region may be for the wrong one."""
    if request.bucket is None or request.operation in ("CreateBucket", "HeadBucket"):
        return False
    return request.method == "HEAD" or error.code in _WRONG_REGION_CODES


def may_want_bare_etag(request: Request, error: S3RdmaError) -> bool:
    """Ceph 16 fails a PUT whose If-Match is in quotes, even when it matches."""
    return (
        error.status == 412
        and request.method == "PUT"
        and request.headers.get("if-match", "").count('"') == 2
        and _CEPH_REQUEST_ID.match(error.request_id or "") is not None
    )


def _is_bare(error: S3RdmaError, *statuses: int) -> bool:
    """A HEAD's refusal has no body, and so no code."""
    return error.status in statuses and error.code is None
