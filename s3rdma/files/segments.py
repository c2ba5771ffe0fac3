"""The stored layout: a file is the object `key` or, if there is none, `key.0`, `key.1`, ..."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from s3rdma._util.validation import MAX_KEY_BYTES
from s3rdma.client import Client
from s3rdma.errors import IntegrityError, NotFoundError
from s3rdma.s3.headers import account_headers, same_etag

Headers = Mapping[str, str] | None

_DIGITS = re.compile(r"[0-9]+")
_FAULTS_SHOWN = 5


@dataclass(frozen=True, slots=True, kw_only=True)
class Segment:
    """One of a file's objects. `number` is None for the object under the file's own key."""

    key: str
    number: int | None
    size: int
    etag: str | None

    def is_version(self, size: int, etag: str | None) -> bool:
        """Whether an object with this size and ETag is the same. With no ETag, the size tells."""
        return size == self.size and (not etag or not self.etag or same_etag(etag, self.etag))


def segment_key(key: str, number: int) -> str:
    return f"{key}.{number}"


def segment_number(key: str, candidate: str) -> int | None:
    """The number of `candidate` among the segments of `key`; None if it is not one of them."""
    stem, _, suffix = candidate.rpartition(".")
    return int(suffix) if stem == key and _DIGITS.fullmatch(suffix) else None


async def discover(client: Client, bucket: str, key: str, headers: Headers = None) -> list[Segment]:
    """The objects that make up the file, in order."""
    whole = await find_object(client, bucket, key, headers)
    found = [whole] if whole else await find_segments(client, bucket, key, headers)
    if not found:
        message = f"there is no object {key!r}, and no segment {segment_key(key, 0)!r}"
        raise NotFoundError(
            message, operation="open", bucket=bucket, key=key, status=404, code="NoSuchKey"
        )
    return found


async def find_object(
    client: Client, bucket: str, key: str, headers: Headers = None
) -> Segment | None:
    try:
        info = await client.head(bucket, key, headers=headers)
    except NotFoundError:
        return None
    return Segment(key=key, number=None, size=info.size, etag=info.etag)


async def find_segments(
    client: Client, bucket: str, key: str, headers: Headers = None
) -> list[Segment]:
    """The segments in order, if there are any. Gaps and duplicates raise `IntegrityError`."""
    found = await list_segments(client, bucket, key, headers)
    if not describe_faults(key, found):
        return found
    # Listings run in text order, so one can pass `.19` just before a live writer stores it, and
    # still reach `.20`. All below a segment that has been seen must be in the next listing.
    highest = found[-1].number or 0
    again = await list_segments(client, bucket, key, headers)
    found = [segment for segment in again if (segment.number or 0) <= highest]
    if faults := describe_faults(key, found):
        if len(faults) > _FAULTS_SHOWN:
            faults[_FAULTS_SHOWN:] = [f"and {len(faults) - _FAULTS_SHOWN} more"]
        raise IntegrityError("; ".join(faults), operation="open", bucket=bucket, key=key)
    return found


async def list_segments(
    client: Client, bucket: str, key: str, headers: Headers = None
) -> list[Segment]:
    """Every object named like a segment, by number, whether or not they make a file."""
    if len(segment_key(key, 0).encode()) > MAX_KEY_BYTES:
        return []
    found = [
        Segment(key=entry.key, number=number, size=entry.size, etag=entry.etag)
        async for entry in client.list(
            bucket, f"{key}.", "/", headers=account_headers(headers or {})
        )
        if (number := segment_number(key, entry.key)) is not None
    ]
    return sorted(found, key=lambda segment: segment.number or 0)


def describe_faults(key: str, segments: Sequence[Segment]) -> list[str]:
    """A sentence for each gap and each duplicate among segments that are sorted by number."""
    faults = []
    expected = 0
    for index, segment in enumerate(segments):
        number = segment.number or 0
        if number < expected:
            faults.append(
                f"{segments[index - 1].key!r} and {segment.key!r} are both segment {number}"
            )
        elif number == expected + 1:
            faults.append(f"segment {segment_key(key, expected)!r} is missing")
        elif number > expected:
            first, last = segment_key(key, expected), segment_key(key, number - 1)
            faults.append(f"segments {first!r} to {last!r} are missing")
        expected = number + 1
    return faults
