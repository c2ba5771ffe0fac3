"""A file's objects as one run of bytes."""

from bisect import bisect_right
from collections.abc import Iterator, Mapping, Sequence
from itertools import accumulate
from typing import NamedTuple

from s3rdma._tasks import for_each
from s3rdma._telemetry import traced
from s3rdma.client import Client
from s3rdma.errors import PreconditionError
from s3rdma.files.segments import Segment, discover
from s3rdma.files.stats import Traffic
from s3rdma.rdma.provider import Access
from s3rdma.s3.headers import pinning_headers, same_etag
from s3rdma.transfer.download import fill
from s3rdma.transfer.reader import Reader
from s3rdma.transfer.spaces import CallerMemory
from s3rdma.transfer.tally import Tally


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

    @traced
    async def get_into(self, view: memoryview, offset: int) -> None:
        """Fill `view`, from all the segments that it spans at once.

        As one transfer: a `Client.get_into` for each would repeat its checks and its counting.
        """
        engine = await self.client._lifetime.running()
        memory, tally = CallerMemory.wrap(engine, view, Access.WRITE), engine.tally(None)
        try:
            await for_each(
                self.pieces(offset, offset + len(view)),
                lambda piece: self._fetch(piece, memory.at(piece.offset - offset), tally),
                at_once=self.at_once,
            )
        finally:
            self.traffic.add(tally.result())

    async def _fetch(self, piece: Piece, memory: CallerMemory, tally: Tally) -> None:
        segment = piece.segment
        headers = {**self._headers, **pinning_headers(segment.etag)}
        reader = Reader(
            memory.engine, self.bucket, segment.key, piece.start, piece.size, None, headers, tally
        )
        try:
            await fill(reader, memory)
        except PreconditionError as error:
            raise self._changed(segment, error) from error
        if not _is_version(segment, reader.version.size, reader.version.etag):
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
    """Where either ETag is missing, the size has to tell."""
    return size == segment.size and (not etag or not segment.etag or same_etag(etag, segment.etag))
