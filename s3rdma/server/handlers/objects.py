"""Operations on whole objects."""

import asyncio
import hashlib
import itertools
import re
from collections.abc import AsyncIterator, Generator, Iterable, Mapping
from contextlib import closing
from email.utils import formatdate
from urllib.parse import unquote_to_bytes

from starlette.responses import Response, StreamingResponse

from s3rdma._util.checksums import COMPOSITE, FULL_OBJECT, HEADERS, TYPE_HEADER, Checksum
from s3rdma.s3.headers import METADATA_PREFIX
from s3rdma.server import conditions
from s3rdma.server.call import Call, elements, iso_time, xml_response
from s3rdma.server.errors import S3Error
from s3rdma.server.handlers.tagging import tags_in
from s3rdma.server.payload import known_algorithm, receive_data
from s3rdma.server.store.blobs import CHUNK_BYTES, BlobWriter
from s3rdma.server.store.objects import Record

_STORED_HEADERS = (
    "cache-control",
    "content-disposition",
    "content-encoding",
    "content-language",
    "content-type",
    "expires",
)
# Only reported: nothing is encrypted or archived. A copy does not inherit them.
_PLACEMENT_HEADERS = (
    "x-amz-server-side-encryption",
    "x-amz-server-side-encryption-aws-kms-key-id",
    "x-amz-server-side-encryption-bucket-key-enabled",
    "x-amz-storage-class",
    "x-amz-website-redirect-location",
)
_CONTROL = re.compile(r"[\x00-\x1f\x7f]")


def attributes(headers: Mapping[str, str]) -> dict[str, str]:
    """The request headers that are stored with an object."""
    kept = {
        n: v for n, v in headers.items() if n in _STORED_HEADERS or n.startswith(METADATA_PREFIX)
    }
    encodings = kept.pop("content-encoding", "").split(",")
    if encoding := ",".join(e for e in encodings if e.strip() != "aws-chunked").strip():
        kept["content-encoding"] = encoding
    return {"content-type": "binary/octet-stream", **kept, **_placement(headers)}


def _placement(headers: Mapping[str, str]) -> dict[str, str]:
    return {name: headers[name] for name in _PLACEMENT_HEADERS if name in headers}


def _checksum_headers(record: Record) -> dict[str, str]:
    return {HEADERS[name]: value for name, value in record.checksums.items()}


def checksum_elements(record: Record) -> str:
    return elements(**{f"Checksum{name.upper()}": v for name, v in record.checksums.items()})


def checksum_type(record: Record) -> str | None:
    return next((COMPOSITE if "-" in v else FULL_OBJECT for v in record.checksums.values()), None)


def decline_upload(call: Call) -> None:
    if headers := call.offer.decline():
        raise S3Error("RDMANotSupported", "send the data in the body", headers, status=200)


def stored(call: Call, record: Record) -> Response:
    report = call.offer.report(200, record.size) if call.offer.accepted else {}
    return Response(headers={"etag": record.etag, **_checksum_headers(record), **report})


async def put_object(call: Call) -> Response:
    call.store.check_bucket(call.bucket)
    decline_upload(call)
    with call.store.new_blob() as data:
        received = await receive_data(call, data.write)
        conditions.check_write(call.headers, call.store.find(call.bucket, call.key))
        record = Record(received.etag, attributes(call.headers), received.checksums, [data.blob])
        record.tags = tags_in(call.headers)
        call.store.put(call.bucket, call.key, record, data)
    return stored(call, record)


async def get_object(call: Call) -> Response:
    """HeadObject too."""
    record = call.find_object()
    conditions.check_read(call.headers, record)
    span = _span_asked_for(call, record)
    start, stop = span or (0, record.size)
    status, size = 206 if span else 200, stop - start
    headers = _describe(call, record, span)
    if call.request.method == "HEAD":
        return Response(None, status, {**headers, "content-length": str(size)})

    headers |= call.offer.decline()
    chunks = call.store.read(record, start, stop)
    if call.offer.accepted:
        with closing(chunks):
            await call.offer.push(chunks, size)
        return Response(None, status, headers | call.offer.report(status, size))
    if size <= CHUNK_BYTES:
        return Response(b"".join(chunks), status, headers)
    return StreamingResponse(_stream(chunks), status, {**headers, "content-length": str(size)})


def _part_spans(record: Record) -> list[tuple[int, int]]:
    """Each part is one blob. An object that was put whole is its own part 1."""
    return list(itertools.pairwise(itertools.accumulate((b.size for b in record.blobs), initial=0)))


def _span_asked_for(call: Call, record: Record) -> tuple[int, int] | None:
    if "partNumber" not in call.query:
        return conditions.parse_range(call.headers.get("range"), record.size)
    if "range" in call.headers:
        raise S3Error("InvalidRequest", "give a range or a partNumber, not both")
    number, spans = call.number("partNumber", 0), _part_spans(record)
    if number < 1:
        raise S3Error("InvalidArgument", "partNumber starts at 1")
    if number > len(spans):
        raise S3Error("InvalidPartNumber", f"the object has {len(spans)} parts", status=416)
    return spans[number - 1] if record.size else None


