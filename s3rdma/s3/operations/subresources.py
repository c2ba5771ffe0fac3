"""What S3 keeps beside an object or a bucket: tags and access control lists."""

import base64
import hashlib
from collections.abc import Mapping

from s3rdma.s3 import xml
from s3rdma.s3.operations.objects import version_query
from s3rdma.s3.request import Request
from s3rdma.s3.responses import Sender


async def get_tags(
    session: Sender, bucket: str, key: str, version_id: str | None, headers: Mapping[str, str]
) -> dict[str, str]:
    query = [("tagging", ""), *version_query(version_id)]
    request = Request("GetObjectTagging", "GET", bucket, key, query, headers)
    tags = (await session.call(request, "Tagging")).document.iterfind("TagSet/Tag")
    return {tag.findtext("Key", ""): tag.findtext("Value", "") for tag in tags}


async def put_tags(
    session: Sender,
    bucket: str,
    key: str,
    version_id: str | None,
    headers: Mapping[str, str],
    tags: Mapping[str, str],
) -> None:
    query = [("tagging", ""), *version_query(version_id)]
    request = Request("PutObjectTagging", "PUT", bucket, key, query, headers)
    listed = "".join(
        f"<Tag>{xml.element('Key', name)}{xml.element('Value', value)}</Tag>"
        for name, value in tags.items()
    )
    await put_document(session, request, xml.document("Tagging", f"<TagSet>{listed}</TagSet>"))


async def put_acl(
    session: Sender,
    bucket: str,
    key: str | None,
    version_id: str | None,
    headers: Mapping[str, str],
    acl: str,
) -> None:
    """A canned ACL, for the bucket itself if there is no key."""
    operation = "PutObjectAcl" if key else "PutBucketAcl"
    query = [("acl", ""), *version_query(version_id)]
    request = Request(operation, "PUT", bucket, key, query, {**headers, "x-amz-acl": acl})
    await put_document(session, request, b"")


async def put_document(session: Sender, request: Request, body: bytes) -> None:
    """S3 wants a digest of every document that changes a setting."""
    digest = base64.b64encode(hashlib.md5(body, usedforsecurity=False).digest()).decode()
    request.headers = {**request.headers, "content-md5": digest, "content-type": "application/xml"}
    request.body = body
    await session.call(request)
