"""Operations on buckets."""

from collections.abc import AsyncIterator

from s3rdma.errors import AlreadyExistsError, NotFoundError, ResponseError
from s3rdma.models import BucketInfo, ListEntry
from s3rdma.s3 import xml
from s3rdma.s3.headers import parse_count
from s3rdma.s3.operations.pagination import Listing, pages
from s3rdma.s3.request import Request
from s3rdma.s3.session import Session

_OBJECTS = Listing(
    "ListBucketResult",
    ("Contents/Key", "CommonPrefixes/Prefix"),
    {"continuation-token": "NextContinuationToken"},
)


async def create_bucket(session: Session, bucket: str, headers: dict[str, str]) -> None:
    request = Request("CreateBucket", "PUT", bucket, headers=headers)
    if session.region not in ("us-east-1", "auto"):
        location = xml.element("LocationConstraint", session.region)
        request.body = xml.document("CreateBucketConfiguration", location)
    try:
        await session.call(request)
    except AlreadyExistsError as error:
        if not (request.in_doubt and error.code == "BucketAlreadyOwnedByYou"):
            raise


async def delete_bucket(session: Session, bucket: str) -> None:
    request = Request("DeleteBucket", "DELETE", bucket)
    try:
        await session.call(request)
    except NotFoundError:
        if not request.in_doubt:
            raise


async def list_buckets(session: Session) -> list[BucketInfo]:
    response = await session.call(Request("ListBuckets", "GET"), "ListAllMyBucketsResult")
    return [
        BucketInfo(name=item.findtext("Name", ""), created=xml.find_time(item, "CreationDate"))
        for item in response.document.iterfind("Buckets/Bucket")
    ]


async def list_objects(
    session: Session, bucket: str, parameters: dict[str, str], headers: dict[str, str]
) -> AsyncIterator[ListEntry]:
    # URL encoding, because XML cannot carry every character that a key can.
    query = [("list-type", "2"), ("encoding-type", "url"), *parameters.items()]
    request = Request("ListObjectsV2", "GET", bucket, query=query, headers=headers)
    async for page in pages(session, request, _OBJECTS):
        decode = xml.key_decoder(page)
        entries = [
            ListEntry(key=decode(item.text or ""), is_prefix=True)
            for item in page.iterfind("CommonPrefixes/Prefix")
        ]
        for item in page.iterfind("Contents"):
            key, size = item.findtext("Key"), parse_count(item.findtext("Size"))
            if not key or size is None:
                raise request.error(ResponseError, "an entry has no key, or no size")
            modified = xml.find_time(item, "LastModified")
            etag = item.findtext("ETag") or None
            entries.append(ListEntry(key=decode(key), size=size, etag=etag, last_modified=modified))
        for entry in sorted(entries, key=lambda entry: entry.key):
            yield entry
