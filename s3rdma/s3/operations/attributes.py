"""An object's attributes, as the headers that give them to another write."""

import logging
from collections.abc import Mapping
from urllib.parse import parse_qsl, quote, urlencode

from s3rdma._util.checksums import METADATA_HEADER, checksum_of
from s3rdma.errors import InvalidArgumentError, NotFoundError, PermissionDeniedError, ResponseError
from s3rdma.models import MultipartUpload, ObjectInfo
from s3rdma.s3 import xml
from s3rdma.s3.headers import ATTRIBUTES, access_headers, account_headers, fits_a_header, same_etag
from s3rdma.s3.operations import objects
from s3rdma.s3.request import Request
from s3rdma.s3.responses import Sender

logger = logging.getLogger("s3rdma")

TAGGING = "x-amz-tagging"
_ENCRYPTION = "x-amz-server-side-encryption"
_KEY = (_ENCRYPTION, f"{_ENCRYPTION}-aws-kms-key-id", f"{_ENCRYPTION}-bucket-key-enabled")
_PLACEMENT = ("x-amz-storage-class", "x-amz-website-redirect-location")


def inherited(info: ObjectInfo) -> dict[str, str]:
    """What a CopyObject carries over, but for tags and the checksum of the bytes."""
    found = info.headers.items()
    return {n: v for n, v in found if n.startswith(ATTRIBUTES) and n != METADATA_HEADER}


def overlay(kept: Mapping[str, str], given: Mapping[str, str]) -> dict[str, str]:
    merged = {**kept, **given}
    for name, value in merged.items():
        if not fits_a_header(value):
            raise InvalidArgumentError(
                f"the source's {name!r} is not ASCII, so it cannot be sent again; give a new value"
            )
    return merged


async def rewrite_headers(
    session: Sender, bucket: str, info: ObjectInfo, given: Mapping[str, str]
) -> dict[str, str]:
    """`given`, and whatever else keeps the object's attributes when it is written again.

    Those are its content headers, metadata, tags, storage class, redirect and encryption, but not
    its ACL or its lock. It takes one request, for the tags, unless `given` has some.
    """
    has_own_key = any(name.startswith(_ENCRYPTION) for name in given)
    names = _PLACEMENT if has_own_key else (*_PLACEMENT, *_KEY)
    kept = inherited(info) | {name: info.headers[name] for name in names if name in info.headers}
    if TAGGING not in given:
        kept |= await tag_headers(session, bucket, info, given)
    return overlay(kept, given)


async def tag_headers(
    session: Sender,
    bucket: str,
    info: ObjectInfo,
    access: Mapping[str, str],
    version_id: str | None = None,
) -> dict[str, str]:
    """The object's tags. Not every server counts them in a HEAD, so they are always asked for."""
    query = [("tagging", ""), *objects.version_query(version_id)]
    request = Request("GetObjectTagging", "GET", bucket, info.key, query, account_headers(access))
    try:
        document = (await session.call(request, "Tagging")).document
    except ResponseError as error:
        is_refusal = (error.status or 0) < 500 or objects.is_unsupported(error)
        if _has_tags(info) or not is_refusal or isinstance(error, NotFoundError):
            raise
        if isinstance(error, PermissionDeniedError):
            logger.warning("any tags are not carried over, since they cannot be read: %s", error)
        return {}
    tags = [(tag.findtext("Key", ""), tag.findtext("Value", "")) for tag in document.iter("Tag")]
    return {TAGGING: urlencode(tags, quote_via=quote)} if tags else {}


async def restore_tags(
    session: Sender, upload: MultipartUpload, etag: str | None, headers: Mapping[str, str]
) -> None:
    """After Complete. Ceph 16 and NooBaa drop the tags that an upload was begun with."""
    bucket, key = upload.bucket, upload.key
    try:
        info = await objects.head(session, bucket, key, access_headers(headers))
    except ResponseError:
        return  # The write has succeeded, and its credentials need not allow a look.
    is_ceph = "x-rgw-object-type" in info.headers
    is_noobaa = info.headers.get("server", "").startswith("NooBaa")
    if not (is_ceph or is_noobaa) or _has_tags(info) or not same_etag(info.etag, etag):
        return
    listed = "".join(
        f"<Tag>{xml.element('Key', name)}{xml.element('Value', value)}</Tag>"
        for name, value in parse_qsl(headers[TAGGING], keep_blank_values=True)
    )
    body = xml.document("Tagging", f"<TagSet>{listed}</TagSet>")
    own = {**account_headers(headers), "content-md5": checksum_of("md5", body)}
    query = [("tagging", ""), *objects.version_query(info.version_id or None)]
    try:
        await session.call(Request("PutObjectTagging", "PUT", bucket, key, query, own, body))
    except ResponseError as error:
        logger.warning("the object was stored, but the server dropped its tags: %s", error)


def _has_tags(info: ObjectInfo) -> bool:
    return info.headers.get("x-amz-tagging-count", "0") != "0"
