"""Copies inside the server. No bytes pass through the client."""

from collections.abc import Mapping

from s3rdma._util.concurrency import for_each
from s3rdma.config.options import MAX_PART_SIZE
from s3rdma.errors import InvalidArgumentError, ResponseError
from s3rdma.models import ListedPart, ObjectInfo, TransferResult
from s3rdma.s3.headers import METADATA_PREFIX, access_headers, fits_a_header
from s3rdma.s3.operations import multipart, objects
from s3rdma.s3.request import Request
from s3rdma.transfer.context import TransferContext
from s3rdma.transfer.upload.multipart import MultipartUploader, part_size_for
from s3rdma_signing import encode_path, encode_query

MAX_SINGLE_COPY = MAX_PART_SIZE
COPY_PART_SIZE = 512 << 20

_ATTRIBUTES = (
    METADATA_PREFIX,
    "cache-control",
    "content-disposition",
    "content-encoding",
    "content-language",
    "content-type",
    "expires",
)
_SOURCE_PREFIX = "x-amz-copy-source-"


async def copy_object(
    context: TransferContext,
    source: tuple[str, str],
    target: tuple[str, str],
    version_id: str | None,
    headers: Mapping[str, str],
) -> TransferResult:
    about_source = {n: v for n, v in headers.items() if n.startswith(_SOURCE_PREFIX)}
    secrets = access_headers(
        {n.replace(_SOURCE_PREFIX, "x-amz-"): v for n, v in about_source.items()}
    )
    info = await objects.head(context.session, *source, secrets, version_id)
    location = encode_path("/".join(source))
    if version_id is not None:
        location += f"?{encode_query(objects.version_query(version_id))}"
    about_source["x-amz-copy-source"] = location

    # S3 keeps all of the source's attributes or none. Callers expect to change some.
    attributes = {n: v for n, v in info.headers.items() if n.startswith(_ATTRIBUTES)}
    if any(name.startswith(METADATA_PREFIX) for name in headers):
        attributes = {n: v for n, v in attributes.items() if not n.startswith(METADATA_PREFIX)}
    if info.size > MAX_SINGLE_COPY:
        own = {n: v for n, v in headers.items() if n not in about_source}
        return await _copy_in_parts(context, info, target, about_source, _merge(attributes, own))
    if any(name.startswith(_ATTRIBUTES) for name in headers):
        headers = {"x-amz-metadata-directive": "REPLACE", **_merge(attributes, headers)}
    request = Request("CopyObject", "PUT", *target, headers={**headers, **about_source})
    response = await context.session.call(request, "CopyObjectResult")
    etag, new_version = response.document.findtext("ETag"), response.headers.get("x-amz-version-id")
    return TransferResult(size=info.size, etag=etag, version_id=new_version)


def _merge(attributes: Mapping[str, str], given: Mapping[str, str]) -> dict[str, str]:
    merged = {**attributes, **given}
    for name, value in merged.items():
        if not fits_a_header(value):
            raise InvalidArgumentError(
                f"the source's {name!r} is not ASCII, so it cannot be sent again; give a new value"
            )
    return merged


async def _copy_in_parts(
    context: TransferContext,
    info: ObjectInfo,
    target: tuple[str, str],
    about_source: Mapping[str, str],
    headers: Mapping[str, str],
) -> TransferResult:
    step = part_size_for(info.size, COPY_PART_SIZE)
    pin = (
        {"x-amz-copy-source-if-match": info.etag} if info.etag and fits_a_header(info.etag) else {}
    )
    common = {**access_headers(headers), **pin, **about_source}

    async def copy_part(start: int) -> None:
        number, stop = start // step + 1, min(start + step, info.size)
        span = {"x-amz-copy-source-range": f"bytes={start}-{stop - 1}"}
        request = multipart.upload_request(
            "UploadPartCopy", "PUT", uploader.upload, common | span, number
        )
        etag = (await context.session.call(request, "CopyPartResult")).document.findtext("ETag")
        if not etag:
            raise request.error(ResponseError, "the reply has no ETag")
        uploader.parts[number] = ListedPart(number=number, size=stop - start, etag=etag)

    async with await MultipartUploader.begin(context, *target, headers, None) as uploader:
        await for_each(
            range(0, info.size, step), copy_part, at_once=context.options.max_concurrency
        )
        return await uploader.complete()