def _describe(call: Call, record: Record, span: tuple[int, int] | None) -> dict[str, str]:
    headers = {
        **record.headers,
        "etag": record.etag,
        "last-modified": formatdate(record.modified, usegmt=True),
        "accept-ranges": "bytes",
    }
    for name in _STORED_HEADERS:
        if override := call.query.get(f"response-{name}"):
            if _CONTROL.search(override):
                raise S3Error("InvalidArgument", f"response-{name} holds a control character")
            headers[name] = override.encode().strip().decode("latin-1")
    if span is not None:
        headers["content-range"] = f"bytes {span[0]}-{span[1] - 1}/{record.size}"
    if "partNumber" in call.query and "-" in record.etag:
        headers["x-amz-mp-parts-count"] = str(len(record.blobs))
    if record.tags:
        headers["x-amz-tagging-count"] = str(len(record.tags))
    asked = call.headers.get("x-amz-checksum-mode") == "ENABLED"
    if asked and (checksums := _checksums_for(call, record, span)):
        headers |= {**checksums, TYPE_HEADER: str(checksum_type(record))}
    return headers


def _checksums_for(call: Call, record: Record, span: tuple[int, int] | None) -> dict[str, str]:
    """As in S3, a range has one only if it is the whole object, or one part of a composite."""
    whole = _checksum_headers(record)
    if span is None:
        return whole
    is_whole = span == (0, record.size)
    if record.part_checksums and ("partNumber" in call.query or not is_whole):
        part = dict(zip(_part_spans(record), record.part_checksums, strict=True)).get(span)
        return dict.fromkeys(whole, part) if part else {}
    # S3 leaves the count off here, so a composite looks like a checksum of the bytes.
    return {name: value.partition("-")[0] for name, value in whole.items()} if is_whole else {}


async def _stream(chunks: Generator[bytes, None, None]) -> AsyncIterator[bytes]:
    with closing(chunks):
        for chunk in chunks:
            yield chunk
            await asyncio.sleep(0)  # Sending to a client that has gone never waits.


async def delete_object(call: Call) -> Response:
    if call.query.get("versionId", "null") != "null":
        raise S3Error("NoSuchVersion", "this server keeps no versions")
    if current := call.store.find(call.bucket, call.key):
        conditions.check_write(call.headers, current)
        call.store.delete(call.bucket, call.key)
    return Response(status_code=204)


def _source_name(call: Call) -> tuple[str, str, str | None]:
    path, _, version_id = call.headers["x-amz-copy-source"].partition("?versionId=")
    try:
        name = unquote_to_bytes(path.encode("latin-1")).decode()
    except UnicodeError:
        name = ""
    bucket, _, key = name.removeprefix("/").partition("/")
    if not key:
        raise S3Error("InvalidArgument", "x-amz-copy-source must be bucket/key, in UTF-8")
    return bucket, key, version_id or None


def copy_source(call: Call) -> Record:
    record = call.find_object(_source_name(call))
    conditions.check_read(call.headers, record, "x-amz-copy-source-")
    return record


def copy_data(
    call: Call, source: Record, span: tuple[int, int], target: BlobWriter, algorithms: Iterable[str]
) -> Record:
    md5 = hashlib.md5(usedforsecurity=False)
    checksums = [Checksum(algorithm) for algorithm in algorithms]
    for chunk in call.store.read(source, *span):
        md5.update(chunk)
        for checksum in checksums:
            checksum.update(chunk)
        target.write(chunk)
    values = {checksum.algorithm: checksum.value() for checksum in checksums}
    return Record(f'"{md5.hexdigest()}"', checksums=values, blobs=[target.blob])


def copied(root: str, record: Record) -> Response:
    fields = elements(ETag=record.etag, LastModified=iso_time(record.modified))
    return xml_response(root, fields, checksum_elements(record))


def _replaces(call: Call, directive: str) -> bool:
    value = call.headers.get(directive, "COPY")
    if value not in ("COPY", "REPLACE"):
        raise S3Error("InvalidArgument", f"{directive} must be COPY or REPLACE")
    return value == "REPLACE"


async def copy_object(call: Call) -> Response:
    source = copy_source(call)
    inherited = {n: v for n, v in source.headers.items() if n not in _PLACEMENT_HEADERS}
    headers = inherited | _placement(call.headers)
    if _replaces(call, "x-amz-metadata-directive"):
        headers = attributes(call.headers)
    tags = tags_in(call.headers) if _replaces(call, "x-amz-tagging-directive") else source.tags
    asked = call.headers.get("x-amz-checksum-algorithm")
    algorithms = [known_algorithm(asked)] if asked else list(source.checksums)
    conditions.check_write(call.headers, call.store.find(call.bucket, call.key))
    with call.store.new_blob() as data:
        record = copy_data(call, source, (0, source.size), data, algorithms)
        record.headers, record.tags = headers, tags
        call.store.put(call.bucket, call.key, record, data)
    return copied("CopyObjectResult", record)
