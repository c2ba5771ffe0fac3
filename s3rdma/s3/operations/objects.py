"""Operations on objects that move none of their bytes."""

import re
from collections.abc import Mapping, Sequence

from s3rdma._util.checksums import checksum_of
from s3rdma._util.concurrency import for_each
from s3rdma._util.validation import MAX_KEY_BYTES, check_text
from s3rdma.errors import (
    InvalidArgumentError,
    NotFoundError,
    PermissionDeniedError,
    PreconditionError,
    ResponseError,
)
from s3rdma.models import ObjectInfo
from s3rdma.s3 import xml
from s3rdma.s3.headers import (
    METADATA_PREFIX,
    access_headers,
    may_match,
    parse_count,
    parse_http_date,
    without_conditions,
)
from s3rdma.s3.request import Request
from s3rdma.s3.responses import Sender
from s3rdma_signing import encode_path, encode_query

_DELETE_BATCH = 1000
_DELETES_AT_ONCE = 16
# XML cannot carry these, or parsers trim and fold them, so that another key would be deleted.
_UNSAFE_IN_XML = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\ufffe\uffff]|^\s|\s$")


def version_query(version_id: str | None) -> Sequence[tuple[str, str]]:
    if version_id is None:
        return ()
    if not check_text("version_id", version_id):  # A server could take it for the latest.
        raise InvalidArgumentError("version_id is empty; pass None for the latest version")
    return [("versionId", version_id)]


def copy_source(bucket: str, key: str, version_id: str | None) -> dict[str, str]:
    query = f"?{encode_query(version_query(version_id))}" if version_id is not None else ""
    return {"x-amz-copy-source": encode_path(f"{bucket}/{key}") + query}


async def head(
    session: Sender,
    bucket: str,
    key: str,
    headers: Mapping[str, str],
    version_id: str | None = None,
) -> ObjectInfo:
    request = Request("HeadObject", "HEAD", bucket, key, version_query(version_id), headers)
    response = await session.call(request)
    found = response.headers
    size = parse_count(found.get("content-length"))
    if "accept-encoding" not in headers and _was_unzipped(found, size):
        return await head(session, bucket, key, {**headers, "accept-encoding": "gzip"}, version_id)
    if size is None:
        raise request.error(ResponseError, "the reply gives no size", response.status, found)
    if not may_match(headers.get("if-match"), found.get("etag")):  # rclone ignores conditions.
        raise request.error(PreconditionError, "if_match does not hold", response.status, found)
    return ObjectInfo(
        key=key,
        size=size,
        etag=found.get("etag"),
        last_modified=parse_http_date(found.get("last-modified")),
        version_id=found.get("x-amz-version-id"),
        content_type=found.get("content-type"),
        content_encoding=found.get("content-encoding"),
        metadata={
            name.removeprefix(METADATA_PREFIX): value
            for name, value in found.items()
            if name.startswith(METADATA_PREFIX)
        },
        headers=found,
    )


def _was_unzipped(found: Mapping[str, str], size: int | None) -> bool:
    """Google and Cloudflare describe a gzip object unzipped, unless gzip is accepted."""
    if found.get("content-encoding") == "gzip":
        return False
    is_weak = found.get("etag", "").startswith("W/")
    return found.get("x-goog-stored-content-encoding") == "gzip" or (is_weak and size is None)


def is_unsupported(error: ResponseError) -> bool:
    return error.status in (405, 501) or error.code == "NotImplemented"


async def delete(
    session: Sender,
    bucket: str,
    key: str,
    headers: Mapping[str, str],
    version_id: str | None = None,
) -> None:
    """Most servers ignore If-Match on a delete, so with one there is a last look first."""
    query = version_query(version_id)
    request = Request("DeleteObject", "DELETE", bucket, key, query, headers)
    has_looked = "if-match" in headers and await _check_match(session, request, version_id)
    try:
        await session.call(request)
    except ResponseError as error:
        if has_looked and is_unsupported(error):
            await delete(session, bucket, key, without_conditions(headers), version_id)
        elif not isinstance(error, NotFoundError) or error.code != "NoSuchKey":
            raise  # S3 itself answers 204 for a key that is not there.


async def _check_match(session: Sender, request: Request, version_id: str | None) -> bool:
    """False if the object cannot be seen, so that the server alone decides."""
    assert request.bucket is not None
    assert request.key is not None
    try:
        access = access_headers(request.headers)
        found = await head(session, request.bucket, request.key, access, version_id)
    except ResponseError as error:
        if error.status not in (400, 403, 404, 405):
            raise
        return False
    if not may_match(request.headers["if-match"], found.etag):
        message = "if_match does not hold, so the object was not deleted"
        raise request.error(PreconditionError, message, 412, code="PreconditionFailed")
    return True


async def delete_many(
    session: Sender, bucket: str, keys: Sequence[str], headers: Mapping[str, str]
) -> None:
    plain = [key for key in keys if not _UNSAFE_IN_XML.search(key)]
    singly = list(filter(_UNSAFE_IN_XML.search, keys))
    for start in range(0, len(plain), _DELETE_BATCH):
        try:
            await _delete_batch(session, bucket, plain[start : start + _DELETE_BATCH], headers)
        except ResponseError as error:
            if error.status == 200 or not _lacks_batches(error):
                raise
            singly += plain[start:]
            break
    await for_each(
        singly, lambda key: delete(session, bucket, key, headers), at_once=_DELETES_AT_ONCE
    )


def _lacks_batches(error: ResponseError) -> bool:
    """Google has no DeleteObjects, and takes the request for a bad form upload."""
    return is_unsupported(error) or error.code in ("InvalidArgument", "InvalidRequest")


async def _delete_batch(
    session: Sender, bucket: str, keys: Sequence[str], headers: Mapping[str, str]
) -> None:
    listed = "".join(f"<Object>{xml.element('Key', key)}</Object>" for key in keys)
    body = xml.document("Delete", f"<Quiet>true</Quiet>{listed}")
    digest = checksum_of("md5", body)
    headers = {**headers, "content-md5": digest, "content-type": "application/xml"}
    request = Request("DeleteObjects", "POST", bucket, None, [("delete", "")], headers, body)
    response = await session.call(request, "DeleteResult")
    refused = [e for e in response.document.iterfind("Error") if e.findtext("Code") != "NoSuchKey"]
    if refused:
        code = refused[0].findtext("Code", "")[:100] or None
        request.key = refused[0].findtext("Key", "")[:MAX_KEY_BYTES] or None
        kind = PermissionDeniedError if code == "AccessDenied" else ResponseError
        message = f"{len(refused)} keys were not deleted, this one first"
        raise request.error(kind, message, response.status, response.headers, code)
