"""Operations on whole objects."""

import hashlib
from collections.abc import AsyncIterator, Generator, Mapping
from contextlib import closing
from dataclasses import replace
from email.utils import formatdate
from time import time
from urllib.parse import unquote

from starlette.responses import Response, StreamingResponse

from s3rdma._checksums import HEADERS
from s3rdma.s3.headers import METADATA_PREFIX
from s3rdma.server import conditions
from s3rdma.server.call import Call, elements, iso_time, xml_response
from s3rdma.server.payload import receive_data
from s3rdma.server.refusal import Refusal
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


def attributes(headers: Mapping[str, str]) -> dict[str, str]:
    """The request headers that are stored with an object."""
    kept = {
        n: v for n, v in headers.items() if n in _STORED_HEADERS or n.startswith(METADATA_PREFIX)
    }
    encodings = kept.pop("content-encoding", "").split(",")
    if encoding := ",".join(e for e in encodings if e.strip() != "aws-chunked").strip():
        kept["content-encoding"] = encoding
    return {"content-type": "binary/octet-stream", **kept}


def checksum_headers(record: Record) -> dict[str, str]:
    return {HEADERS[name]: value for name, value in record.checksums.items()}


def decline_upload(call: Call) -> None:
    if headers := call.offer.decline():
        raise Refusal("RDMANotSupported", "send the data in the body", headers, status=200)


def stored(call: Call, record: Record) -> Response:
    report = call.offer.report(200, record.size) if call.offer.accepted else {}
    return Response(headers={"etag": record.etag, **checksum_headers(record), **report})


def _find(call: Call, bucket: str, key: str, version_id: str | None) -> Record:
    record = call.store.find(bucket, key)
    if record is None:
        raise Refusal("NoSuchKey", "the key does not exist")
    if version_id not in (None, "null"):
        raise Refusal("NoSuchVersion", "this server keeps no versions")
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
        override = call.query.get(f"response-{name}")
        if override and override.isascii() and override.isprintable():
            headers[name] = override
    if span is not None:
        headers["content-range"] = f"bytes {span[0]}-{span[1] - 1}/{record.size}"
    if call.headers.get("x-amz-checksum-mode") == "ENABLED" and span in (None, (0, record.size)):
        headers |= checksum_headers(record)
    return headers


async def _stream(chunks: Generator[bytes, None, None]) -> AsyncIterator[bytes]:
    with closing(chunks):
        for chunk in chunks:
            yield chunk


async def delete_object(call: Call) -> Response:
    if call.query.get("versionId", "null") != "null":
        raise Refusal("NoSuchVersion", "this server keeps no versions")
    if current := call.store.find(call.bucket, call.key):
        conditions.check_write(call.headers, current)
        call.store.delete(call.bucket, call.key)
    return Response(status_code=204)


def copy_source(call: Call) -> Record:
    path, _, version_id = call.headers["x-amz-copy-source"].partition("?versionId=")
    bucket, _, key = unquote(path).removeprefix("/").partition("/")
    record = _find(call, bucket, key, version_id or None)
    conditions.check_read(call.headers, record, "x-amz-copy-source-")
    return record


def copy_data(call: Call, source: Record, span: tuple[int, int], target: BlobWriter) -> str:
    """Returns the copy's ETag."""
    md5 = hashlib.md5(usedforsecurity=False)
    for chunk in call.store.read(source, *span):
        md5.update(chunk)
        target.write(chunk)
    return f'"{md5.hexdigest()}"'


def copied(root: str, record: Record) -> Response:
    return xml_response(root, elements(ETag=record.etag, LastModified=iso_time(record.modified)))


async def copy_object(call: Call) -> Response:
    source = copy_source(call)
    conditions.check_write(call.headers, call.store.find(call.bucket, call.key))
    with call.store.new_blob() as data:
        etag = copy_data(call, source, (0, source.size), data)
        record = replace(source, etag=etag, blobs=[data.blob], modified=time())
        record.checksums = {n: v for n, v in source.checksums.items() if "-" not in v}
        if call.headers.get("x-amz-metadata-directive") == "REPLACE":
            record.headers = attributes(call.headers)
        call.store.put(call.bucket, call.key, record, data)
    return copied("CopyObjectResult", record)
