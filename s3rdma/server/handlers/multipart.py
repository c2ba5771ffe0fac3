"""Multipart uploads."""

import hashlib
from collections.abc import Callable
from xml.etree.ElementTree import Element

from starlette.responses import Response

from s3rdma._util import checksums
from s3rdma._util.checksums import COMPOSITE, FULL_OBJECT, HEADERS, TYPE_HEADER
from s3rdma.config.options import MAX_PARTS, MIN_PART_SIZE
from s3rdma.s3.headers import bare_etag, parse_count, same_etag
from s3rdma.server import conditions
from s3rdma.server.behaviour import Behaviour
from s3rdma.server.call import Call, elements, iso_time, xml_response
from s3rdma.server.errors import S3Error
from s3rdma.server.handlers import objects
from s3rdma.server.handlers.tagging import tags_in
from s3rdma.server.payload import known_algorithm, receive_data, receive_document
from s3rdma.server.store.blobs import BlobWriter
from s3rdma.server.store.objects import Record

# As in S3, with the default first. Hashes can only be composite.
_CHECKSUM_TYPES: dict[str, tuple[str, ...]] = {
    "crc32": (COMPOSITE, FULL_OBJECT),
    "crc32c": (COMPOSITE, FULL_OBJECT),
    "crc64nvme": (FULL_OBJECT,),
}


async def create_upload(call: Call) -> Response:
    """An upload's record holds its checksum's type where an object's holds the value."""
    record = Record(headers=objects.attributes(call.headers), tags=tags_in(call.headers))
    agreed = {}
    asked = call.headers.get("x-amz-checksum-algorithm")
    if asked and call.behaviour is not Behaviour.NOOBAA:
        algorithm = known_algorithm(asked)
        kinds = _CHECKSUM_TYPES.get(algorithm, (COMPOSITE,))
        record.checksums[algorithm] = call.headers.get(TYPE_HEADER, kinds[0])
        if record.checksums[algorithm] not in kinds:
            raise S3Error("InvalidRequest", f"the type of {algorithm} is {' or '.join(kinds)}")
        agreed = {"x-amz-checksum-algorithm": asked, TYPE_HEADER: record.checksums[algorithm]}
    upload_id = call.store.create_upload(call.bucket, call.key, record)
    fields = elements(Bucket=call.bucket, Key=_printable(call.key), UploadId=upload_id)
    return xml_response("InitiateMultipartUploadResult", fields, headers=agreed)


def _printable(key: str) -> str | None:
    """XML cannot carry every key, and these replies have no URL encoding."""
    return key if key.isprintable() else None


def _upload(call: Call) -> tuple[str, Record]:
    upload_id = call.query["uploadId"]
    return upload_id, call.store.upload(call.bucket, call.key, upload_id)


def _part_number(call: Call) -> int:
    _upload(call)
    number = call.number("partNumber", 0)
    if not 1 <= number <= MAX_PARTS:
        raise S3Error("InvalidArgument", f"partNumber must be 1 to {MAX_PARTS}")
    return number


async def upload_part(call: Call) -> Response:
    number = _part_number(call)
    objects.decline_upload(call)
    with call.store.new_blob() as data:
        received = await receive_data(call, _part_writer(call, number, data))
        record = Record(received.etag, checksums=received.checksums, blobs=[data.blob])
        call.store.put_part(_upload(call)[0], number, record, data)
    return objects.stored(call, record)


def _part_writer(call: Call, number: int, data: BlobWriter) -> Callable[[bytes], None]:
    """NooBaa writes such a part at offset 0, so that its own place in the file stays empty."""
    misplaced = (
        call.behaviour is Behaviour.NOOBAA
        and call.offer.accepted
        and number > 1
        and "x-amz-decoded-content-length" not in call.headers
    )
    return (lambda piece: data.write(bytes(len(piece)))) if misplaced else data.write


async def copy_part(call: Call) -> Response:
    number = _part_number(call)
    source = objects.copy_source(call)
    span = conditions.parse_copy_range(call.headers.get("x-amz-copy-source-range"), source.size)
    upload_id, upload = _upload(call)
    with call.store.new_blob() as data:
        record = objects.copy_data(call, source, span, data, upload.checksums)
        call.store.put_part(upload_id, number, record, data)
    return objects.copied("CopyPartResult", record)


