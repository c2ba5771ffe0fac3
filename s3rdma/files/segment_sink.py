"""Writing a file as segments.

One is stored at a time, and only once the one before it is. So whenever the writer dies, the
segments on the server are a prefix of the file.
"""

from s3rdma._util.text import some_of
from s3rdma.errors import (
    AlreadyExistsError,
    InvalidArgumentError,
    OutcomeUnknownError,
    PreconditionError,
)
from s3rdma.files.removal import cut_segments, remove_file
from s3rdma.files.segments import Segment, find_object, find_segments, list_segments, segment_key
from s3rdma.files.sink import Sink, Target
from s3rdma.files.upload_queue import UploadQueue
from s3rdma.models import TransferResult
from s3rdma.s3.headers import pin


class SegmentSink(Sink):
    def __init__(
        self, target: Target, buffer_size: int, segment_size: int, direct_threshold: int
    ) -> None:
        super().__init__(target, UploadQueue(buffer_size, at_once=1))
        self._buffer_size = buffer_size
        self._segment_size = segment_size
        self._direct_threshold = direct_threshold
        self._written: dict[int, Segment] = {}

    async def start_anew(self) -> None:
        target = self.target
        await remove_file(target.client, target.bucket, target.key, target.headers)

    async def resume(self) -> None:
        target = self.target
        if await find_object(target.client, target.bucket, target.key, target.access):
            raise InvalidArgumentError(
                "the file is a single object, which cannot be appended to; "
                "write it with segmented=True",
                operation="open",
                bucket=target.bucket,
                key=target.key,
            )
        segments = await find_segments(target.client, target.bucket, target.key, target.access)
        self._pieces, self._sent = len(segments), sum(segment.size for segment in segments)

    def check_truncate(self, size: int) -> None:
        """Any offset will do."""

    async def end_segment(self) -> None:
        await self._send_buffer()

    async def finish(self) -> None:
        await self._send_buffer()
        if not self._pieces:  # With no segment at all, there would be no file.
            await self._send(memoryview(b""), borrowed=False)
        await self.queue.drain()
        await self._check_not_replaced()

    async def salvage(self) -> None:
        await self.queue.drain()

    def _buffer_limit(self) -> int:
        return min(self._buffer_size, self._segment_size)

    async def _take(self, view: memoryview, *, immutable: bool) -> None:
        if len(view) < self._direct_threshold:
            await self._gather(view, 0, len(view))
            return
        await self._send_buffer()
        for start in range(0, len(view), self._segment_size):
            await self._send(view[start : start + self._segment_size], borrowed=not immutable)

    async def _store(self, index: int, data: memoryview) -> None:
        key = segment_key(self.target.key, index)
        try:
            result = await self._create(key, data)
        except AlreadyExistsError as error:
            error.message = "another writer has stored this segment; a file takes one at a time"
            raise
        self._counters.add(result)
        self._written[index] = Segment(key=key, number=index, size=len(data), etag=result.etag)

    async def _check_not_replaced(self) -> None:
        """Where create-only writes are not atomic, two writers can both be told that they won."""
        if not self._written:
            return
        client, bucket, access = self.target.client, self.target.bucket, self.target.access
        listed = {s.key: s for s in await list_segments(client, bucket, self.target.key, access)}
        replaced = []
        for ours in self._written.values():
            found = listed.get(ours.key)
            if not (found and found.etag and ours.is_version(found.size, found.etag)):
                found = await find_object(client, bucket, ours.key, access)  # Listings can lag.
            if not (found and ours.is_version(found.size, found.etag)):
                replaced.append(ours.key)
        if replaced:
            raise PreconditionError(
                f"another writer has replaced or deleted {some_of(replaced)}, so the file lacks "
                "bytes that were written here; a file takes one writer at a time",
                operation="close",
                bucket=bucket,
                key=self.target.key,
            )

    async def _create(self, key: str, data: memoryview) -> TransferResult:
        """Where the reply is lost, what is stored tells whose write it was."""
        target = self.target
        try:
            return await target.client.put(
                target.bucket, key, data, if_none_match="*", headers=target.headers
            )
        except OutcomeUnknownError as error:
            stored = await find_object(target.client, target.bucket, key, target.access)
            if stored is None:
                raise
            if stored.size == len(data) and await self._holds(key, pin(stored.etag), data):
                return TransferResult(size=len(data), etag=stored.etag)
            raise AlreadyExistsError(
                error.message, operation=error.operation, bucket=target.bucket, key=key
            ) from error

    async def _holds(self, key: str, etag: str | None, data: memoryview) -> bool:
        target, compared = self.target, 0
        reading = target.client.stream(target.bucket, key, if_match=etag, headers=target.access)
        async with reading as chunks:
            async for chunk in chunks:
                if data[compared : compared + len(chunk)].tobytes() != chunk:
                    return False
                compared += len(chunk)
        return compared == len(data)

    async def _cut_stored(self, size: int) -> None:
        await self.queue.drain()
        target = self.target
        segments = await find_segments(target.client, target.bucket, target.key, target.access)
        if (len(segments), sum(segment.size for segment in segments)) != (self._pieces, self._sent):
            raise PreconditionError(
                "another writer has changed the file, so it was not truncated",
                operation="truncate",
                bucket=target.bucket,
                key=target.key,
            )
        self._pieces = await cut_segments(
            target.client, target.bucket, segments, size, target.headers
        )
        # The last may have been rewritten.
        self._written = {n: s for n, s in self._written.items() if n < self._pieces - 1}
