"""The steps of a multipart upload that move none of its bytes."""

import hashlib
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

from s3rdma._util import checksums
from s3rdma._util.checksums import FULL_OBJECT, TYPE_HEADER
from s3rdma.config.options import MAX_PARTS
from s3rdma.errors import (
    AlreadyExistsError,
    InvalidArgumentError,
    NotFoundError,
    OutcomeUnknownError,
    PreconditionError,
    ResponseError,
    S3RdmaError,
)
from s3rdma.models import ListedPart, MultipartUpload, ObjectInfo, UploadedPart
from s3rdma.s3 import xml
from s3rdma.s3.headers import (
    access_headers,
    bare_etag,
    condition_headers,
    headers_for,
    may_match,
    parse_count,
    same_etag,
)
from s3rdma.s3.operations import objects
from s3rdma.s3.operations.pagination import Listing, pages
from s3rdma.s3.request import Request
from s3rdma.s3.responses import Sender

Part = UploadedPart | ListedPart


class Completed(NamedTuple):
    """`verified` says that the server's checksum of the whole is that of the parts."""

    etag: str | None
    version_id: str | None
    verified: bool = False


_PARTS = Listing(
    "ListPartsResult", ("Part/PartNumber",), {"part-number-marker": "NextPartNumberMarker"}
)
_UPLOADS = Listing(
    "ListMultipartUploadsResult",
    ("Upload/Key", "Upload/UploadId"),
    {"key-marker": "NextKeyMarker", "upload-id-marker": "NextUploadIdMarker"},
)


def upload_request(
    operation: str,
    method: str,
    upload: MultipartUpload,
    headers: Mapping[str, str],
    part_number: int | None = None,
) -> Request:
    query = [("uploadId", upload.upload_id)]
    if part_number is not None:
        query.append(("partNumber", str(part_number)))
    return Request(operation, method, upload.bucket, upload.key, query, headers)


async def create(
    session: Sender,
    bucket: str,
    key: str,
    headers: Mapping[str, str],
    checksum: str | None,
    checksum_type: str | None = None,
) -> MultipartUpload:
    headers = headers_for("CreateMultipartUpload", headers)
    if checksum is not None:
        headers["x-amz-checksum-algorithm"] = checksum.upper()
        if checksum_type is not None:
            headers[TYPE_HEADER] = checksum_type
    request = Request("CreateMultipartUpload", "POST", bucket, key, [("uploads", "")], headers)
    request.urgent = True  # A cancellation has to wait for it.
    response = await session.call(request, "InitiateMultipartUploadResult")
    upload_id = response.document.findtext("UploadId")
    if not upload_id:
        raise request.error(ResponseError, "the reply has no upload id", response.status)
    return MultipartUpload(
        bucket=bucket,
        key=key,
        upload_id=upload_id,
        checksum=checksum,
        # Only the reply tells: a server from before these types ignores the one asked for.
        checksum_type=response.headers.get(TYPE_HEADER) if checksum else None,
    )


def whole_checksum(upload: MultipartUpload, parts: Sequence[Part]) -> str | None:
    """What the object's checksum has to be, if the parts tell."""
    known = [(p.checksum, p.size) for p in parts if p.checksum and p.size is not None]
    if upload.checksum not in checksums.HEADERS or len(known) < len(parts):
        return None
    with suppress(ValueError):
        if upload.checksum_type != FULL_OBJECT:
            return checksums.composite(upload.checksum, [value for value, _ in known])
        if upload.checksum in checksums.CRCS:
            return checksums.combine(upload.checksum, known)
    return None


async def complete(
    session: Sender, upload: MultipartUpload, parts: Sequence[Part], headers: Mapping[str, str]
) -> Completed:
    headers = headers_for("CompleteMultipartUpload", headers)
    headers["content-type"] = "application/xml"
    algorithm, whole = upload.checksum or "", whole_checksum(upload, parts)
    if whole and upload.checksum_type == FULL_OBJECT:
        headers |= {TYPE_HEADER: FULL_OBJECT, checksums.HEADERS[algorithm]: whole}
    request = upload_request("CompleteMultipartUpload", "POST", upload, headers)
    listed = "".join(_describe(part, upload.checksum) for part in parts)
    request.body = xml.document("CompleteMultipartUpload", listed)
    if condition_headers(headers):
        await _check_conditions(session, request, upload)
    try:
        response = await session.call(request, "CompleteMultipartUploadResult")
    except (NotFoundError, OutcomeUnknownError) as error:
        if not request.in_doubt:
            raise
        if found := await _find_completed(session, upload, parts, headers):
            return Completed(found.etag, found.version_id)
        message = "a reply was lost, and the object cannot be told from another writer's"
        raise request.error(OutcomeUnknownError, message) from error
    except ResponseError as error:
        if cause := _explain(error, upload, parts):
            kind, message = cause
            raise request.error(kind, message, error.status, error.headers, error.code) from error
        raise
    etag = response.document.findtext("ETag") or None
    if etag is None and (found := await _find_completed(session, upload, parts, headers)):
        etag = found.etag  # Ceph 16 leaves it empty.
    held = response.document.findtext(f"Checksum{algorithm.upper()}")
    verified = whole is not None and held in (whole, whole.partition("-")[0])
    return Completed(etag, response.headers.get("x-amz-version-id"), verified)


