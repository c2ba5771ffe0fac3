"""Writes of any size: one PUT, or a multipart upload that is completed whole or aborted."""

import asyncio
import itertools
import logging
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

from s3rdma._buffers import flat_view, is_buffer
from s3rdma._options import MAX_PART_SIZE, MAX_PARTS
from s3rdma._tasks import Crew, for_each, in_thread, run_to_end
from s3rdma.errors import IntegrityError, InvalidArgumentError, ResponseError, S3RdmaError
from s3rdma.models import Fallback, MultipartUpload, TransferResult, UploadedPart
from s3rdma.rdma.negotiation import Job, repair_headers
from s3rdma.rdma.provider import Access
from s3rdma.rdma.verdicts import Answer, Operation
from s3rdma.s3 import objects
from s3rdma.s3.headers import access_headers
from s3rdma.s3.request import Request
from s3rdma.s3.threads import in_daemon_thread
from s3rdma.transfer import parts, uploads
from s3rdma.transfer.budget import Holder
from s3rdma.transfer.engine import Engine
from s3rdma.transfer.local_files import SourceFile
from s3rdma.transfer.sources import BufferSource, FileSource, SizedSource, StreamSource
from s3rdma.transfer.spaces import Slot, Space
from s3rdma.transfer.tally import Tally
from s3rdma.transfer.writer import Writer, repair_failed

logger = logging.getLogger("s3rdma")

_PARTS_PER_DOUBLING = 1000
_LONG_WAIT_SECONDS = 10.0


