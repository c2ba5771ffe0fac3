"""s3fs's spellings of options, turned into `Client`'s."""

from collections.abc import Mapping
from typing import Any

from s3rdma.errors import InvalidArgumentError
from s3rdma.s3.headers import build_headers
from s3rdma_signing import Credentials

_RENAMED = {
    "anon": "anonymous",
    "aws_access_key_id": "key",
    "aws_secret_access_key": "secret",
    "aws_session_token": "token",
    "max_pool_connections": "max_concurrency",
    "region_name": "region",
}
# There is no listings cache, but libraries pass these to every file system.
_UNUSED = ("use_listings_cache", "listings_expiry_time", "max_paths", "skip_instance_cache")

_HEADERS = {
    "acl": "x-amz-acl",
    "content_encoding": "content-encoding",
    "content_type": "content-type",
    "ACL": "x-amz-acl",
    "CacheControl": "cache-control",
    "ContentDisposition": "content-disposition",
    "ContentEncoding": "content-encoding",
    "ContentLanguage": "content-language",
    "ContentType": "content-type",
    "SSEKMSKeyId": "x-amz-server-side-encryption-aws-kms-key-id",
    "ServerSideEncryption": "x-amz-server-side-encryption",
    "StorageClass": "x-amz-storage-class",
    "Tagging": "x-amz-tagging",
}


def client_options(given: Mapping[str, Any]) -> dict[str, Any]:
    """A name that neither s3fs nor `Client` has is left for `Client` to refuse."""
    top = dict(given)
    config = dict(top.pop("config_kwargs", None) or {})
    nested = [top.pop("client_kwargs", None) or {}, config.pop("s3", None) or {}, config]
    options: dict[str, Any] = {}
    for group in (top, *nested):
        for spelling, value in group.items():
            name = _RENAMED.get(spelling, spelling)
            unset = value is None and (name != "checksum" and not name.endswith("_timeout"))
            if not (unset or name in _UNUSED) and options.setdefault(name, value) != value:
                raise InvalidArgumentError(f"{name} is given twice, with different values")
    key, secret, token = (options.pop(name, None) for name in ("key", "secret", "token"))
    if key or secret or token:
        if not (key and secret) or "credentials" in options:
            raise InvalidArgumentError("pass both key and secret, or else credentials")
        options["credentials"] = Credentials(key, secret, token)
    return options


def object_headers(given: Mapping[str, Any]) -> dict[str, str]:
    """The headers that a call's keywords ask for.

    fsspec's wrappers pass along keywords of their own, so unknown ones are ignored; but not boto's
    capitalised ones, since to drop one of those could store an object unencrypted.
    """
    for name in given:
        if name[:1].isupper() and name not in _HEADERS and name != "Metadata":
            raise InvalidArgumentError(f"{name} is not supported; pass its header in `headers`")
    named = {_HEADERS[name]: value or None for name, value in given.items() if name in _HEADERS}
    metadata = given.get("metadata", given.get("Metadata"))
    return build_headers(given.get("headers"), metadata, **named)
