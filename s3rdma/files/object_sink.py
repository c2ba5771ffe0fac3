"""Writing a file as one object, which appears whole or not at all.

This does not feed `Client.put` a stream. That holds a part's worth of the client's memory budget
while it waits for data, so a task that wrote to many files in turn would wait for itself.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from s3rdma._util.telemetry import traced
from s3rdma.errors import InvalidArgumentError
from s3rdma.files.sink import Sink, Target
from s3rdma.files.upload_queue import UploadQueue
from s3rdma.models import TransferResult
from s3rdma.transfer.context import TransferContext
from s3rdma.transfer.upload.multipart import MultipartUploader
from s3rdma.transfer.upload.sizes import choose_stream_part_size, stream_part_size


class ObjectSink(Sink):
    def __init__(
        self,
        target: Target,
        context: TransferContext,
        buffer_size: int,
        *,
        part_size: Callable[[int], int] | None = None,
    ) -> None:
        super().__init__(target, UploadQueue(buffer_size, context.options.max_concurrency))
        self.bucket, self.key = target.bucket, target.key
        self._context = context
        self._buffer_size = buffer_size
        self._part_size = part_size
        self._uploader: MultipartUploader | None = None
        self._stored = TransferResult(size=0)

    def result(self) -> TransferResult:
        return replace(super().result(), etag=self._stored.etag, version_id=self._stored.version_id)

    def check_truncate(self, size: int) -> None:
        if 0 < size < self._sent:
            raise InvalidArgumentError(
                f"the first {self._sent} bytes have been sent as parts, which cannot be cut; "
                "to truncate at any offset, open the file with segmented=True"
            )

    async def end_segment(self) -> None:
        """An object has no segments, and its parts cannot be short."""

    async def finish(self) -> None:
        target = self.target
        if self._uploader is None:
            self._stored = await target.client.put(
                target.bucket, target.key, self._buffer, headers=target.headers
            )
            self._counters.add(self._stored)
            self._sent, self._buffer = len(self._buffer), bytearray()
        else:
            await self._send_buffer()
            await self.queue.drain()
            await self._complete_multipart_upload(self._uploader)

    async def salvage(self) -> None:
        """Part of an object is of no use."""

    async def discard(self) -> None:
        try:
            await super().discard()
        finally:
            await self._abort_upload()

    def _buffer_limit(self) -> int:
        if self._part_size is not None:
            return self._part_size(self._pieces + 1)
        return self._context.options.base_part_size

    async def _choose_part_size(self) -> None:
        least = await choose_stream_part_size(
            self._context, self.bucket, self.key, self.target.headers
        )
        self._part_size = partial(stream_part_size, least=least)

    async def _take(self, view: memoryview, *, immutable: bool) -> None:
        if self._part_size is None and self.size + len(view) >= self._buffer_limit():
            await self._choose_part_size()  # Not sooner: it may take a request.
        start = 0
        # To send the caller's memory is to wait for it, which pays only if there is a lot.
        if immutable or len(view) >= self._buffer_size:
            if self._buffer:
                start = min(len(view), self._buffer_limit() - len(self._buffer))
                await self._gather(view, 0, start)
            while start < len(view) and (stop := start + self._buffer_limit()) <= len(view):
                await self._send(view[start:stop], borrowed=not immutable)
                start = stop
        await self._gather(view, start, len(view))

    async def _send(self, piece: memoryview, *, borrowed: bool) -> None:
        if self._uploader is None:
            await self._create_multipart_upload()
        await super()._send(piece, borrowed=borrowed)

    async def _store(self, index: int, data: memoryview) -> None:
        assert self._uploader is not None
        await self._upload_part(self._uploader, index + 1, data)

    async def _cut_stored(self, size: int) -> None:
        """The size is 0: begin again."""
        await self.queue.drain()
        await self._abort_upload()
        self._pieces = 0

    @traced
    async def _create_multipart_upload(self) -> None:
        self._uploader = await MultipartUploader.begin(
            self._context,
            self.bucket,
            self.key,
            self.target.headers,
            self._context.options.checksum,
        )

    @traced
    async def _upload_part(
        self, uploader: MultipartUploader, number: int, data: memoryview
    ) -> None:
        self._counters.add(await uploader.send_view(number, data))

    @traced
    async def _complete_multipart_upload(self, uploader: MultipartUploader) -> None:
        self._stored, self._uploader = await uploader.complete(), None

    async def _abort_upload(self) -> None:
        uploader, self._uploader = self._uploader, None
        if uploader is not None:
            await uploader.abort()
