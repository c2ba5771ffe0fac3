"""A file's objects as one run of bytes."""

from bisect import bisect_right
from collections.abc import Iterator, Mapping, Sequence
from itertools import accumulate
from typing import NamedTuple

from s3rdma._tasks import for_each
from s3rdma.client import Client
from s3rdma.errors import PreconditionError
from s3rdma.files.segments import Segment, discover
from s3rdma.files.stats import Traffic
from s3rdma.s3.headers import pin, same_etag


class Piece(NamedTuple):
    """Bytes `start` to `stop` of a segment, which lie at `offset` in the file."""

    segment: Segment
    start: int
    stop: int
    offset: int

    @property
    def size(self) -> int:
        return self.stop - self.start


class Source:
    def __init__(
        self,
        client: Client,
        bucket: str,
        key: str,
        headers: Mapping[str, str],
        segments: Sequence[Segment],
    ) -> None:
        self.client = client
        self.bucket, self.key = bucket, key
        self._headers = headers
        self.traffic = Traffic()
        self._adopt(segments)

    @property
    def size(self) -> int:
        return self._offsets[-1]

    @property
    def at_once(self) -> int:
        return self.client._lifetime.options.max_concurrency

    async def refresh(self) -> None:
        known = self.segments
        found = await discover(self.client, self.bucket, self.key, self._headers)
        for index, old in enumerate(known):
            new = found[index] if index < len(found) else None
            if new is None or new.key != old.key or not _is_version(old, new.size, new.etag):
                raise self._changed(old)
        if len(found) > len(self.segments):  # Another refresh may have overtaken this one.
            self._adopt([*known, *found[len(known) :]])

    def pieces(self, start: int, stop: int) -> Iterator[Piece]:
        index = bisect_right(self._offsets, start) - 1
        while start < stop:
            first, end = self._offsets[index], min(self._offsets[index + 1], stop)
            if end > start:
                yield Piece(self.segments[index], start - first, end - first, start)
            start, index = end, index + 1

    async def read(self, offset: int, view: memoryview) -> None:
        """Fill `view`, from all the segments that it spans at once."""

        async def read_piece(piece: Piece) -> None:
            at = piece.offset - offset
            with view[at : at + piece.size] as target:
                await self.fetch(piece.segment, piece.start, target)

        await for_each(self.pieces(offset, offset + len(view)), read_piece, at_once=self.at_once)

    async def fetch(self, segment: Segment, start: int, view: memoryview) -> None:
        try:
            result = await self.client.get_into(
                self.bucket,
                segment.key,
                view,
                start,
                len(view),
                if_match=pin(segment.etag),
                headers=self._headers,
            )
        except PreconditionError as error:
            raise self._changed(segment, error) from error
        self.traffic.add(result)
        if result.size != len(view) or _differ(segment.etag, result.etag):
            raise self._changed(segment)

    def _adopt(self, segments: Sequence[Segment]) -> None:
        self.segments = tuple(segments)
        self._offsets = list(accumulate((segment.size for segment in segments), initial=0))

    def _changed(
        self, segment: Segment, cause: PreconditionError | None = None
    ) -> PreconditionError:
        return PreconditionError(
            "the object has changed or gone since the file was opened; open it again",
            operation="read",
            bucket=self.bucket,
            key=segment.key,
            status=cause.status if cause else None,
            code=cause.code if cause else None,
            request_id=cause.request_id if cause else None,
        )


def _is_version(segment: Segment, size: int, etag: str | None) -> bool:
    return size == segment.size and not _differ(segment.etag, etag)


def _differ(first: str | None, second: str | None) -> bool:
    return bool(first and second) and not same_etag(first, second)
