"""Writes of any size: one PUT, or a multipart upload that is completed whole or aborted."""

import asyncio
import itertools
import logging
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from s3rdma._util.buffers import flat_view, is_buffer
from s3rdma._util.concurrency import WorkerGroup, for_each, in_daemon_thread, in_thread
from s3rdma._util.counters import Counters
from s3rdma._util.localfs import SourceFile
from s3rdma.memory.budget import Holder
from s3rdma.memory.buffers import HostBuffer, PooledBuffer
from s3rdma.models import TransferResult
from s3rdma.rdma.provider import Access
from s3rdma.s3.request import Request
from s3rdma.transfer.context import TransferContext
from s3rdma.transfer.upload.multipart import (
    MultipartUploader,
    Resend,
    part_size_for,
    stream_part_size,
)
from s3rdma.transfer.upload.request import WriteRequest, check_not_a_folder
from s3rdma.transfer.upload.sources import BufferSource, FileSource, SizedSource, StreamSource

logger = logging.getLogger("s3rdma")

_LONG_WAIT_SECONDS = 10.0


class Upload:
    def __init__(
        self,
        context: TransferContext,
        bucket: str,
        key: str,
        headers: Mapping[str, str],
        counters: Counters,
    ) -> None:
        self._context = context
        self._bucket, self._key = bucket, key
        self._headers = headers
        self._counters = counters

    async def put(self, data: Any) -> TransferResult:
        if not is_buffer(data):
            return await self._put_stream(StreamSource(data))
        with flat_view(data) as view:
            return await self._put_sized(BufferSource(self._context.memory, view))

    async def put_file(self, path: str) -> TransferResult:
        file = SourceFile(path)
        async with self._context.open_files:
            try:
                await in_thread(file.open)
                if file.size:
                    return await self._put_sized(FileSource(self._context.memory, file))
            finally:
                await in_thread(file.close)
            # Opening a pipe blocks until it has a writer.
            pipe = await in_daemon_thread(open, path, "rb", 0)
            try:
                return await self._put_stream(StreamSource(pipe))
            finally:
                await in_thread(pipe.close)

    async def _put_whole(self, buffer: HostBuffer, size: int) -> TransferResult:
        context, headers = self._context, self._headers
        request = Request("PutObject", "PUT", self._bucket, self._key, headers=headers)
        written = await WriteRequest(context, request, buffer, size, context.options.checksum).send(
            eligible=context.policy.is_eligible(size), creation_headers=headers
        )
        if size:
            await check_not_a_folder(context, self._bucket, self._key, headers)
        self._counters.moved(size, by_rdma=written.by_rdma, reason=written.reason)
        etag, version_id = written.headers.get("etag"), written.headers.get("x-amz-version-id")
        return self._counters.result(etag, version_id)

    async def _put_sized(self, source: SizedSource) -> TransferResult:
        options = self._context.options
        if source.size <= options.base_part_size:
            async with source.load(0, source.size) as buffer:
                return await self._put_whole(buffer, source.size)
        step = part_size_for(source.size, options.base_part_size)

        async def send(number: int) -> None:
            start, stop = (number - 1) * step, min(number * step, source.size)
            async with source.load(start, stop) as buffer:
                await uploader.send(number, buffer, stop - start, source.size)

        async with await self._begin() as uploader:
            numbers = range(1, -(-source.size // step) + 1)
            await for_each(numbers, send, at_once=options.max_concurrency)
            return await self._complete(uploader, send)

    async def _put_stream(self, source: StreamSource) -> TransferResult:
        first, size = await self._fill(source, 1)
        with first:
            if source.ended:
                return await self._put_whole(first, size)
            async with await self._begin() as uploader:
                await self._send_stream(uploader, source, first, size)
                return await self._complete(uploader, None)

    async def _send_stream(
        self, uploader: MultipartUploader, source: StreamSource, buffer: PooledBuffer, size: int
    ) -> None:
        total = 0
        async with WorkerGroup() as workers:
            for number in itertools.count(1):
                total += size
                task = workers.start(uploader.send(number, buffer, size, total))
                task.add_done_callback(lambda _, sent=buffer: sent.release())  # type: ignore[misc]
                if source.ended:
                    break
                await workers.wait_below(self._context.options.max_concurrency + 1)
                buffer, size = await self._fill(source, number + 1)

    async def _fill(self, source: StreamSource, number: int) -> tuple[PooledBuffer, int]:
        size = stream_part_size(number, self._context.options.base_part_size)
        timer = asyncio.get_running_loop().call_later(_LONG_WAIT_SECONDS, self._warn_if_starved)
        try:
            buffer = await self._context.memory.take(size, Access.READ, Holder.SOURCE)
        finally:
            timer.cancel()
        try:
            return buffer, await source.fill(buffer.view(size))
        except BaseException:
            buffer.release(reusable=False)
            raise

    def _warn_if_starved(self) -> None:
        """Uploads that one producer feeds in step wait for each other if only some have a part."""
        if self._context.session.is_idle:
            logger.warning(
                "the upload of %r waits for memory that other uploads hold while they wait for "
                "their sources; raise memory_limit to part_size times their number",
                self._key,
            )

    async def _begin(self) -> MultipartUploader:
        context, checksum = self._context, self._context.options.checksum
        return await MultipartUploader.begin(
            context, self._bucket, self._key, self._headers, checksum, self._counters
        )

    async def _complete(self, uploader: MultipartUploader, resend: Resend | None) -> TransferResult:
        return replace(await uploader.complete(resend), **self._counters.paths())
