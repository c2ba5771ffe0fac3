"""Checking a request's signature, as a server does."""

import hmac
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime

from ._canonical import (
    ALGORITHM,
    MAX_PRESIGNED_SECONDS,
    TIMESTAMP_FORMAT,
    UNSIGNED_PAYLOAD,
    canonical_request,
    credential_scope,
    derive_key,
    encode_path,
    encode_query,
    signature,
)
from ._signer import Credentials

_MAX_SKEW_SECONDS = 15 * 60
_AUTHORIZATION = re.compile(
    rf"{ALGORITHM} +Credential=([^,]+), *SignedHeaders=([^,]+), *Signature=(\w+)"
)


class SignatureError(Exception):
    """A request is not properly signed. `code` is the S3 error code to answer with."""

    def __init__(self, code: str, message: str) -> None:
        super().__init__(message)
        self.code = code


@dataclass(frozen=True, slots=True)
class Verified:
    """Who signed a request, and for which region. The caller checks the body's hash."""

    access_key: str
    region: str
    payload_hash: str


@dataclass(frozen=True, slots=True)
class _Claim:
    credential: str
    signed_names: list[str]
    signature: str
    timestamp: str
    session_token: str | None
    payload_hash: str
    expires_in: int | None = None


def verify(
    method: str,
    path: str,
    parameters: Sequence[tuple[str, str]],
    headers: Mapping[str, str],
    *,
    lookup: Callable[[str], Credentials | None],
    now: float,
) -> Verified:
    """Check a signed or presigned request, or raise `SignatureError`.

    `path` and `parameters` are decoded. Header names are lower-case, and repeated headers are
    joined by commas. Every `x-amz-*` header must be signed, so an RDMA token cannot be swapped.
    """
    claim = _from_headers(headers) if "authorization" in headers else _from_query(dict(parameters))
    access_key, region = _parse_credential(claim)
    credentials = lookup(access_key)
    if credentials is None:
        raise SignatureError("InvalidAccessKeyId", "the access key is not known")
    if not _same(credentials.session_token or "", claim.session_token or ""):
        raise SignatureError("InvalidToken", "the session token is missing or wrong")
    _check_time(claim, now)
    _check_coverage(claim, headers)

    unsigned = None if claim.expires_in is None else "X-Amz-Signature"
    query = encode_query(pair for pair in parameters if pair[0] != unsigned)
    request = canonical_request(
        method, encode_path(path), query, headers, claim.signed_names, claim.payload_hash
    )
    scope = credential_scope(claim.timestamp, region)
    key = derive_key(credentials.secret_key, scope)
    if not _same(signature(key, claim.timestamp, scope, request), claim.signature):
        raise SignatureError("SignatureDoesNotMatch", "the signature is wrong; check the secret")
    return Verified(access_key, region, claim.payload_hash)


def _same(first: str, second: str) -> bool:
    return hmac.compare_digest(first.encode(), second.encode())


def _from_headers(headers: Mapping[str, str]) -> _Claim:
    match = _AUTHORIZATION.fullmatch(headers["authorization"])
    if match is None:
        raise SignatureError("AuthorizationHeaderMalformed", f"only {ALGORITHM} is supported")
    if "x-amz-content-sha256" not in headers:
        raise SignatureError("InvalidRequest", "the x-amz-content-sha256 header is missing")
    return _Claim(
        credential=match[1],
        signed_names=match[2].split(";"),
        signature=match[3],
        timestamp=headers.get("x-amz-date", ""),
        session_token=headers.get("x-amz-security-token"),
        payload_hash=headers["x-amz-content-sha256"],
    )


def _from_query(query: Mapping[str, str]) -> _Claim:
    if "AWSAccessKeyId" in query:
        raise SignatureError(
            "AccessDenied",
            "the URL has a version 2 signature; give boto3 Config(signature_version='s3v4')",
        )
    if query.get("X-Amz-Algorithm") != ALGORITHM:
        raise SignatureError("AccessDenied", f"the request is not signed with {ALGORITHM}")
    expires = query.get("X-Amz-Expires", "")
    if not re.fullmatch(r"[0-9]{1,6}", expires) or int(expires) > MAX_PRESIGNED_SECONDS:
        raise SignatureError(
            "AuthorizationQueryParametersError", "X-Amz-Expires must be at most 7 days, in seconds"
        )
    return _Claim(
        credential=query.get("X-Amz-Credential", ""),
        signed_names=query.get("X-Amz-SignedHeaders", "").split(";"),
        signature=query.get("X-Amz-Signature", ""),
        timestamp=query.get("X-Amz-Date", ""),
        session_token=query.get("X-Amz-Security-Token"),
        payload_hash=UNSIGNED_PAYLOAD,
        expires_in=int(expires),
    )


def _parse_credential(claim: _Claim) -> tuple[str, str]:
    access_key, *scope = claim.credential.rsplit("/", 4)
    if len(scope) != 4 or "/".join(scope) != credential_scope(claim.timestamp, scope[1]):
        raise SignatureError(
            "AuthorizationHeaderMalformed", "the scope must be <date>/<region>/s3/aws4_request"
        )
    return access_key, scope[1]


def _check_time(claim: _Claim, now: float) -> None:
    try:
        signed_at = datetime.strptime(claim.timestamp, TIMESTAMP_FORMAT).replace(tzinfo=UTC)
    except ValueError:
        raise SignatureError("AccessDenied", "the request has no valid x-amz-date") from None
    age = now - signed_at.timestamp()
    if claim.expires_in is None:
        if abs(age) > _MAX_SKEW_SECONDS:
            raise SignatureError("RequestTimeTooSkewed", "the clocks differ by over 15 minutes")
    elif not -_MAX_SKEW_SECONDS <= age <= claim.expires_in:
        raise SignatureError("AccessDenied", "the URL has expired, or is not valid yet")


def _check_coverage(claim: _Claim, headers: Mapping[str, str]) -> None:
    required = {"host", *(name for name in headers if name.startswith("x-amz-"))}
    if unsigned := sorted(required.difference(claim.signed_names)):
        raise SignatureError("AccessDenied", f"these headers are not signed: {', '.join(unsigned)}")
    if absent := [name for name in claim.signed_names if name not in headers]:
        raise SignatureError(
            "SignatureDoesNotMatch", f"these signed headers are missing: {', '.join(absent)}"
        )
