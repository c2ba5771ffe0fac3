"""Writes of any size: one PUT, or a multipart upload that is completed whole or aborted."""

import asyncio
import itertools
import logging
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from s3rdma._util import checksums
from s3rdma._util.buffers import flat_view, is_buffer
from s3rdma._util.concurrency import WorkerGroup, for_each, in_daemon_thread, in_thread
from s3rdma._util.counters import Counters
from s3rdma._util.localfs import SourceFile
from s3rdma.config.options import MAX_PART_SIZE
from s3rdma.errors import InvalidArgumentError, RdmaUnavailableError
from s3rdma.memory.budget import Holder
from s3rdma.memory.buffers import Buffer, PooledBuffer
from s3rdma.models import TransferResult
from s3rdma.negotiation.uploads import warn_if_racy
from s3rdma.rdma.provider import Access
from s3rdma.s3.headers import WRITE_OFFSET
from s3rdma.s3.request import Request
from s3rdma.transfer.context import TransferContext
from s3rdma.transfer.upload import sizes
from s3rdma.transfer.upload.append import check_appends
from s3rdma.transfer.upload.metadata import check_metadata, checksum_of_source
from s3rdma.transfer.upload.multipart import MultipartUploader, Resend
from s3rdma.transfer.upload.request import WriteRequest, check_not_a_folder
from s3rdma.transfer.upload.resume import ResumableUpload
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
            return await self.put_sized(BufferSource(self._context.memory, view))

    async def put_file(self, path: str, *, resume: bool = False) -> TransferResult:
        """With `resume`, parts that an earlier call stored are kept. A pipe is sent as ever."""
        file = SourceFile(path)
        async with self._context.open_files:
            try:
                await in_thread(file.open)
                if file.size:
                    source = FileSource(self._context.memory, file)
                    return await (self._resume(source) if resume else self.put_sized(source))
            finally:
                await in_thread(file.close)
            # Opening a pipe blocks until it has a writer.
            pipe = await in_daemon_thread(open, path, "rb", 0)
            try:
                return await self._put_stream(StreamSource(pipe))
            finally:
                await in_thread(pipe.close)

    async def _put_whole(self, buffer: Buffer, size: int) -> TransferResult:
        context, headers = self._context, self._headers
        if WRITE_OFFSET in headers:
            await check_appends(context, self._bucket, self._key, headers)
        request = Request("PutObject", "PUT", self._bucket, self._key, headers=headers)
        written = await WriteRequest(context, request, buffer, size, context.options.checksum).send(
            eligible=context.policy.is_eligible(size), creation_headers=headers
        )
        if size:
            await check_not_a_folder(context, self._bucket, self._key, headers)
        self._counters.moved(size, by_rdma=written.by_rdma, reason=written.reason)
        warn_if_racy(context.policy.support, headers)
        return TransferResult(
            size=size,
            etag=written.headers.get("etag"),
            version_id=written.headers.get("x-amz-version-id"),
            verified=written.verified,
            **self._counters.paths(),
        )

    async def put_sized(self, source: SizedSource) -> TransferResult:
        await self._add_checksum_of(source)
        return await self._put_sized(source)

    async def _put_sized(self, source: SizedSource) -> TransferResult:
        step = await self._choose_part_size(source)
        if source.size <= step:
            async with source.load(0, source.size) as buffer:
                return await self._put_whole(buffer, source.size)
        options, support = self._context.options, self._context.policy.support

        async def send(number: int, *, is_trial: bool = False) -> None:
            start, stop = (number - 1) * step, min(number * step, source.size)
            async with source.load(start, stop) as buffer:
                await uploader.send(number, buffer, stop - start, source.size, is_trial=is_trial)

        async with await self._begin() as uploader:
            if not (options.part_size or support.is_noobaa) and step > support.largest_window:
                # The first goes alone, so that all can still be made smaller if it is refused.
                try:
                    await send(1, is_trial=True)
                except RdmaUnavailableError:
                    if step <= (support.max_window or step):
                        raise
                    step = await self._choose_part_size(source)
            numbers = range(len(uploader.parts) + 1, -(-source.size // step) + 1)
            await for_each(numbers, send, at_once=options.max_concurrency)
            return await self._complete(uploader, send)

    async def _choose_part_size(self, source: SizedSource) -> int:
        context, size = self._context, source.size
        if size <= context.options.base_part_size:
            return size
        if WRITE_OFFSET not in self._headers:
            is_staged = not isinstance(source, BufferSource) or source.is_staged
            target = self._bucket, self._key, self._headers
            return await sizes.choose_part_size(context, *target, size, is_staged=is_staged)
        room = MAX_PART_SIZE if isinstance(source, BufferSource) else context.options.memory_limit
        if size > min(room, MAX_PART_SIZE):
            raise InvalidArgumentError(
                "an append is one request, of up to 5 GiB, and a file's must fit in memory_limit; "
                "append it in pieces"
            )
        return size

    async def _resume(self, source: FileSource) -> TransferResult:
        context, target = self._context, (self._bucket, self._key)
        await self._add_checksum_of(source)
        if WRITE_OFFSET not in self._headers:
            least = context.options.base_part_size
            if source.size > least:
                least = await sizes.choose_stream_part_size(context, *target, self._headers)
            step = sizes.part_size_for(source.size, least)
            upload = ResumableUpload(context, target, self._headers, self._counters, source, step)
            if result := await upload.run():
                return result
        return await self._put_sized(source)

    @property
    def _metadata_algorithm(self) -> str | None:
        """That of the checksum to keep in the metadata, if one is wanted."""
        options = self._context.options
        is_wanted = options.checksum_metadata and WRITE_OFFSET not in self._headers
        return options.checksum if is_wanted else None

    async def _add_checksum_of(self, source: SizedSource) -> None:
        if algorithm := self._metadata_algorithm:
            value = await checksum_of_source(self._context, source, algorithm)
            self._add_checksum(algorithm, value, source.size)

    def _add_checksum(self, algorithm: str, value: str, size: int) -> None:
        entry = checksums.to_metadata(algorithm, value, size)
        self._headers = {**self._headers, checksums.METADATA_HEADER: entry}

    async def _put_stream(self, source: StreamSource) -> TransferResult:
        context, algorithm = self._context, self._metadata_algorithm
        if algorithm and (ahead := await source.checksum_ahead(algorithm)):
            self._add_checksum(algorithm, *ahead)
        least = context.options.base_part_size
        first, size = await self._fill(source, least)
        with first:
            if not source.ended and WRITE_OFFSET not in self._headers:
                target = self._bucket, self._key, self._headers
                least = await sizes.choose_stream_part_size(context, *target)
            if source.ended or least == size:
                return await self._put_filled(source, first, size)
            # Outside the budget for a moment: to wait for more while holding some could deadlock.
            head = bytes(first.view(size))
        first, size = await self._fill(source, least, head)
        del head
        with first:
            return await self._put_filled(source, first, size)

    async def _put_filled(
        self, source: StreamSource, first: PooledBuffer, size: int
    ) -> TransferResult:
        if source.ended:
            if algorithm := self._metadata_algorithm:
                value = await checksums.compute(algorithm, first.view(size))
                self._add_checksum(algorithm, value, size)
            return await self._put_whole(first, size)
        async with await self._begin() as uploader:
            await self._send_stream(uploader, source, first, size)
            return await self._complete(uploader, None)

    async def _send_stream(
        self, uploader: MultipartUploader, source: StreamSource, buffer: PooledBuffer, size: int
    ) -> None:
        least, total = size, 0
        async with WorkerGroup() as workers:
            for number in itertools.count(1):
                total += size
                task = workers.start(uploader.send(number, buffer, size, total))
                task.add_done_callback(lambda _, sent=buffer: sent.release())  # type: ignore[misc]
                if source.ended:
                    break
                await workers.wait_below(self._context.options.max_concurrency + 1)
                buffer, size = await self._fill(source, sizes.stream_part_size(number + 1, least))

    async def _fill(
        self, source: StreamSource, size: int, head: bytes = b""
    ) -> tuple[PooledBuffer, int]:
        timer = asyncio.get_running_loop().call_later(_LONG_WAIT_SECONDS, self._warn_if_starved)
        try:
            buffer = await self._context.memory.take(size, Access.READ, Holder.SOURCE)
        finally:
            timer.cancel()
        try:
            buffer.view(len(head))[:] = head
            return buffer, len(head) + await source.fill(buffer.view(size)[len(head) :])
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
        check_metadata(uploader, self._headers)
        return replace(await uploader.complete(resend), **self._counters.paths())
