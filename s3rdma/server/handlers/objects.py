"""Operations on whole objects."""

import asyncio
import hashlib
import re
from collections.abc import AsyncIterator, Generator, Iterable, Mapping
from contextlib import closing
from email.utils import formatdate
from urllib.parse import unquote_to_bytes

from starlette.responses import Response, StreamingResponse

from s3rdma._util.checksums import HEADERS, Checksum
from s3rdma.s3.headers import METADATA_PREFIX
from s3rdma.server import conditions
from s3rdma.server.call import Call, elements, iso_time, xml_response
from s3rdma.server.errors import S3Error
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
_CONTROL = re.compile(r"[\x00-\x1f\x7f]")


def attributes(headers: Mapping[str, str]) -> dict[str, str]:
    """The request headers that are stored with an object."""
    kept = {
        n: v for n, v in headers.items() if n in _STORED_HEADERS or n.startswith(METADATA_PREFIX)
    }
    encodings = kept.pop("content-encoding", "").split(",")
    if encoding := ",".join(e for e in encodings if e.strip() != "aws-chunked").strip():
        kept["content-encoding"] = encoding
    return {"content-type": "binary/octet-stream", **kept}


def _checksum_headers(record: Record) -> dict[str, str]:
    return {HEADERS[name]: value for name, value in record.checksums.items()}


def checksum_elements(record: Record) -> str:
    return elements(**{f"Checksum{name.upper()}": v for name, v in record.checksums.items()})


def _is_composite(checksum: str) -> bool:
    return "-" in checksum


def decline_upload(call: Call) -> None:
    if headers := call.offer.decline():
        raise S3Error("RDMANotSupported", "send the data in the body", headers, status=200)


def stored(call: Call, record: Record) -> Response:
    report = call.offer.report(200, record.size) if call.offer.accepted else {}
    return Response(headers={"etag": record.etag, **_checksum_headers(record), **report})


def _find(call: Call, bucket: str, key: str, version_id: str | None) -> Record:
    record = call.store.find(bucket, key)
    if record is None:
        raise S3Error("NoSuchKey", "the key does not exist")
    if version_id not in (None, "null"):
        raise S3Error("NoSuchVersion", "this server keeps no versions")
    return record


async def put_object(call: Call) -> Response:
    call.store.check_bucket(call.bucket)
    decline_upload(call)
    with call.store.new_blob() as data:
        received = await receive_data(call, data.write)
        conditions.check_write(call.headers, call.store.find(call.bucket, call.key))
        record = Record(received.etag, attributes(call.headers), received.checksums, [data.blob])
        call.store.put(call.bucket, call.key, record, data)
    return stored(call, record)


async def get_object(call: Call) -> Response:
    """HeadObject too."""
    record = _find(call, call.bucket, call.key, call.query.get("versionId"))
    conditions.check_read(call.headers, record)
    span = conditions.parse_range(call.headers.get("range"), record.size)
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
    if call.headers.get("x-amz-checksum-mode") == "ENABLED" and span in (None, (0, record.size)):
        headers |= _checksum_headers(record)
        for value in record.checksums.values():
            headers["x-amz-checksum-type"] = "COMPOSITE" if _is_composite(value) else "FULL_OBJECT"
    return headers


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
    record = _find(call, *_source_name(call))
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


async def copy_object(call: Call) -> Response:
    source = copy_source(call)
    directive = call.headers.get("x-amz-metadata-directive", "COPY")
    if directive not in ("COPY", "REPLACE"):
        raise S3Error("InvalidArgument", "x-amz-metadata-directive must be COPY or REPLACE")
    asked = call.headers.get("x-amz-checksum-algorithm")
    algorithms = [known_algorithm(asked)] if asked else list(source.checksums)
    conditions.check_write(call.headers, call.store.find(call.bucket, call.key))
    with call.store.new_blob() as data:
        record = copy_data(call, source, (0, source.size), data, algorithms)
        record.headers = source.headers if directive == "COPY" else attributes(call.headers)
        call.store.put(call.bucket, call.key, record, data)
    return copied("CopyObjectResult", record)