def part_size_for(size: int, least: int) -> int:
    """Whole MiB, and large enough that 10,000 parts hold `size`."""
    needed = -(-size // (MAX_PARTS << 20)) << 20
    if needed > MAX_PART_SIZE:
        raise InvalidArgumentError(f"{size} bytes are more than 10,000 parts of 5 GiB can hold")
    return max(least, needed)


def stream_part_size(number: int, least: int) -> int:
    """With the total unknown, parts double every 1,000: 8 MiB to start with reaches 7.8 TiB."""
    if number > MAX_PARTS:
        raise InvalidArgumentError("the data needs over 10,000 parts; raise part_size")
    return min(least << (number - 1) // _PARTS_PER_DOUBLING, MAX_PART_SIZE)


class Upload:
    def __init__(
        self, engine: Engine, bucket: str, key: str, headers: Mapping[str, str], tally: Tally
    ) -> None:
        self._engine = engine
        self._bucket, self._key = bucket, key
        self._headers = headers
        self._tally = tally
        self._parts: dict[int, UploadedPart] = {}

    async def put(self, data: Any) -> TransferResult:
        if not is_buffer(data):
            return await self._put_stream(StreamSource(data))
        with flat_view(data) as view:
            return await self._put_sized(BufferSource(self._engine, view))

    async def put_file(self, path: str) -> TransferResult:
        file = SourceFile(path)
        async with self._engine.open_files:
            try:
                await in_thread(file.open)
                if file.size:
                    return await self._put_sized(FileSource(self._engine, file))
            finally:
                await in_thread(file.close)
            # Opening a pipe blocks until it has a writer.
            pipe = await in_daemon_thread(open, path, "rb", 0)
            try:
                return await self._put_stream(StreamSource(pipe))
            finally:
                await in_thread(pipe.close)

    async def _put_whole(self, space: Space, size: int) -> TransferResult:
        engine, tally = self._engine, self._tally
        request = Request("PutObject", "PUT", self._bucket, self._key, headers=self._headers)
        written = await Writer(engine, request, space, size, engine.options.checksum).write(
            eligible=engine.negotiator.is_eligible(size), creation_headers=self._headers
        )
        if size:
            await self._check_not_a_folder()
        tally.moved(size, by_rdma=written.by_rdma, reason=written.reason)
        etag, version_id = written.headers.get("etag"), written.headers.get("x-amz-version-id")
        return tally.result(etag, version_id)

    async def _put_sized(self, source: SizedSource) -> TransferResult:
        options = self._engine.options
        if source.size <= options.part_size:
            async with source.load(0, source.size) as space:
                return await self._put_whole(space, source.size)
        step = part_size_for(source.size, options.part_size)
        numbers = range(1, -(-source.size // step) + 1)

        async def send(upload: MultipartUpload, number: int) -> None:
            start, stop = (number - 1) * step, min(number * step, source.size)
            async with source.load(start, stop) as space:
                await self._send_part(upload, number, space, stop - start, source.size)

        async def send_all(upload: MultipartUpload) -> None:
            await for_each(numbers, lambda n: send(upload, n), at_once=options.max_concurrency)

        try:
            return await self._in_parts(send_all, send)
        except parts.WrongSizeError as error:
            # The wrong object is in place, so not even a cancellation may stop this.
            result = await run_to_end(self._write_again(send_all, error.etag))
        self._permit_resend(source.size, "the object was written over HTTP")
        return result

    async def _write_again(
        self, send_all: Callable[[MultipartUpload], Awaitable[None]], etag: str | None
    ) -> TransferResult:
        self._headers = repair_headers(self._headers, Answer(200, {"etag": etag or ""}))
        try:
            return await self._in_parts(send_all, None)
        except S3RdmaError as error:
            request = Request("CompleteMultipartUpload", "POST", self._bucket, self._key)
            raise repair_failed(request, error) from error

    async def _put_stream(self, source: StreamSource) -> TransferResult:
        first, first_size = await self._fill(source, 1)
        unsent = {first}

        async def send_all(upload: MultipartUpload) -> None:
            slot, size, total = first, first_size, 0
            async with Crew() as crew:
                for number in itertools.count(1):
                    total += size
                    task = crew.start(self._send_part(upload, number, slot, size, total))
                    task.add_done_callback(lambda _, slot=slot: slot.release())  # type: ignore[misc]
                    unsent.clear()
                    if source.ended:
                        break
                    await crew.wait_below(self._engine.options.max_concurrency + 1)
                    slot, size = await self._fill(source, number + 1)

        try:
            if source.ended:
                return await self._put_whole(first, first_size)
            return await self._in_parts(send_all, None)
        finally:
            for slot in unsent:
                slot.release()

    async def _fill(self, source: StreamSource, number: int) -> tuple[Slot, int]:
        size = stream_part_size(number, self._engine.options.part_size)
        timer = asyncio.get_running_loop().call_later(_LONG_WAIT_SECONDS, self._warn_if_starved)
        try:
            slot = await Slot.take(self._engine, size, Access.READ, Holder.SOURCE)
        finally:
            timer.cancel()
        try:
            return slot, await source.fill(slot.view(size))
        except BaseException:
            slot.release(reusable=False)
            raise

    def _warn_if_starved(self) -> None:
        """Uploads that one producer feeds in step wait for each other if only some have a part."""
        if self._engine.session.is_idle:
            logger.warning(
                "the upload of %r waits for memory that other uploads hold while they wait for "
                "their sources; raise memory_limit to part_size times their number",
                self._key,
            )

    async def _send_part(
        self, upload: MultipartUpload, number: int, space: Space, size: int, total: int
    ) -> None:
        """A part that has been sent before goes over HTTP."""
        earlier = self._parts.get(number)
        self._parts[number] = await parts.send_part(
            self._engine,
            upload,
            number,
            space,
            size,
            self._headers,
            eligible=earlier is None and self._engine.negotiator.is_eligible(total),
            tally=self._tally if earlier is None else None,
        )
        if earlier is not None and earlier.rdma_bytes:
            self._tally.moved_again(size)

    async def _in_parts(
        self,
        send_all: Callable[[MultipartUpload], Awaitable[None]],
        send_again: Callable[[MultipartUpload, int], Awaitable[None]] | None,
    ) -> TransferResult:
        engine, headers = self._engine, self._headers
        upload = await uploads.begin(
            engine, self._bucket, self._key, headers, engine.options.checksum
        )
        try:
            await send_all(upload)
            wrong = await parts.find_wrong_parts(engine, upload, self._sorted_parts(), headers)
            for number in wrong or ():
                if send_again is None:
                    raise parts.wrong_parts_error(upload, wrong or ())
                self._permit_resend(self._parts[number].size, None)
                await send_again(upload, number)
            result = await parts.complete(
                engine, upload, self._sorted_parts(), headers, check_size=wrong != []
            )
        except BaseException:
            await uploads.abandon(engine, upload, headers)
            raise
        await self._check_not_a_folder()
        return replace(result, **self._tally.paths())

    async def _check_not_a_folder(self) -> None:
        """SeaweedFS takes some keys for a folder's: it answers 200, and then serves 0 bytes."""
        if self._key.endswith(("/", "\\")):
            with suppress(ResponseError):
                access = access_headers(self._headers)
                found = await objects.head(self._engine.session, self._bucket, self._key, access)
                if not found.size:
                    raise IntegrityError(
                        "the server took the key for a folder's and kept no data; use another key",
                        operation="PutObject",
                        bucket=self._bucket,
                        key=self._key,
                    )

    def _sorted_parts(self) -> list[UploadedPart]:
        return [self._parts[number] for number in sorted(self._parts)]

    def _permit_resend(self, size: int, detail: str | None) -> None:
        job = Job(Operation.PART, self._bucket, self._key, size)
        self._engine.negotiator.permit(job, Fallback.INCOMPLETE, detail)
