"""Whether a target already holds what its source does.

Sizes that differ settle it. So do times that leave no doubt. Otherwise the contents are compared,
by ETag or checksum; and where the server offers neither, the times decide after all.
"""

import hashlib
import re
from collections.abc import Callable, Iterator, Mapping
from enum import Enum, auto

from s3rdma._util.checksums import Checksum, claimed_checksum, from_metadata
from s3rdma._util.concurrency import in_daemon_thread
from s3rdma.client import Client, lifetime_of
from s3rdma.errors import ResponseError
from s3rdma.s3.operations import objects
from s3rdma.trees.inventory import Item

Object = tuple[str, str]

# Times nearer than this may be in either order: servers round theirs, and clocks differ.
DOUBT_SECONDS = 5.0

_MIB = 1 << 20
_SMALL = 64 << 10
_MD5_ETAG = re.compile(r'"?([0-9a-f]{32})(?:-([1-9][0-9]{0,4}))?"?')
_USUAL_PART_SIZES = [size * _MIB for size in (8, 5, 16, 32, 64, 50, 128, 256, 512)]


class Method(Enum):
    SIZE = auto()
    TIME = auto()
    CONTENT = auto()


class Comparer:
    """Each call takes the source, then the target."""

    def __init__(self, client: Client, method: Method) -> None:
        self._client = client
        self._method = method

    async def is_uploaded(self, path: str, file: Item, where: Object, stored: Item) -> bool:
        if file.size != stored.size or self._needs_no_more(file):
            return file.size == stored.size
        if self._method is Method.TIME and _is_before(file.changed, stored.modified, DOUBT_SECONDS):
            return True
        by_time = _is_before(file.changed, stored.modified) or _has_time_of(file, stored)
        return self._decide(await self._file_matches(path, where, stored), by_time)

    async def is_downloaded(self, where: Object, stored: Item, path: str, file: Item) -> bool:
        """A download gives the file the object's time."""
        if file.size != stored.size or self._needs_no_more(file):
            return file.size == stored.size
        by_time = _has_time_of(file, stored)
        # Within the object's own second, it may have been replaced after it was read.
        is_sure = by_time and _is_before(stored.modified, file.changed, DOUBT_SECONDS)
        if self._method is Method.TIME and is_sure:
            return True
        return self._decide(await self._file_matches(path, where, stored), by_time)

    async def is_copied(self, origin: Object, source: Item, where: Object, target: Item) -> bool:
        if source.size != target.size or self._needs_no_more(source):
            return source.size == target.size
        if _is_md5(source.etag) and source.etag == target.etag:
            return True
        first, second = await self._headers(origin), await self._headers(where)
        one, other = _stored_checksum(first, source), _stored_checksum(second, target)
        same = None
        if one and other and one[0] == other[0]:
            same = one == other
        elif _is_plain_md5(source.etag, first) and _is_plain_md5(target.etag, second):
            same = False
        return self._decide(same, _is_before(source.modified, target.modified))

    def _needs_no_more(self, item: Item) -> bool:
        return self._method is Method.SIZE or not item.size

    def _decide(self, by_content: bool | None, by_time: bool) -> bool:
        return by_time and self._method is Method.TIME if by_content is None else by_content

    async def _file_matches(self, path: str, where: Object, stored: Item) -> bool | None:
        """None if there is no telling. An ETag that matches is proof; one that does not, seldom."""
        etag = _MD5_ETAG.fullmatch(stored.etag or "")
        if etag and not etag[2] and await _digest(stored, _md5, path) == etag[1]:
            return True
        headers = await self._headers(where)
        if claim := _stored_checksum(headers, stored):
            return await _digest(stored, _checksum, path, claim[0]) == claim[1]
        if etag and etag[2]:
            for part_size in _part_sizes(stored.size, int(etag[2])):
                if await _digest(stored, _md5_of_parts, path, part_size) == etag[1]:
                    return True
            return None
        return False if _is_plain_md5(stored.etag, headers) else None

    async def _headers(self, where: Object) -> Mapping[str, str]:
        session = (await lifetime_of(self._client).running()).session
        try:
            info = await objects.head(session, *where, {"x-amz-checksum-mode": "ENABLED"})
        except ResponseError:  # It may be written but not read, or the server refuses the header.
            return {}
        return info.headers


def _is_before(first: float | None, second: float | None, margin: float = 0) -> bool:
    return first is not None and second is not None and first + margin <= second


def _has_time_of(file: Item, stored: Item) -> bool:
    """To the millisecond, or to the second if the file system keeps no more."""
    if file.modified is None or stored.modified is None:
        return False
    return abs(file.modified - stored.modified) < 5e-4 or file.modified == int(stored.modified)


def _stored_checksum(headers: Mapping[str, str], item: Item) -> tuple[str, str] | None:
    return claimed_checksum(headers) or from_metadata(headers, item.size)


def _is_md5(etag: str | None) -> bool:
    return _MD5_ETAG.fullmatch(etag or "") is not None


def _is_plain_md5(etag: str | None, headers: Mapping[str, str]) -> bool:
    """Under KMS or a customer's key an ETag looks like the bytes' MD5, and is not."""
    is_opaque = "kms" in headers.get("x-amz-server-side-encryption", "")
    is_opaque |= "x-amz-server-side-encryption-customer-algorithm" in headers
    return bool(headers) and _is_md5(etag) and "-" not in str(etag) and not is_opaque


def _part_sizes(size: int, count: int) -> list[int]:
    """Guesses at how an object was cut into `count` parts. Each costs a reading of the file."""
    least = -(-size // (count * _MIB)) * _MIB
    guesses = dict.fromkeys([*_USUAL_PART_SIZES, least])
    return [guess for guess in guesses if -(-size // guess) == count][: min(count, 2)]


async def _digest(item: Item, function: Callable[..., str], *args: object) -> str:
    """A small file costs less than a thread, and Ctrl-C must not wait for a large one."""
    return function(*args) if item.size <= _SMALL else await in_daemon_thread(function, *args)


def _chunks(path: str) -> Iterator[bytes]:
    with open(path, "rb") as file:
        while chunk := file.read(_MIB):
            yield chunk


def _md5(path: str) -> str:
    digest = hashlib.md5(usedforsecurity=False)
    for chunk in _chunks(path):
        digest.update(chunk)
    return digest.hexdigest()


def _md5_of_parts(path: str, part_size: int) -> str:
    whole, part, filled = hashlib.md5(usedforsecurity=False), hashlib.md5(usedforsecurity=False), 0
    for chunk in _chunks(path):
        part.update(chunk)
        filled += len(chunk)
        if filled == part_size:
            whole.update(part.digest())
            part, filled = hashlib.md5(usedforsecurity=False), 0
    if filled:
        whole.update(part.digest())
    return whole.hexdigest()


def _checksum(path: str, algorithm: str) -> str:
    checksum = Checksum(algorithm)
    for chunk in _chunks(path):
        checksum.update(chunk)
    return checksum.value()
