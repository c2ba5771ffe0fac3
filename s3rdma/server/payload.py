"""A request's data, from its body or out of band, checked against every digest that it claims."""

import base64
import hashlib
from collections.abc import AsyncIterator, Callable, Mapping
from dataclasses import dataclass
from xml.etree.ElementTree import Element

from s3rdma._util.checksums import HEADERS, Checksum
from s3rdma.config.options import MAX_PART_SIZE
from s3rdma.s3 import xml
from s3rdma.server import aws_chunked
from s3rdma.server.behaviour import Behaviour
from s3rdma.server.call import Call
from s3rdma.server.errors import S3Error
from s3rdma_signing import UNSIGNED_PAYLOAD

MAX_DOCUMENT_BYTES = 4 << 20
_WITH_TRAILER = "STREAMING-UNSIGNED-PAYLOAD-TRAILER"
_NOT_DIGESTS = ("x-amz-checksum-algorithm", "x-amz-checksum-mode", "x-amz-checksum-type")


@dataclass(frozen=True, slots=True)
class Received:
    etag: str
    checksums: dict[str, str]


async def receive_data(call: Call, write: Callable[[bytes], object]) -> Received:
    """The data of a PutObject or an UploadPart."""
    has_body = "transfer-encoding" in call.headers or int(call.headers.get("content-length", 0))
    if call.offer.accepted and has_body:
        raise S3Error("InvalidRequest", "a request with an RDMA token must have no body")
    careless = call.behaviour is Behaviour.NOOBAA or (
        call.behaviour is Behaviour.UNAWARE and call.offer.made
    )
    pieces = call.offer.pull() if call.offer.accepted else call.request.stream()
    return await _receive(call, pieces, write, MAX_PART_SIZE, use_checksums=not careless)


async def receive_document(call: Call, root: str, *, use_checksums: bool = True) -> Element:
    body = bytearray()
    await _receive(call, call.request.stream(), body.extend, MAX_DOCUMENT_BYTES, use_checksums)
    try:
        document = xml.parse(bytes(body))
    except ValueError as error:
        raise S3Error("MalformedXML", f"the body is {error}") from None
    if document.tag != root:
        raise S3Error("MalformedXML", f"the body must be a {root} document")
    return document


async def _receive(
    call: Call,
    pieces: AsyncIterator[bytes],
    write: Callable[[bytes], object],
    limit: int,
    use_checksums: bool,
) -> Received:
    headers = call.headers
    if "upgrade" in headers:  # The HTTP parser skips such a request's body.
        raise S3Error("InvalidRequest", "a request with a body must not ask for an upgrade")
    payload_hash = headers.get("x-amz-content-sha256", UNSIGNED_PAYLOAD)
    chunked, trailers = payload_hash == _WITH_TRAILER, dict[str, str]()
    if chunked:
        pieces = aws_chunked.decode(pieces, trailers)
    elif payload_hash.startswith("STREAMING-"):
        raise S3Error("NotImplemented", "signed chunks are not supported")
    too_large = S3Error("EntityTooLarge", f"the body may have {limit} bytes")
    if int(headers.get("content-length", 0)) > limit:
        raise too_large

    checksums = _announced_checksums(headers) if use_checksums else []
    md5 = hashlib.md5(usedforsecurity=False)
    sha256 = None if chunked or payload_hash == UNSIGNED_PAYLOAD else hashlib.sha256()
    size = 0
    async for piece in pieces:
        size += len(piece)
        if size > limit:
            raise too_large
        for digest in (md5, sha256, *checksums):
            if digest is not None:
                digest.update(piece)
        write(piece)

    if chunked and headers.get("x-amz-decoded-content-length", str(size)) != str(size):
        raise S3Error("IncompleteBody", "x-amz-decoded-content-length is not the data's length")
    if sha256 is not None and sha256.hexdigest() != payload_hash:
        raise S3Error("XAmzContentSHA256Mismatch", "the body is not the one that was signed")
    values = {checksum.algorithm: checksum.value() for checksum in checksums}
    actual = {HEADERS[name]: value for name, value in values.items()}
    if "content-md5" in headers:
        actual["content-md5"] = base64.b64encode(md5.digest()).decode()
    claims = {**trailers, **headers}  # Trailers are not signed, so they overrule nothing.
    for header, value in actual.items():
        if claims.get(header) != value:
            raise S3Error("BadDigest", f"the data does not match its {header}")
    return Received(f'"{md5.hexdigest()}"', values)


def _announced_checksums(headers: Mapping[str, str]) -> list[Checksum]:
    names = {*headers, *headers.get("x-amz-trailer", "").lower().replace(",", " ").split()}
    return [
        Checksum(known_algorithm(name.removeprefix("x-amz-checksum-")))
        for name in sorted(names)
        if name.startswith("x-amz-checksum-") and name not in _NOT_DIGESTS
    ]


def known_algorithm(name: str) -> str:
    """A checksum that went unchecked would pass for one that held."""
    if name.lower() not in HEADERS:
        raise S3Error("InvalidRequest", f"the checksum algorithm must be one of {list(HEADERS)}")
    return name.lower()
