"""Headers: those that callers give, and the values that replies carry."""

import re
from collections.abc import Mapping
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from typing import NamedTuple

from s3rdma._util.checksums import METADATA_HEADER
from s3rdma._util.validation import check_text
from s3rdma.errors import InvalidArgumentError, InvalidTypeError

METADATA_PREFIX = "x-amz-meta-"
CONDITIONS = ("if-match", "if-none-match")

_NAME = re.compile(r"[!#$%&'*+.^_`|~0-9a-z-]+")
_VALUE = re.compile(r"[ -~\t]*")
_MANAGED = re.compile(
    r"authorization|connection|content-(length|md5)|expect|host|range|transfer-encoding|upgrade"
    r"|x-amz-(date|content-sha256|security-token|decoded-content-length|trailer|copy-source"
    r"|(sdk-)?checksum-.*|(rc-)?rdma-.*)"
)
_CONTENT_RANGE = re.compile(r"bytes[ =]([0-9]{1,19})-([0-9]{1,19})/([0-9]{1,19}|\*)")
_COUNT = re.compile(r"[0-9]{1,19}")

# What an object is stored with, and what a copy inherits unless it is told otherwise.
ATTRIBUTES = (
    METADATA_PREFIX,
    "cache-control",
    "content-disposition",
    "content-encoding",
    "content-language",
    "content-type",
    "expires",
)
WRITE_OFFSET = "x-amz-write-offset-bytes"
SOURCE_PREFIX = "x-amz-copy-source-"

_CUSTOMER_KEY = "x-amz-server-side-encryption-customer-"
_ACCOUNT = ("x-amz-request-payer", "x-amz-expected-")
_CREATE = frozenset({"PutObject", "CopyObject", "CreateMultipartUpload"})
_COMMIT = frozenset({"PutObject", "CopyObject", "CompleteMultipartUpload"})
_WRITE = _CREATE | _COMMIT | {"UploadPart", "UploadPartCopy"}
_READ = frozenset({"HeadObject", "ListParts"})
# One write may take many requests. These take the caller's headers that start so, as in botocore's
# service model. The first row that matches decides.
_TAKEN_BY: tuple[tuple[tuple[str, ...], frozenset[str]], ...] = (
    (_ACCOUNT, _WRITE | _READ | {"AbortMultipartUpload", "GetObjectTagging"}),
    ((_CUSTOMER_KEY,), _WRITE | _READ),
    ((SOURCE_PREFIX, "x-amz-source-"), frozenset({"CopyObject", "UploadPartCopy"})),
    (
        ("x-amz-metadata-directive", "x-amz-tagging-directive", "x-amz-object-annotation-"),
        frozenset({"CopyObject"}),
    ),
    (
        (
            *ATTRIBUTES,
            "x-amz-acl",
            "x-amz-grant-",
            "x-amz-object-lock-",
            "x-amz-server-side-encryption",
            "x-amz-storage-class",
            "x-amz-tagging",
            "x-amz-website-redirect-location",
        ),
        _CREATE,
    ),
    (("if-",), _COMMIT),
    ((WRITE_OFFSET,), frozenset({"PutObject"})),
    (("x-amz-mp-object-size",), frozenset({"CompleteMultipartUpload"})),
    (("x-amz-if-match-initiated-time",), frozenset({"AbortMultipartUpload"})),
    # One that S3 does not define is some server's own. It goes wherever it could matter.
    (("",), _WRITE),
)


