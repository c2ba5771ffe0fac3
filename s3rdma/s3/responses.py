"""Replies that are read whole, and the one place where failures become our errors."""

import ssl
from contextlib import suppress
from dataclasses import dataclass
from typing import Protocol
from xml.etree.ElementTree import Element

import httpx

from s3rdma import errors
from s3rdma.http.base import Origin, Reply
from s3rdma.s3 import xml
from s3rdma.s3.headers import parse_count
from s3rdma.s3.request import Request

MAX_ERROR_BYTES = 64 << 10
MAX_DOCUMENT_BYTES = 16 << 20

_BY_CODE: dict[str | None, type[errors.S3RdmaError]] = {
    "BadDigest": errors.IntegrityError,
    "XAmzContentChecksumMismatch": errors.IntegrityError,
    "BucketAlreadyExists": errors.AlreadyExistsError,
    "BucketAlreadyOwnedByYou": errors.AlreadyExistsError,
    "ExpiredToken": errors.PermissionDeniedError,
    "InvalidToken": errors.PermissionDeniedError,
}
# What an error that came in a 200 would have had for a status.
_LATE_STATUSES = {
    "AccessDenied": 403,
    "NoSuchKey": 404,
    "NoSuchUpload": 404,
    "PreconditionFailed": 412,
}
_BY_STATUS: dict[int, type[errors.S3RdmaError]] = {
    304: errors.NotModifiedError,
    401: errors.PermissionDeniedError,
    403: errors.PermissionDeniedError,
    404: errors.NotFoundError,
    412: errors.PreconditionError,
    416: errors.InvalidRangeError,
}


@dataclass(frozen=True, slots=True)
class Response:
    status: int
    headers: dict[str, str]
    document: Element


class Sender(Protocol):
    """All that an operation needs of a session."""

    async def call(self, request: Request, root: str | None = None) -> Response:
        """Send a request whose reply is small: headers alone, or the XML document `root`."""


def error_class(status: int) -> type[errors.S3RdmaError]:
    return _BY_STATUS.get(status, errors.ResponseError)


async def read_response(request: Request, reply: Reply, root: str | None = None) -> Response:
    """Read a 2xx reply. With `root`, its body must be that document: S3 also fails with 200."""
    body = await read_body(reply, MAX_DOCUMENT_BYTES if root else MAX_ERROR_BYTES)
    return parse_response(request, reply, body, root)


def parse_response(request: Request, reply: Reply, body: bytes, root: str | None) -> Response:
    if root is None:
        # Nothing was expected, so a page or an error is no acknowledgement.
        if b"<Error" in body or b"<html" in body.lower():
            raise _refusal(request, reply, body)
        return Response(reply.status, reply.headers, Element("none"))
    try:
        if len(body) > MAX_DOCUMENT_BYTES:
            raise ValueError(f"over {MAX_DOCUMENT_BYTES >> 20} MiB")
        document = xml.parse(body)
    except ValueError as error:
        message = f"expected {root}, but the reply is {error if body.strip() else 'empty'}"
        raise request.error(errors.ResponseError, message, reply.status, reply.headers) from None
    if document.tag not in (root, root.removesuffix("Result")):  # rclone leaves the suffix off.
        raise _refusal(request, reply, body)
    return Response(reply.status, reply.headers, document)


async def read_body(reply: Reply, limit: int) -> bytes:
    """The body, or enough of it to show that it is over `limit`."""
    if reply.is_drained:
        return b""
    body = bytearray()
    announced = parse_count(reply.headers.get("content-length"))
    piece = memoryview(bytearray(min(announced or 16 << 10, limit + 1, 1 << 20)))
    while len(body) <= limit and (count := await reply.readinto(piece)):
        body += piece[:count]
    return bytes(body)


async def read_refusal(
    request: Request, reply: Reply, session_token: str | None = None
) -> errors.S3RdmaError:
    body = b""
    with suppress(httpx.TransportError):  # The status says enough.
        body = await read_body(reply, MAX_ERROR_BYTES)
    if session_token:
        body = body.replace(session_token.encode(), b"(hidden)")
    # This is all that Amazon says to a HEAD whose token has expired.
    may_have_expired = session_token and reply.status == 400 and not body
    hint = "; the session token may have expired" if may_have_expired else ""
    return _refusal(request, reply, body, hint)


def _refusal(request: Request, reply: Reply, body: bytes, hint: str = "") -> errors.S3RdmaError:
    try:
        document = xml.parse(body)
    except ValueError:
        document = Element("none")
    headers = dict(reply.headers)
    for header, tag in (("x-amz-request-id", "RequestId"), ("x-amz-bucket-region", "Region")):
        if value := document.findtext(tag):
            headers.setdefault(header, value[:200])
    code = document.findtext("Code", "")[:100] or None
    message = document.findtext("Message") or httpx.codes.get_reason_phrase(reply.status)
    if code is None and body.strip():
        message = f"{message or 'refused'}; the reply is not S3's: check the endpoint and any proxy"
    for name, value in request.headers.items():
        if value and name.endswith(("-token", "-customer-key")):
            message = message.replace(value, "(hidden)")
            headers.pop(name, None)

    status = _LATE_STATUSES.get(code or "", 200) if reply.status == 200 else reply.status
    kind = _BY_CODE.get(code) or error_class(status)
    if code == "InvalidWriteOffset" and request.in_doubt:
        kind = errors.OutcomeUnknownError
        message = "a reply was lost, and then the offset was wrong, perhaps from this very append"
    if kind is errors.PreconditionError and request.method != "GET":
        if request.in_doubt:
            kind = errors.OutcomeUnknownError
            message = "a reply was lost, and then the condition failed, perhaps on this very write"
        elif request.headers.get("if-none-match") == "*":
            kind, message = errors.AlreadyExistsError, "the object already exists"
    return request.error(kind, (message[:500] or "refused") + hint, status, headers, code)


def translate(request: Request, origin: Origin, error: httpx.TransportError) -> errors.S3RdmaError:
    cause = str(error) or type(error).__name__
    kind: type[errors.S3RdmaError] = errors.TransportError
    if isinstance(error, httpx.TimeoutException):
        kind = errors.RequestTimeoutError
    where = f"{origin} ({origin.address[0]})" if origin.address else str(origin)
    if was_never_sent(error):
        remedy = "check endpoint_url, and that the server is running"
        if is_untrusted(error):
            remedy = "pass its CA's certificate as verify=, or in AWS_CA_BUNDLE"
        message = f"cannot connect to {where}: {cause}; {remedy}"
    else:
        message = f"no complete reply from {where}: {cause}"
    if request.in_doubt:
        message += "; whether the write took effect is unknown"
    translated = request.error(kind, message)
    translated.__cause__ = error
    return translated


def was_never_sent(error: BaseException | None) -> bool:
    return isinstance(error, httpx.ConnectError | httpx.ConnectTimeout | httpx.ProxyError)


def is_untrusted(error: BaseException | None) -> bool:
    while error is not None and not isinstance(error, ssl.SSLCertVerificationError):
        error = error.__cause__ or error.__context__
    return error is not None
