"""Uploads of files that a later call can take up, even after SIGKILL.

Invariants:
- Only an upload that this journal began is taken up. A listing of open uploads is never asked for.
- A stored part is kept only if it is shown to hold the bytes that the file holds now.
"""

import base64
import logging
import os
import socket
from collections.abc import Mapping
from dataclasses import replace

from s3rdma._util.concurrency import for_each, in_thread
from s3rdma._util.counters import Counters
from s3rdma.errors import IntegrityError, NotFoundError, PreconditionError, ResponseError
from s3rdma.models import ListedPart, MultipartUpload, TransferResult, UploadedPart
from s3rdma.s3.headers import access_headers, headers_for, same_etag
from s3rdma.s3.operations import multipart
from s3rdma.transfer.context import TransferContext
from s3rdma.transfer.upload.journal import Beginning, Journal, Receipt, digest
from s3rdma.transfer.upload.metadata import check_metadata
from s3rdma.transfer.upload.multipart import MultipartUploader
from s3rdma.transfer.upload.request import checksum_of
from s3rdma.transfer.upload.sources import FileSource

logger = logging.getLogger("s3rdma")

# For the receipts of an upload whose parts carry no checksum.
_OWN_ALGORITHM = "crc32c"
_NO_LISTING = ("AccessDenied", "NotImplemented")
_BAD_PARTS = ("InvalidPart", "InvalidPartOrder", "EntityTooSmall")


class ResumableUpload:
    def __init__(
        self,
        context: TransferContext,
        target: tuple[str, str],
        headers: Mapping[str, str],
        counters: Counters,
        source: FileSource,
        part_size: int,
    ) -> None:
        self._context = context
        self._bucket, self._key = target
        self._headers = headers
        self._counters = counters
        self._source = source
        self._part_size = part_size

    async def run(self) -> TransferResult | None:
        """None if the file needs no parts, or if another writer is making this very upload."""
        path = await in_thread(os.path.realpath, self._source.file.path)
        store = str(self._context.session.endpoint)
        host = socket.gethostname()  # A shared home may show a lock to one host alone.
        self._journal = journal = Journal(digest(host, store, self._bucket, self._key, path))
        if self._source.size <= self._part_size and not await in_thread(journal.exists):
            return None
        try:
            return await self._run() if await in_thread(journal.lock) else None
        finally:
            await in_thread(journal.close)

    async def _run(self) -> TransferResult:
        created_with = headers_for("CreateMultipartUpload", self._headers)
        status = await in_thread(os.stat, self._source.file.path)
        file = status.st_ino, status.st_size, status.st_mtime_ns
        subject = digest(file, created_with, self._context.options.checksum)
        uploader = await self._take_up(subject) or await self._begin(subject)
        numbers = range(1, -(-self._source.size // self._part_size) + 1)

        async def send(number: int) -> None:
            await self._send(uploader, number)

        try:
            missing = [number for number in numbers if number not in uploader.parts]
            await for_each(missing, send, at_once=self._context.options.max_concurrency)
            await in_thread(self._source.file.check_unchanged)
            check_metadata(uploader, self._headers)
            result = await uploader.complete(send)
        except BaseException as error:
            if _is_final(error):
                await self._give_up(uploader)
            raise
        await in_thread(self._journal.clear)
        return replace(result, **self._counters.paths())

    async def _begin(self, subject: str) -> MultipartUploader:
        context, target = self._context, (self._bucket, self._key)
        uploader = await MultipartUploader.begin(
            context, *target, self._headers, context.options.checksum, self._counters
        )
        async with uploader:  # Aborted if its id cannot be written down, since none could find it.
            upload = uploader.upload
            fields = upload.upload_id, upload.checksum, upload.checksum_type
            await in_thread(self._journal.begin, Beginning(subject, *fields, self._part_size))
        return uploader

    async def _take_up(self, subject: str) -> MultipartUploader | None:
        """The journal's upload with the parts that can be kept, if there are any."""
        beginning, receipts = await in_thread(self._journal.read)
        if beginning is None or not beginning.upload_id:
            return None
        upload = MultipartUpload(
            bucket=self._bucket,
            key=self._key,
            upload_id=beginning.upload_id,
            checksum=beginning.checksum,
            checksum_type=beginning.checksum_type,
        )
        uploader = MultipartUploader(self._context, upload, self._headers, self._counters)
        is_obeyed = not self._context.options.part_size or beginning.part_size == self._part_size
        if beginning.subject == subject and is_obeyed:
            await self._keep_sound_parts(uploader, beginning.part_size, receipts)
        if not uploader.parts:
            await self._give_up(uploader)
            return None
        self._part_size = beginning.part_size
        return uploader

    async def _keep_sound_parts(
        self, uploader: MultipartUploader, part_size: int, receipts: Mapping[int, Receipt]
    ) -> None:
        context, upload = self._context, uploader.upload
        try:
            listed = await multipart.list_parts(
                context.session, upload, access_headers(self._headers)
            )
        except ResponseError as error:
            if not isinstance(error, NotFoundError) and error.code not in _NO_LISTING:
                raise
            logger.info("the upload cannot be resumed, and starts afresh: %s", error)
            return

        async def check(part: ListedPart) -> None:
            start = (part.number - 1) * part_size
            size = min(part_size, self._source.size - start)
            if start < 0 or size <= 0 or part.size != size or not part.etag:
                return
            async with self._source.load(start, start + size) as buffer:
                ours = await checksum_of(context, buffer, size, upload.checksum or _OWN_ALGORITHM)
                if part.checksum is not None:
                    is_sound = part.checksum == ours
                elif (receipt := receipts.get(part.number)) and same_etag(receipt.etag, part.etag):
                    is_sound = receipt.checksum == ours
                else:
                    md5 = await checksum_of(context, buffer, size, "md5")
                    is_sound = same_etag(base64.b64decode(md5).hex(), part.etag)
            if is_sound:
                uploader.parts[part.number] = UploadedPart(
                    number=part.number,
                    size=size,
                    etag=part.etag,
                    checksum=ours if upload.checksum else None,
                    verified=part.checksum is not None,
                )

        await for_each(listed, check, at_once=context.options.max_concurrency)

    async def _send(self, uploader: MultipartUploader, number: int) -> None:
        start, total = (number - 1) * self._part_size, self._source.size
        size = min(self._part_size, total - start)
        async with self._source.load(start, start + size) as buffer:
            part = await uploader.send(number, buffer, size, total)
            algorithm = uploader.upload.checksum or _OWN_ALGORITHM
            checksum = part.checksum or await checksum_of(self._context, buffer, size, algorithm)
        await in_thread(self._journal.add, Receipt(number, part.etag or "", checksum))

    async def _give_up(self, uploader: MultipartUploader) -> None:
        await uploader.abort()
        await in_thread(self._journal.clear)


def _is_final(error: BaseException) -> bool:
    """Whether a later call would only meet the same failure with this upload."""
    is_refused = isinstance(error, ResponseError) and error.code in _BAD_PARTS
    return is_refused or isinstance(error, IntegrityError | NotFoundError | PreconditionError)
