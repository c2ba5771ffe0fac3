"""Holding every reply of one read to one version of the object, and to the range asked for."""

from collections.abc import Mapping

from s3rdma.errors import IntegrityError, PreconditionError
from s3rdma.s3.headers import (
    ContentRange,
    may_match,
    parse_content_range,
    parse_count,
    pinning_headers,
    same_etag,
)
from s3rdma.s3.request import Request


class SizeUnknownError(Exception):
    """A reply does not tell the object's size for certain, so a HEAD has to."""


class VersionPin:
    """The version that the first reply came from. `size` is -1 until then."""

    __slots__ = ("_asked_id", "_modified", "etag", "size", "version_id")

    def __init__(self, asked_id: str | None) -> None:
        self._asked_id = asked_id
        self.size = -1
        self.etag: str | None = None
        self.version_id: str | None = None
        self._modified: str | None = None

    def condition(self) -> dict[str, str]:
        return pinning_headers(self.etag, self._asked_id)

    def check(self, request: Request, status: int, headers: Mapping[str, str], size: int) -> None:
        """Adopt the first reply's version, and compare the others: rclone ignores conditions."""
        etag = headers.get("etag")
        if self.size < 0:
            if not may_match(request.headers.get("if-match"), etag):
                raise request.error(PreconditionError, "if_match does not hold", status, headers)
            self.size, self.etag = size, etag
            self.version_id = headers.get("x-amz-version-id")
            self._modified = headers.get("last-modified")
        elif size != self.size or not self._is_same(etag, headers):
            raise changed(request, status, headers)

    def locate(
        self, request: Request, status: int, headers: Mapping[str, str], start: int, stop: int
    ) -> ContentRange:
        """The bytes that a reply to a request for `start` to `stop` carries."""
        text = headers.get("content-range")
        if text is None and status == 200:
            return self._locate_whole(request, headers, start, stop)
        span = parse_content_range(text or "")
        if span is not None:
            if span.total is None and self.size < 0:
                raise SizeUnknownError
            self.check(request, status, headers, self.size if span.total is None else span.total)
        if span is None or span.start != start or span.stop > min(stop, self.size):
            message = f"asked for bytes {start}-{stop - 1}, but the reply's range is {text!r:.80}"
            raise request.error(IntegrityError, message, status, headers)
        return span

    def _locate_whole(
        self, request: Request, headers: Mapping[str, str], start: int, stop: int
    ) -> ContentRange:
        length = parse_count(headers.get("content-length"))
        # A proxy that drops Content-Range makes a slice look like a whole object.
        if self.size < 0 and (length is None or start > 0 or length == stop):
            raise SizeUnknownError
        size = self.size if length is None else length
        self.check(request, 200, headers, size)
        if length is None and start > 0:
            message = "the reply gives neither its range nor its length"
            raise request.error(IntegrityError, message, 200, headers)
        return ContentRange(0, size, size)

    def _is_same(self, etag: str | None, headers: Mapping[str, str]) -> bool:
        if etag and self.etag:
            return same_etag(etag, self.etag)
        return headers.get("last-modified") == self._modified


def changed(request: Request, status: int | None, headers: Mapping[str, str]) -> PreconditionError:
    message = "the object changed while it was being read; read it again"
    return request.error(PreconditionError, message, status, headers)