def build_headers(
    extra: Mapping[str, str] | None,
    metadata: Mapping[str, str] | None = None,
    **named: str | None,
) -> dict[str, str]:
    """Check and merge a call's header arguments. `if_match="x"` becomes `if-match: x`."""
    pairs = [(name.replace("_", "-"), value) for name, value in named.items() if value is not None]
    if not pairs and extra is None and metadata is None:
        return {}
    for argument, prefix, mapping in (
        ("headers", "", extra),
        ("metadata", METADATA_PREFIX, metadata),
    ):
        if mapping is None:
            continue
        if not isinstance(mapping, Mapping):
            raise InvalidTypeError(f"{argument} must be a mapping, not {type(mapping).__name__}")
        for name, value in mapping.items():
            check_text(f"a name in {argument}", name)
            pairs.append((prefix + name.lower(), value))

    headers: dict[str, str] = {}
    for name, value in pairs:
        check_text(f"the value of {name!r}", value)
        if not _NAME.fullmatch(name):
            raise InvalidArgumentError(f"{name!r} is not a valid header name")
        if not fits_a_header(value):
            raise InvalidArgumentError(
                f"the value of {name!r} must be ASCII with no line break; percent-encode it"
            )
        if _MANAGED.fullmatch(name):
            raise InvalidArgumentError(f"the client sets the {name!r} header itself; leave it out")
        if name in CONDITIONS and not value.strip():  # Servers take it for no condition.
            raise InvalidArgumentError(f"{name!r} is empty; pass an ETag, or None")
        if name in headers:
            raise InvalidArgumentError(f"the {name!r} header is given twice; case is ignored")
        headers[name] = value.strip()
    # It can only have come from some other object's metadata, and is wrong for these bytes.
    headers.pop(METADATA_HEADER, None)
    return headers


def fits_a_header(value: str) -> bool:
    return _VALUE.fullmatch(value) is not None


def headers_for(operation: str, headers: Mapping[str, str]) -> dict[str, str]:
    """Those of a write's headers that go on one of its requests."""
    return {
        name: value
        for name, value in headers.items()
        if operation in next(takers for starts, takers in _TAKEN_BY if name.startswith(starts))
    }


def access_headers(headers: Mapping[str, str]) -> dict[str, str]:
    """What it takes to look at the object: who pays, who owns it, and the customer's key."""
    return headers_for("HeadObject", headers)


def account_headers(headers: Mapping[str, str]) -> dict[str, str]:
    """Who pays and who owns the bucket, which listings and deletes take too."""
    return {name: value for name, value in headers.items() if name.startswith(_ACCOUNT)}


def condition_headers(headers: Mapping[str, str]) -> dict[str, str]:
    return {name: headers[name] for name in CONDITIONS if name in headers}


def without_conditions(headers: Mapping[str, str]) -> dict[str, str]:
    return {name: value for name, value in headers.items() if name not in CONDITIONS}


def same_etag(first: str | None, second: str | None) -> bool:
    """An ETag is opaque, but servers and proxies differ in how they quote it."""
    return first == second or bare_etag(first or "") == bare_etag(second or "")


def may_match(if_match: str | None, etag: str | None) -> bool:
    """False only if the ETag shows that If-Match fails, for servers that do not look themselves."""
    if not if_match or not etag or if_match == "*" or same_etag(if_match, etag):
        return True
    return any(same_etag(etag, wanted) for wanted in if_match.split(","))


def bare_etag(etag: str) -> str:
    return etag.strip().removeprefix("W/").strip('"')


def pin(etag: str | None, version_id: str | None = None) -> str | None:
    """The `if_match` that holds a read to this version. A weak ETag would never pass.

    A version that is asked for by its id cannot change, unless that id is "null". It needs no
    condition, and SeaweedFS 4.18 would test one against the latest version.
    """
    is_fixed = version_id not in (None, "null")
    return None if is_fixed or (etag or "").startswith("W/") else etag


def pinning_headers(etag: str | None, version_id: str | None = None) -> dict[str, str]:
    """The same as a header, if the server's ETag can be sent back."""
    etag = pin(etag, version_id)
    return {"if-match": etag} if etag and fits_a_header(etag) else {}


class ContentRange(NamedTuple):
    start: int
    stop: int
    total: int | None


def parse_content_range(text: str) -> ContentRange | None:
    """None if it is malformed or contradicts itself."""
    match = _CONTENT_RANGE.fullmatch(text)
    if match is None:
        return None
    start, stop = int(match[1]), int(match[2]) + 1
    total = None if match[3] == "*" else int(match[3])
    if start >= stop or (total is not None and stop > total):
        return None
    return ContentRange(start, stop, total)


def parse_count(text: str | None) -> int | None:
    return int(text) if text and _COUNT.fullmatch(text) else None


def parse_http_date(text: str | None) -> datetime | None:
    try:
        moment = parsedate_to_datetime(text or "")
    except (ValueError, OverflowError):
        return None
    return moment if moment.tzinfo else moment.replace(tzinfo=UTC)
