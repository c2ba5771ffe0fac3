"""Operations on buckets, and listings of their objects."""

import base64

from starlette.responses import Response

from s3rdma.server.call import Call, elements, iso_time, xml_response
from s3rdma.server.errors import S3Error
from s3rdma.server.payload import receive_document
from s3rdma.server.store.objects import Record

_MAX_DELETES = 1000


async def list_buckets(call: Call) -> Response:
    """In pages only if asked, as in S3."""
    found = call.store.buckets(call.query.get("prefix", ""), _resume_after(call) or "")
    paged = "max-buckets" in call.query
    page, _, truncated = call.page(found, "max-buckets") if paged else (list(found), 0, False)
    listed = "".join(
        f"<Bucket>{elements(Name=name, CreationDate=iso_time(record.modified))}</Bucket>"
        for name, record in page
    )
    position = elements(ContinuationToken=_token_for(page[-1][0]) if truncated else None)
    return xml_response("ListAllMyBucketsResult", f"<Buckets>{listed}</Buckets>", position)


def _token_for(last: str) -> str:
    return base64.urlsafe_b64encode(last.encode()).decode()


def _resume_after(call: Call) -> str | None:
    token = call.query.get("continuation-token")
    try:
        return base64.b64decode(token, b"-_", validate=True).decode() if token else None
    except ValueError:
        raise S3Error("InvalidArgument", "the continuation token is not valid") from None


async def create_bucket(call: Call) -> Response:
    call.store.create_bucket(call.bucket)
    return Response(headers={"location": f"/{call.bucket}"})


async def head_bucket(call: Call) -> Response:
    call.store.check_bucket(call.bucket)
    return Response()


async def get_bucket_location(call: Call) -> Response:
    call.store.check_bucket(call.bucket)
    return xml_response("LocationConstraint")


async def delete_bucket(call: Call) -> Response:
    call.store.delete_bucket(call.bucket)
    return Response(status_code=204)


async def list_objects(call: Call) -> Response:
    """Both versions of the operation."""
    query, version_2 = call.query, call.query.get("list-type") == "2"
    prefix, delimiter = query.get("prefix", ""), query.get("delimiter", "")
    after = _resume_after(call) or query.get("start-after" if version_2 else "marker", "")
    entries = call.store.entries(call.bucket, prefix, delimiter, after)
    page, size, truncated = call.page(entries, "max-keys")
    last = page[-1][0] if truncated else None

    if version_2:
        position = call.key_element("StartAfter", query.get("start-after")) + elements(
            KeyCount=len(page),
            ContinuationToken=query.get("continuation-token"),
            NextContinuationToken=last and _token_for(last),
        )
    else:
        position = call.key_element("Marker", after) + call.key_element("NextMarker", last)
    return xml_response(
        "ListBucketResult",
        elements(Name=call.bucket, MaxKeys=size, IsTruncated=truncated),
        elements(EncodingType=call.encoding),
        call.key_element("Prefix", prefix),
        call.key_element("Delimiter", delimiter or None),
        position,
        *(_describe(call, key, record) for key, record in page),
    )


def _describe(call: Call, key: str, record: Record | None) -> str:
    if record is None:
        return f"<CommonPrefixes>{call.key_element('Prefix', key)}</CommonPrefixes>"
    fields = elements(
        LastModified=iso_time(record.modified),
        ETag=record.etag,
        Size=record.size,
        StorageClass="STANDARD",
    )
    return f"<Contents>{call.key_element('Key', key)}{fields}</Contents>"


async def delete_objects(call: Call) -> Response:
    document = await receive_document(call, "Delete")
    keys = [item.findtext("Key", "") for item in document.iterfind("Object")]
    if not 0 < len(keys) <= _MAX_DELETES or not all(keys):
        raise S3Error("MalformedXML", f"the request must name 1 to {_MAX_DELETES} keys")
    if any(item.text != "null" for item in document.iterfind("Object/VersionId")):
        raise S3Error("NoSuchVersion", "this server keeps no versions")
    if any(field.tag not in ("Key", "VersionId") for field in document.iterfind("Object/*")):
        raise S3Error("NotImplemented", "this server has no conditions in DeleteObjects")
    for key in keys:
        call.store.delete(call.bucket, key)
    reported = [] if document.findtext("Quiet") == "true" else keys
    return xml_response(
        "DeleteResult", *(f"<Deleted>{elements(Key=k)}</Deleted>" for k in reported)
    )
