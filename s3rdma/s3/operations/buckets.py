"""Operations on buckets."""

from collections.abc import AsyncIterator
from functools import partial

from s3rdma.errors import AlreadyExistsError, NotFoundError, ResponseError
from s3rdma.http.base import Reply
from s3rdma.models import BucketInfo, ListEntry
from s3rdma.s3 import listing, xml
from s3rdma.s3.operations.pagination import Listing, follow, pages
from s3rdma.s3.request import Request
from s3rdma.s3.responses import MAX_DOCUMENT_BYTES, Response, parse_response, read_body
from s3rdma.s3.session import Session

_BUCKETS = Listing(
    "ListAllMyBucketsResult", ("Buckets/Bucket/Name",), {"continuation-token": "ContinuationToken"}
)


async def create_bucket(session: Session, bucket: str, headers: dict[str, str]) -> None:
    session.forget_region(bucket)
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
    try:
        return await _list_buckets(session, [])
    except ResponseError as error:
        # Amazon refuses an unpaged request from an account that may have over 10,000 buckets.
        # As in boto3, pages are not asked for at first: they need a newer server.
        if error.status != 400:
            raise
    return await _list_buckets(session, [("max-buckets", "1000")])


async def _list_buckets(session: Session, query: list[tuple[str, str]]) -> list[BucketInfo]:
    return [
        BucketInfo(name=item.findtext("Name", ""), created=xml.find_time(item, "CreationDate"))
        async for page in pages(session, Request("ListBuckets", "GET", query=query), _BUCKETS)
        for item in page.iterfind("Buckets/Bucket")
    ]


async def list_objects(
    session: Session, bucket: str, parameters: dict[str, str], headers: dict[str, str]
) -> AsyncIterator[ListEntry]:
    async def fetch(request: Request) -> tuple[Response, list[str], list[ListEntry]]:
        response, entries = await session.exchange(request, partial(_read_page, request))
        return response, [entry.key for entry in entries], entries

    # URL encoding, because XML cannot carry every character that a key can.
    query = [("list-type", "2"), ("encoding-type", "url"), *parameters.items()]
    request = Request("ListObjectsV2", "GET", bucket, query=query, headers=headers)
    async for entries in follow(fetch, request, {"continuation-token": "NextContinuationToken"}):
        for entry in entries:
            yield entry


async def _read_page(request: Request, reply: Reply) -> tuple[Response, list[ListEntry]]:
    body = await read_body(reply, MAX_DOCUMENT_BYTES)
    page = listing.from_plain_text(body) if len(body) <= MAX_DOCUMENT_BYTES else None
    if page is None:
        document = parse_response(request, reply, body, listing.ROOT).document
        try:
            page = listing.from_tree(document)
        except ValueError as error:
            raise request.error(ResponseError, str(error)) from None
    return Response(reply.status, reply.headers, page.document), page.entries
