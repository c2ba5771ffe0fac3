"""Writing a file as one object, which appears whole or not at all.

This does not feed `Client.put` a stream. That holds a part's worth of the client's memory budget
while it waits for data, so a task that wrote to many files in turn would wait for itself.
"""

from dataclasses import replace

from s3rdma.errors import InvalidArgumentError
from s3rdma.files.backlog import Backlog
from s3rdma.files.removal import remove_replaced_segments
from s3rdma.files.sink import Sink, Target
from s3rdma.models import MultipartUpload, TransferResult, UploadedPart
from s3rdma.s3.headers import condition_headers
from s3rdma.transfer import uploads
from s3rdma.transfer.engine import Engine
from s3rdma.transfer.upload import stream_part_size


class ObjectSink(Sink):
    def __init__(
        self, target: Target, engine: Engine, buffer_size: int, *, replaces_segments: bool = True
    ) -> None:
        super().__init__(target, Backlog(buffer_size, engine.options.max_concurrency))
        self._engine = engine
        self._buffer_size = buffer_size
        self._replaces_segments = replaces_segments
        self._upload: MultipartUpload | None = None
        self._parts: list[UploadedPart] = []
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
        if self._upload is None:
            self._stored = await target.client.put(
                target.bucket, target.key, self._buffer, headers=target.headers
            )
            self._traffic.add(self._stored)
            self._sent, self._buffer = len(self._buffer), bytearray()
        else:
            await self._send_buffer()
            await self.backlog.drain()
            headers = {**target.access, **condition_headers(target.headers)}
            self._stored = await target.client.complete_multipart_upload(
                self._upload, self._parts, headers=headers
            )
            self._upload = None
        if self._replaces_segments:
            await remove_replaced_segments(target.client, target.bucket, target.key, target.access)

    async def salvage(self) -> None:
        """Part of an object is of no use."""

    async def discard(self) -> None:
        try:
            await super().discard()
        finally:
            await self._abort_upload()

    def _buffer_limit(self) -> int:
        return stream_part_size(self._pieces + 1, self._engine.options.part_size)

    async def _take(self, view: memoryview, *, immutable: bool) -> None:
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
        if self._upload is None:
            target = self.target
            self._upload = await target.client.create_multipart_upload(
                target.bucket, target.key, headers=target.headers
            )
        await super()._send(piece, borrowed=borrowed)

    async def _store(self, index: int, data: memoryview) -> None:
        assert self._upload is not None
        target = self.target
        part = await target.client.upload_part(self._upload, index + 1, data, headers=target.access)
        self._parts.append(part)
        self._traffic.add(part)

    async def _cut_stored(self, size: int) -> None:
        """The size is 0: begin again."""
        await self.backlog.drain()
        await self._abort_upload()
        self._parts, self._pieces = [], 0

    async def _abort_upload(self) -> None:
        upload, self._upload = self._upload, None
        if upload is not None:
            await uploads.abandon(self._engine, upload, self.target.headers)
