"""A file's objects as one run of bytes."""

from bisect import bisect_right
from collections.abc import Iterator, Mapping, Sequence
from itertools import accumulate
from typing import NamedTuple

from s3rdma._util.concurrency import for_each
from s3rdma._util.counters import Counters
from s3rdma._util.telemetry import traced
from s3rdma.client import Client, lifetime_of
from s3rdma.errors import PreconditionError
from s3rdma.files.segments import Segment, discover
from s3rdma.memory.buffers import UserBuffer
from s3rdma.rdma.provider import Access
from s3rdma.s3.headers import pinning_headers
from s3rdma.transfer.context import TransferContext
from s3rdma.transfer.download.ranges import RangeReader
from s3rdma.transfer.download.to_memory import fill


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
        counters: Counters | None = None,
    ) -> None:
        self.client = client
        self.bucket, self.key = bucket, key
        self._headers = headers
        self.counters = counters or Counters()
        self._adopt(segments)

    @property
    def size(self) -> int:
        return self._offsets[-1]

    @property
    def at_once(self) -> int:
        return lifetime_of(self.client).options.max_concurrency

    async def refresh(self) -> None:
        known = self.segments
        found = await discover(self.client, self.bucket, self.key, self._headers)
        for index, old in enumerate(known):
            new = found[index] if index < len(found) else None
            if new is None or new.key != old.key or not old.is_version(new.size, new.etag):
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
        context = await lifetime_of(self.client).running()
        buffer, counters = context.memory.wrap(view, Access.WRITE), context.counters()
        try:
            await for_each(
                self.pieces(offset, offset + len(view)),
                lambda piece: self._fetch(
                    context, piece, buffer.at(piece.offset - offset), counters
                ),
                at_once=self.at_once,
            )
        finally:
            self.counters.add(counters.result())

    async def _fetch(
        self, context: TransferContext, piece: Piece, buffer: UserBuffer, counters: Counters
    ) -> None:
        segment = piece.segment
        headers = {**self._headers, **pinning_headers(segment.etag)}
        reader = RangeReader(
            context,
            self.bucket,
            segment.key,
            piece.start,
            piece.size,
            None,
            headers,
            counters,
        )
        try:
            await fill(reader, buffer)
        except PreconditionError as error:
            raise self._changed(segment, error) from error
        if not segment.is_version(reader.version.size, reader.version.etag):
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
