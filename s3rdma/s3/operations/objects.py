"""Operations on objects that move none of their bytes."""

import base64
import hashlib
import re
from collections.abc import Mapping, Sequence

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
from s3rdma.s3.headers import METADATA_PREFIX, may_match, parse_count, parse_http_date
from s3rdma.s3.request import Request
from s3rdma.s3.responses import Sender

_DELETE_BATCH = 1000
# XML cannot carry these, or parsers trim and fold them, so that another key would be deleted.
_UNSAFE_IN_XML = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\ufffe\uffff]|^\s|\s$")


def version_query(version_id: str | None) -> Sequence[tuple[str, str]]:
    if version_id is None:
        return ()
    if not check_text("version_id", version_id):  # A server could take it for the latest.
        raise InvalidArgumentError("version_id is empty; pass None for the latest version")
    return [("versionId", version_id)]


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


async def delete(
    session: Sender,
    bucket: str,
    key: str,
    headers: Mapping[str, str],
    version_id: str | None = None,
) -> None:
    query = version_query(version_id)
    try:
        await session.call(Request("DeleteObject", "DELETE", bucket, key, query, headers))
    except NotFoundError as error:
        if error.code != "NoSuchKey":  # S3 itself answers 204 for a key that is not there.
            raise


async def delete_many(
    session: Sender, bucket: str, keys: Sequence[str], headers: Mapping[str, str]
) -> None:
    plain = [key for key in keys if not _UNSAFE_IN_XML.search(key)]
    for start in range(0, len(plain), _DELETE_BATCH):
        await _delete_batch(session, bucket, plain[start : start + _DELETE_BATCH], headers)
    for key in filter(_UNSAFE_IN_XML.search, keys):
        await delete(session, bucket, key, headers)


async def _delete_batch(
    session: Sender, bucket: str, keys: Sequence[str], headers: Mapping[str, str]
) -> None:
    listed = "".join(f"<Object>{xml.element('Key', key)}</Object>" for key in keys)
    body = xml.document("Delete", f"<Quiet>true</Quiet>{listed}")
    digest = base64.b64encode(hashlib.md5(body, usedforsecurity=False).digest()).decode()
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
