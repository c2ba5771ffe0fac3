"""A call's keywords, ours and boto's, turned into headers."""

import base64
import hashlib
from collections.abc import Mapping
from datetime import UTC, datetime
from email.utils import format_datetime
from typing import Any

from s3rdma.errors import InvalidArgumentError
from s3rdma.s3.headers import build_headers

_SSE = "x-amz-server-side-encryption"
_SOURCE_SSE = "x-amz-copy-source-server-side-encryption"
_HEADERS = {
    "acl": "x-amz-acl",
    "content_encoding": "content-encoding",
    "content_type": "content-type",
    "ACL": "x-amz-acl",
    "BucketKeyEnabled": f"{_SSE}-bucket-key-enabled",
    "CacheControl": "cache-control",
    "ContentDisposition": "content-disposition",
    "ContentEncoding": "content-encoding",
    "ContentLanguage": "content-language",
    "ContentType": "content-type",
    "CopySourceSSECustomerAlgorithm": f"{_SOURCE_SSE}-customer-algorithm",
    "CopySourceSSECustomerKey": f"{_SOURCE_SSE}-customer-key",
    "CopySourceSSECustomerKeyMD5": f"{_SOURCE_SSE}-customer-key-md5",
    "ExpectedBucketOwner": "x-amz-expected-bucket-owner",
    "Expires": "expires",
    "GrantFullControl": "x-amz-grant-full-control",
    "GrantRead": "x-amz-grant-read",
    "GrantReadACP": "x-amz-grant-read-acp",
    "GrantWriteACP": "x-amz-grant-write-acp",
    "IfMatch": "if-match",
    "IfNoneMatch": "if-none-match",
    "MetadataDirective": "x-amz-metadata-directive",
    "ObjectLockLegalHoldStatus": "x-amz-object-lock-legal-hold",
    "ObjectLockMode": "x-amz-object-lock-mode",
    "ObjectLockRetainUntilDate": "x-amz-object-lock-retain-until-date",
    "RequestPayer": "x-amz-request-payer",
    "SSECustomerAlgorithm": f"{_SSE}-customer-algorithm",
    "SSECustomerKey": f"{_SSE}-customer-key",
    "SSECustomerKeyMD5": f"{_SSE}-customer-key-md5",
    "SSEKMSEncryptionContext": f"{_SSE}-context",
    "SSEKMSKeyId": f"{_SSE}-aws-kms-key-id",
    "ServerSideEncryption": _SSE,
    "StorageClass": "x-amz-storage-class",
    "Tagging": "x-amz-tagging",
    "TaggingDirective": "x-amz-tagging-directive",
    "WebsiteRedirectLocation": "x-amz-website-redirect-location",
}
_CUSTOMER_KEY_BYTES = 32


def object_headers(given: Mapping[str, Any]) -> dict[str, str]:
    """The headers that a call's keywords ask for.

    fsspec's wrappers pass along keywords of their own, so unknown ones are ignored; but not boto's
    capitalised ones, since to drop one of those could store an object unencrypted.
    """
    if not given:
        return {}
    for name in given:
        if name[:1].isupper() and name not in _HEADERS and name != "Metadata":
            raise InvalidArgumentError(f"{name} is not supported; pass its header in `headers`")
    values = {name: value for name, value in given.items() if name in _HEADERS and value}
    for name in ("SSECustomerKey", "CopySourceSSECustomerKey"):
        if name in values and f"{name}MD5" not in values:  # With the digest, it is encoded already.
            values[name], values[f"{name}MD5"] = _encode_key(name, values[name])
    if given.get("requester_pays"):
        values["RequestPayer"] = "requester"
    named = {_HEADERS[name]: _as_text(name, value) for name, value in values.items()}
    metadata = given.get("metadata", given.get("Metadata"))
    return build_headers(given.get("headers"), metadata, **named)


def _encode_key(name: str, key: str | bytes) -> tuple[str, str]:
    raw = key.encode() if isinstance(key, str) else key
    if len(raw) != _CUSTOMER_KEY_BYTES:
        raise InvalidArgumentError(f"{name} must be {_CUSTOMER_KEY_BYTES} bytes, not {len(raw)}")
    digest = hashlib.md5(raw, usedforsecurity=False).digest()
    return base64.b64encode(raw).decode(), base64.b64encode(digest).decode()


def _as_text(name: str, value: Any) -> Any:
    if isinstance(value, datetime):
        moment = value.astimezone(UTC) if value.tzinfo else value.replace(tzinfo=UTC)
        if name == "Expires":
            return format_datetime(moment, usegmt=True)
        return moment.isoformat().replace("+00:00", "Z")
    return "true" if value is True else value
