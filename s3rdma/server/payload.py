"""A request's data, from its body or out of band, checked against every digest that it claims."""

import base64
import hashlib
from collections.abc import AsyncIterator, Callable
from dataclasses import dataclass
from xml.etree.ElementTree import Element

from s3rdma._checksums import HEADERS, Checksum
from s3rdma._options import MAX_PART_SIZE
from s3rdma.s3 import xml
from s3rdma.server import aws_chunked
from s3rdma.server.behaviour import Behaviour
from s3rdma.server.call import Call
from s3rdma.server.refusal import Refusal
from s3rdma_signing import UNSIGNED_PAYLOAD

MAX_DOCUMENT_BYTES = 4 << 20
_WITH_TRAILER = "STREAMING-UNSIGNED-PAYLOAD-TRAILER"


@dataclass(frozen=True, slots=True)
class Received:
    etag: str
    checksums: dict[str, str]


async def receive_data(call: Call, write: Callable[[bytes], object]) -> Received:
    """The data of a PutObject or an UploadPart."""
    if call.offer.accepted and call.headers.get("content-length", "0") != "0":
        raise Refusal("InvalidRequest", "a request with an RDMA token must have no body")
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
        raise Refusal("MalformedXML", f"the body is {error}") from None
    if document.tag != root:
        raise Refusal("MalformedXML", f"the body must be a {root} document")
    return document


async def _receive(
    call: Call,
    pieces: AsyncIterator[bytes],
    write: Callable[[bytes], object],
    limit: int,
    use_checksums: bool,
) -> Received:
    claims = dict(call.headers)
    payload_hash = claims.get("x-amz-content-sha256", UNSIGNED_PAYLOAD)
    if payload_hash == _WITH_TRAILER:
        pieces = aws_chunked.decode(pieces, claims)
    elif payload_hash.startswith("STREAMING-"):
        raise Refusal("NotImplemented", "signed chunks are not supported")
    too_large = Refusal("EntityTooLarge", f"the body may have {limit} bytes")
    if int(claims.get("content-length", 0)) > limit:
        raise too_large

    announced = {*claims, claims.get("x-amz-trailer", "").lower()} if use_checksums else ()
    checksums = [Checksum(name) for name, header in HEADERS.items() if header in announced]
    md5 = hashlib.md5(usedforsecurity=False)
    sha256 = None if payload_hash in (UNSIGNED_PAYLOAD, _WITH_TRAILER) else hashlib.sha256()
    size = 0
    async for piece in pieces:
        size += len(piece)
        if size > limit:
            raise too_large
        for digest in (md5, sha256, *checksums):
            if digest is not None:
                digest.update(piece)
        write(piece)

    if payload_hash == _WITH_TRAILER and claims.get(
        "x-amz-decoded-content-length", str(size)
    ) != str(size):
        raise Refusal("IncompleteBody", "x-amz-decoded-content-length is not the data's length")
    if sha256 is not None and sha256.hexdigest() != payload_hash:
        raise Refusal("XAmzContentSHA256Mismatch", "the body is not the one that was signed")
    values = {checksum.algorithm: checksum.value() for checksum in checksums}
    actual = {HEADERS[name]: value for name, value in values.items()}
    if "content-md5" in claims:
        actual["content-md5"] = base64.b64encode(md5.digest()).decode()
    for header, value in actual.items():
        if claims.get(header) != value:
            raise Refusal("BadDigest", f"the data does not match its {header}")
    return Received(f'"{md5.hexdigest()}"', values)
