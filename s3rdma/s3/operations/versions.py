"""Versions of objects, and a bucket's switch for keeping them."""

from collections.abc import AsyncIterator, Mapping
from dataclasses import dataclass

from s3rdma.errors import ResponseError
from s3rdma.models import ListEntry
from s3rdma.s3 import xml
from s3rdma.s3.headers import parse_count
from s3rdma.s3.operations.pagination import Listing, pages
from s3rdma.s3.operations.subresources import put_document
from s3rdma.s3.request import Request
from s3rdma.s3.responses import Sender

_VERSIONS = Listing(
    "ListVersionsResult",
    (
        *(f"{tag}/{name}" for tag in ("Version", "DeleteMarker") for name in ("Key", "VersionId")),
        "CommonPrefixes/Prefix",
    ),
    {"key-marker": "NextKeyMarker", "version-id-marker": "NextVersionIdMarker"},
)


@dataclass(frozen=True, slots=True)
class Version:
    """A version of an object, a delete marker, or a group of keys cut at the delimiter."""

    entry: ListEntry
    version_id: str | None = None
    is_latest: bool = False
    is_delete_marker: bool = False


async def list_versions(
    session: Sender, bucket: str, prefix: str, delimiter: str | None, headers: Mapping[str, str]
) -> AsyncIterator[Version]:
    """Each key's versions come newest first."""
    query = [("versions", ""), ("encoding-type", "url"), ("prefix", prefix)]
    if delimiter:
        query.append(("delimiter", delimiter))
    request = Request("ListObjectVersions", "GET", bucket, query=query, headers=headers)
    async for page in pages(session, request, _VERSIONS):
        decode = xml.key_decoder(page)
        for item in page.iterfind("CommonPrefixes/Prefix"):
            yield Version(ListEntry(key=decode(item.text or ""), is_prefix=True))
        for item in page:
            if item.tag not in ("Version", "DeleteMarker"):
                continue
            key, version_id = decode(item.findtext("Key", "")), item.findtext("VersionId")
            if not (key and version_id):
                raise request.error(ResponseError, "a version has no key, or no id")
            entry = ListEntry(
                key=key,
                size=parse_count(item.findtext("Size")) or 0,
                etag=item.findtext("ETag") or None,
                last_modified=xml.find_time(item, "LastModified"),
                storage_class=item.findtext("StorageClass") or None,
            )
            is_latest = item.findtext("IsLatest", "").lower() == "true"
            if key.startswith(
                prefix
            ):  # Callers delete what is listed, so trust no server's filter.
                yield Version(entry, version_id, is_latest, item.tag == "DeleteMarker")


async def is_versioned(session: Sender, bucket: str, headers: Mapping[str, str]) -> bool:
    request = Request("GetBucketVersioning", "GET", bucket, None, [("versioning", "")], headers)
    response = await session.call(request, "VersioningConfiguration")
    return response.document.findtext("Status") == "Enabled"


async def set_versioning(
    session: Sender, bucket: str, enabled: bool, headers: Mapping[str, str]
) -> None:
    request = Request("PutBucketVersioning", "PUT", bucket, None, [("versioning", "")], headers)
    status = xml.element("Status", "Enabled" if enabled else "Suspended")
    await put_document(session, request, xml.document("VersioningConfiguration", status))
