"""Conditional and ranged requests."""

import re
from collections.abc import Mapping

from s3rdma.s3.headers import parse_http_date, same_etag
from s3rdma.server.errors import S3Error
from s3rdma.server.store.objects import Record

_RANGE = re.compile(r"bytes=([0-9]{0,19})-([0-9]{0,19})")


def _matches(condition: str, record: Record) -> bool:
    return any(tag.strip() == "*" or same_etag(tag, record.etag) for tag in condition.split(","))


def _failed() -> S3Error:
    return S3Error("PreconditionFailed", "a condition does not hold")


def check_read(headers: Mapping[str, str], record: Record, prefix: str = "") -> None:
    """With `prefix`, these are a copy's conditions on its source, and all fail alike."""
    match, none_match = headers.get(f"{prefix}if-match"), headers.get(f"{prefix}if-none-match")
    not_after = parse_http_date(headers.get(f"{prefix}if-unmodified-since"))
    after = parse_http_date(headers.get(f"{prefix}if-modified-since"))
    modified = int(record.modified)
    if not _matches(match, record) if match else not_after and modified > not_after.timestamp():
        raise _failed()
    if _matches(none_match, record) if none_match else after and modified <= after.timestamp():
        raise _failed() if prefix else S3Error("NotModified", "", {"etag": record.etag})


def check_write(headers: Mapping[str, str], current: Record | None) -> None:
    if "if-match" in headers:
        if current is None:
            raise S3Error("NoSuchKey", "the key does not exist")
        if not _matches(headers["if-match"], current):
            raise _failed()
    if "if-none-match" in headers and current and _matches(headers["if-none-match"], current):
        raise _failed()


def parse_copy_range(text: str | None, size: int) -> tuple[int, int]:
    """Unlike a read's, it is never ignored or cut short: the part would hold other bytes."""
    if text is None:
        return 0, size
    match = _RANGE.fullmatch(text)
    if not (match and match[1] and match[2] and int(match[1]) <= int(match[2]) < size):
        raise S3Error("InvalidArgument", f"the range must be bytes=first-last, within {size} bytes")
    return int(match[1]), int(match[2]) + 1


def parse_range(text: str | None, size: int) -> tuple[int, int] | None:
    """Start and stop. None for no range, or one that HTTP says to ignore."""
    match = _RANGE.fullmatch(text or "")
    if match is None or not (match[1] or match[2]):
        return None
    if not match[1]:
        start, stop = max(size - int(match[2]), 0), size
    elif match[2] and int(match[2]) < int(match[1]):
        return None
    else:
        start, stop = int(match[1]), min(int(match[2] or size) + 1, size)
    if start >= stop:
        headers = {"content-range": f"bytes */{size}"}
        raise S3Error("InvalidRange", "the range starts past the object's end", headers)
    return start, stop
