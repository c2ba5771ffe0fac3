"""S3's checksums, in the base64 form that headers carry."""

import base64
import hashlib
from collections.abc import Iterable, Mapping, Sequence

from awscrt import checksums as crt

from s3rdma._util.concurrency import in_thread

# How to compute each, how to join two, and its length in bytes.
_CRCS = {
    "crc32c": (crt.crc32c, crt.combine_crc32c, 4),
    "crc32": (crt.crc32, crt.combine_crc32, 4),
    "crc64nvme": (crt.crc64nvme, crt.combine_crc64nvme, 8),
}
_XXHASHES = {
    "xxhash64": crt.XXHash.new_xxhash64,
    "xxhash3": crt.XXHash.new_xxhash3_64,
    "xxhash128": crt.XXHash.new_xxhash3_128,
}
CRCS = frozenset(_CRCS)
HEADERS = {
    name: f"x-amz-checksum-{name}"
    for name in (*_CRCS, "sha256", "sha1", "sha512", "md5", *_XXHASHES)
}
TYPE_HEADER = "x-amz-checksum-type"
FULL_OBJECT, COMPOSITE = "FULL_OBJECT", "COMPOSITE"
# For servers that keep no checksum. docs/integrity.md has the format.
METADATA_HEADER = "x-amz-meta-s3rdma-checksum"

# Below these, the trip to a thread takes the loop longer than the checksum would.
_INLINE_CRC_BYTES = 1 << 20
_INLINE_HASH_BYTES = 64 << 10
_XXHASH_STEP_BYTES = 1 << 20


class Checksum:
    """A running checksum. Large updates release the GIL. Take its `value` once, at the end."""

    def __init__(self, algorithm: str) -> None:
        self.algorithm = algorithm
        self._crc = 0
        self._hash = None
        if algorithm in _XXHASHES:
            self._hash = _XXHASHES[algorithm]()
        elif algorithm not in _CRCS:
            self._hash = hashlib.new(algorithm, usedforsecurity=False)

    def update(self, data: bytes | memoryview) -> None:
        if self.algorithm in _XXHASHES and self._hash is not None:
            for start in range(0, len(data), _XXHASH_STEP_BYTES):  # It takes bytes, and no view.
                self._hash.update(bytes(data[start : start + _XXHASH_STEP_BYTES]))
        elif self._hash is not None:
            self._hash.update(data)
        else:
            self._crc = _CRCS[self.algorithm][0](data, self._crc)

    async def feed(self, data: bytes | memoryview) -> None:
        """`update`, off the loop if it would take long."""
        if len(data) <= (_INLINE_CRC_BYTES if self._hash is None else _INLINE_HASH_BYTES):
            self.update(data)
        else:
            await in_thread(self.update, data)

    def value(self) -> str:
        if self._hash is None:
            digest = self._crc.to_bytes(_CRCS[self.algorithm][2], "big")
        else:
            digest = self._hash.finalize() if self.algorithm in _XXHASHES else self._hash.digest()
        return base64.b64encode(digest).decode()


def checksum_of(algorithm: str, data: bytes | memoryview) -> str:
    checksum = Checksum(algorithm)
    checksum.update(data)
    return checksum.value()


async def compute(algorithm: str, data: bytes | memoryview) -> str:
    checksum = Checksum(algorithm)
    await checksum.feed(data)
    return checksum.value()


def combine(algorithm: str, pieces: Iterable[tuple[str, int]]) -> str:
    """The CRC of pieces laid end to end, from the CRC and the size of each.

    Raises `ValueError` for a value that is no such CRC.
    """
    _, join, length = _CRCS[algorithm]
    crc = 0
    for value, size in pieces:
        digest = base64.b64decode(value, validate=True)
        if len(digest) != length:
            raise ValueError(f"{value!r} is no {algorithm}")
        crc = join(crc, int.from_bytes(digest, "big"), size)
    return base64.b64encode(crc.to_bytes(length, "big")).decode()


def composite(algorithm: str, parts: Sequence[str]) -> str:
    """The checksum of the parts' checksums, with their count. Raises `ValueError` as above."""
    digests = b"".join(base64.b64decode(value, validate=True) for value in parts)
    return f"{checksum_of(algorithm, digests)}-{len(parts)}"


def claimed_checksum(headers: Mapping[str, str]) -> tuple[str, str] | None:
    """The algorithm and value that headers give for plain bytes.

    A composite checksum is one of the parts' checksums, and says nothing without their bounds.
    """
    for algorithm, header in HEADERS.items():
        if value := headers.get(header):
            is_composite = "-" in value or headers.get(TYPE_HEADER) == COMPOSITE
            return None if is_composite else (algorithm, value)
    return None


def to_metadata(algorithm: str, value: str, size: int) -> str:
    return f"v1:{algorithm}:{value}:{size}"


def from_metadata(headers: Mapping[str, str], size: int) -> tuple[str, str] | None:
    """The algorithm and value in the metadata, if they are for an object of this size."""
    match headers.get(METADATA_HEADER, "").split(":"):
        case ["v1", algorithm, value, length] if algorithm in HEADERS and length == str(size):
            return algorithm, value
    return None
