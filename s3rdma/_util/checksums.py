"""S3's checksums, in the base64 form that headers carry."""

import base64
import hashlib
from collections.abc import Mapping

from awscrt import checksums as crt

from s3rdma._util.concurrency import in_thread

_CRCS = {"crc32c": (crt.crc32c, 4), "crc32": (crt.crc32, 4), "crc64nvme": (crt.crc64nvme, 8)}
HEADERS = {name: f"x-amz-checksum-{name}" for name in (*_CRCS, "sha256", "sha1")}
# Below these, the trip to a thread takes the loop longer than the checksum would.
_INLINE_CRC_BYTES = 1 << 20
_INLINE_HASH_BYTES = 64 << 10


class Checksum:
    """A running checksum. Large updates release the GIL."""

    def __init__(self, algorithm: str) -> None:
        self.algorithm = algorithm
        self._crc = 0
        self._hash = None if algorithm in _CRCS else hashlib.new(algorithm)

    def update(self, data: bytes | memoryview) -> None:
        if self._hash is not None:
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
        if self._hash is not None:
            digest = self._hash.digest()
        else:
            digest = self._crc.to_bytes(_CRCS[self.algorithm][1], "big")
        return base64.b64encode(digest).decode()


def checksum_of(algorithm: str, data: bytes | memoryview) -> str:
    checksum = Checksum(algorithm)
    checksum.update(data)
    return checksum.value()


async def compute(algorithm: str, data: bytes | memoryview) -> str:
    checksum = Checksum(algorithm)
    await checksum.feed(data)
    return checksum.value()


def claimed_checksum(headers: Mapping[str, str]) -> tuple[str, str] | None:
    """The algorithm and value that headers give for plain bytes.

    A composite checksum is one of the parts' checksums, and says nothing without their bounds.
    """
    for algorithm, header in HEADERS.items():
        if value := headers.get(header):
            composite = "-" in value or headers.get("x-amz-checksum-type") == "COMPOSITE"
            return None if composite else (algorithm, value)
    return None