def _explain(
    error: ResponseError, upload: MultipartUpload, parts: Sequence[Part]
) -> tuple[type[S3RdmaError], str] | None:
    """The cause of a refusal to complete, where the server's own words do not give it."""
    if error.code == "ConditionalRequestConflict":
        return PreconditionError, "another request changed the key meanwhile; upload it again"
    is_composite = upload.checksum is not None and upload.checksum_type != FULL_OBJECT
    has_gaps = parts[-1].number != len(parts)
    if is_composite and has_gaps and error.code in ("InvalidPartOrder", "InternalError"):
        return InvalidArgumentError, (
            f"with a composite {upload.checksum} checksum, parts must be numbered 1, 2, 3 with no "
            "gap; fill the gaps, or begin again with checksum=None"
        )
    return None


async def _check_conditions(session: Sender, request: Request, upload: MultipartUpload) -> None:
    """Ceph 16, rclone and moto ignore conditions on Complete. Looking first is not atomic, but it
    saves every object that was there before the last moment."""
    wanted, unwanted = request.headers.get("if-match"), request.headers.get("if-none-match")
    try:
        access = access_headers(request.headers)
        found = await objects.head(session, upload.bucket, upload.key, access)
    except ResponseError as error:
        if wanted and isinstance(error, NotFoundError):
            raise
        return  # There is nothing to lose, or no leave to look: the server decides.
    if unwanted == "*":
        message = "the object already exists"
        raise request.error(AlreadyExistsError, message, 412, code="PreconditionFailed")
    if not may_match(wanted, found.etag):
        message = "if_match does not hold"
        raise request.error(PreconditionError, message, 412, code="PreconditionFailed")


async def _find_completed(
    session: Sender, upload: MultipartUpload, parts: Sequence[Part], headers: Mapping[str, str]
) -> ObjectInfo | None:
    """The object, if its ETag shows that it is made of these parts."""
    with suppress(S3RdmaError, ValueError):
        found = await objects.head(session, upload.bucket, upload.key, access_headers(headers))
        if same_etag(found.etag, _usual_etag(parts)):
            return found
    return None


def _describe(part: Part, algorithm: str | None) -> str:
    fields = xml.element("PartNumber", part.number) + xml.element("ETag", part.etag)
    if algorithm is not None:
        fields += xml.element(f"Checksum{algorithm.upper()}", part.checksum)
    return f"<Part>{fields}</Part>"


def _usual_etag(parts: Sequence[Part]) -> str:
    """What most servers call the whole. ETags are opaque, so only a match means anything."""
    digests = b"".join(bytes.fromhex(bare_etag(part.etag or "?")) for part in parts)
    return f"{hashlib.md5(digests, usedforsecurity=False).hexdigest()}-{len(parts)}"


async def abort(session: Sender, upload: MultipartUpload, headers: Mapping[str, str]) -> None:
    request = upload_request("AbortMultipartUpload", "DELETE", upload, headers)
    request.urgent = True
    with suppress(NotFoundError):
        await session.call(request)


async def list_parts(
    session: Sender, upload: MultipartUpload, headers: Mapping[str, str]
) -> list[ListedPart]:
    request = upload_request("ListParts", "GET", upload, headers)
    checksum_tag = f"Checksum{(upload.checksum or '').upper()}"
    parts: dict[int, ListedPart] = {}
    async for page in pages(session, request, _PARTS):
        for item in page.iterfind("Part"):
            number = parse_count(item.findtext("PartNumber"))
            if number is None or len(parts) > MAX_PARTS:
                raise request.error(ResponseError, "the parts listed are unnumbered, or too many")
            parts[number] = ListedPart(
                number=number,
                size=parse_count(item.findtext("Size")),
                etag=item.findtext("ETag"),
                checksum=item.findtext(checksum_tag) or None,
            )
    return [parts[number] for number in sorted(parts)]  # NooBaa lists them in any order.


async def list_uploads(
    session: Sender, bucket: str, prefix: str, headers: Mapping[str, str] | None = None
) -> AsyncIterator[MultipartUpload]:
    query = [("uploads", ""), ("encoding-type", "url"), ("prefix", prefix)]
    request = Request("ListMultipartUploads", "GET", bucket, query=query, headers=headers or {})
    async for page in pages(session, request, _UPLOADS):
        decode = xml.key_decoder(page)
        for item in page.iterfind("Upload"):
            key = decode(item.findtext("Key", ""))
            if key.startswith(prefix):  # Callers abort what is listed, so trust no server's filter.
                yield MultipartUpload(
                    bucket=bucket,
                    key=key,
                    upload_id=item.findtext("UploadId", ""),
                    checksum=item.findtext("ChecksumAlgorithm", "").lower() or None,
                    initiated=xml.find_time(item, "Initiated"),
                    checksum_type=item.findtext("ChecksumType") or None,
                )