async def complete_upload(call: Call) -> Response:
    # A checksum header here is the object's, not the body's.
    document = await receive_document(call, "CompleteMultipartUpload", use_checksums=False)
    upload_id, upload = _upload(call)
    parts = _chosen_parts(document, dict(call.store.parts(upload_id)))
    conditions.check_write(call.headers, call.store.find(call.bucket, call.key))
    digests = b"".join(bytes.fromhex(bare_etag(part.etag)) for part in parts)
    etag = f'"{hashlib.md5(digests, usedforsecurity=False).hexdigest()}-{len(parts)}"'
    record = Record(etag, upload.headers, blobs=[blob for part in parts for blob in part.blobs])
    record.tags = upload.tags
    if call.headers.get("x-amz-mp-object-size", str(record.size)) != str(record.size):
        raise S3Error("InvalidRequest", "x-amz-mp-object-size is not the sum of the parts' sizes")
    for algorithm, kind in upload.checksums.items():
        if call.headers.get(TYPE_HEADER, kind) != kind:
            raise S3Error("InvalidRequest", f"the upload was created with a {kind} checksum")
        if value := _whole_checksum(call, algorithm, kind, record, parts):
            if call.headers.get(HEADERS[algorithm], value) not in (value, value.partition("-")[0]):
                raise S3Error("BadDigest", f"the object does not match its {algorithm}")
            record.checksums[algorithm] = value
            if kind == COMPOSITE:
                record.part_checksums = [part.checksums[algorithm] for part in parts]
    call.store.complete_upload(call.bucket, call.key, upload_id, record)
    fields = elements(Bucket=call.bucket, Key=_printable(call.key), ETag=etag)
    fields += objects.checksum_elements(record)
    fields += elements(ChecksumType=objects.checksum_type(record))
    return xml_response("CompleteMultipartUploadResult", fields)


def _chosen_parts(document: Element, held: dict[int, Record]) -> list[Record]:
    parts, previous = [], 0
    for item in document.iterfind("Part"):
        number = parse_count(item.findtext("PartNumber")) or 0
        part = held.get(number)
        if part is None or not same_etag(item.findtext("ETag"), part.etag):
            raise S3Error("InvalidPart", f"part {number} is missing, or has another ETag")
        for name, value in part.checksums.items():
            if item.findtext(f"Checksum{name.upper()}", value) != value:
                raise S3Error("InvalidPart", f"part {number} has another checksum")
        if number <= previous:
            raise S3Error("InvalidPartOrder", "parts must be in ascending order")
        parts.append(part)
        previous = number
    if not parts:
        raise S3Error("MalformedXML", "the request names no parts")
    if any(part.size < MIN_PART_SIZE for part in parts[:-1]):
        raise S3Error("EntityTooSmall", "every part but the last must hold at least 5 MiB")
    return parts


def _whole_checksum(
    call: Call, algorithm: str, kind: str, whole: Record, parts: list[Record]
) -> str | None:
    values = [part.checksums[algorithm] for part in parts if algorithm in part.checksums]
    if kind == COMPOSITE:
        return checksums.composite(algorithm, values) if len(values) == len(parts) else None
    if len(values) == len(parts):
        return checksums.combine(algorithm, zip(values, (p.size for p in parts), strict=True))
    checksum = checksums.Checksum(algorithm)
    for chunk in call.store.read(whole, 0, whole.size):
        checksum.update(chunk)
    return checksum.value()


async def abort_upload(call: Call) -> Response:
    call.store.abort_upload(call.bucket, call.key, call.query["uploadId"])
    return Response(status_code=204)


async def list_parts(call: Call) -> Response:
    upload_id, _ = _upload(call)
    after = min(call.number("part-number-marker", 0), MAX_PARTS)
    page, size, truncated = call.page(call.store.parts(upload_id, after), "max-parts")
    head = elements(
        Bucket=call.bucket,
        Key=_printable(call.key),
        UploadId=upload_id,
        MaxParts=size,
        IsTruncated=truncated,
        NextPartNumberMarker=page[-1][0] if page else None,
    )
    if call.behaviour is Behaviour.NOOBAA:
        page.reverse()
    listed = (
        f"<Part>{elements(PartNumber=number, ETag=part.etag, Size=part.size)}"
        f"{elements(LastModified=iso_time(part.modified))}{objects.checksum_elements(part)}</Part>"
        for number, part in page
    )
    return xml_response("ListPartsResult", head, *listed)


async def list_uploads(call: Call) -> Response:
    if call.query.get("delimiter"):
        raise S3Error("NotImplemented", "this server lists uploads with no delimiter")
    where = (call.query.get(name, "") for name in ("prefix", "key-marker", "upload-id-marker"))
    page, size, truncated = call.page(call.store.uploads(call.bucket, *where), "max-uploads")
    last_key, last_id = page[-1][:2] if truncated else (None, None)
    head = call.key_element("NextKeyMarker", last_key) + elements(
        Bucket=call.bucket,
        MaxUploads=size,
        IsTruncated=truncated,
        NextUploadIdMarker=last_id,
        EncodingType=call.encoding,
    )
    listed = (
        f"<Upload>{call.key_element('Key', key)}"
        f"{elements(UploadId=upload_id, Initiated=iso_time(upload.modified))}"
        f"{elements(ChecksumAlgorithm=''.join(upload.checksums).upper() or None)}"
        f"{elements(ChecksumType=''.join(upload.checksums.values()) or None)}</Upload>"
        for key, upload_id, upload in page
    )
    return xml_response("ListMultipartUploadsResult", head, *listed)
