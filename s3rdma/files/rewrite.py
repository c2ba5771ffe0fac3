"""Storing a draft: the parts that changed are uploaded, and the server copies the others.

All parts but the last have one size, since some servers accept nothing else.
"""

import logging
from collections.abc import Mapping
from contextlib import suppress

from s3rdma._util.buffers import anonymous_memory
from s3rdma._util.concurrency import Limiter, for_each
from s3rdma._util.counters import Counters
from s3rdma.errors import NotFoundError, PreconditionError, ResponseError
from s3rdma.files.draft import Draft
from s3rdma.models import TransferResult, UploadedPart
from s3rdma.s3.headers import SOURCE_PREFIX, bare_etag, pinning_headers, without_conditions
from s3rdma.s3.operations.attributes import rewrite_headers
from s3rdma.transfer.context import TransferContext
from s3rdma.transfer.upload.multipart import MultipartUploader
from s3rdma.transfer.upload.sizes import choose_stream_part_size, part_size_for

logger = logging.getLogger("s3rdma")

_CUSTOMER_KEY = "x-amz-server-side-encryption-customer-"


class Rewrite:
    """One attempt. What it uploads is added to `sent`."""

    def __init__(self, context: TransferContext, draft: Draft, sent: Counters) -> None:
        self._context, self._draft, self._sent = context, draft, sent
        self._target = draft.target
        self._part_size = context.options.base_part_size
        self._can_copy = True

    async def store(self) -> TransferResult:
        target, size = self._target, self._draft.size
        headers = await self._headers()
        if size > self._part_size:
            # The smallest that suits the server, since a change of one byte moves a whole part.
            least = await choose_stream_part_size(self._context, target.bucket, target.key, headers)
            self._part_size = part_size_for(size, least)
        if size > self._part_size:
            result = await self._store_in_parts(headers)
        else:
            data = await self._load(0, size)
            result = await target.client.put(target.bucket, target.key, data, headers=headers)
        self._sent.add(result)
        return result

    async def _headers(self) -> Mapping[str, str]:
        """Those that keep the object's attributes, and hold the write to the stored version."""
        target, stored = self._target, self._draft.stored
        if stored is None:
            return target.headers
        info = None
        with suppress(NotFoundError):  # Some servers ignore If-Match, so look first.
            info = await target.client.head(target.bucket, target.key, headers=target.access)
        if info is None or not stored.is_version(info.size, info.etag):
            raise PreconditionError(
                "another writer has replaced or deleted the object, so the changes were not stored",
                operation="flush",
                bucket=target.bucket,
                key=target.key,
            )
        given = without_conditions(target.headers)
        headers = await rewrite_headers(self._context.session, target.bucket, info, given)
        # Ceph takes no quotes on a PUT.
        return headers | {name: bare_etag(v) for name, v in pinning_headers(info.etag).items()}

    async def _store_in_parts(self, headers: Mapping[str, str]) -> TransferResult:
        context, target = self._context, self._target
        numbers = range(1, -(-self._draft.size // self._part_size) + 1)
        self._buffers = Limiter(max(self._draft.buffer_size // self._part_size, 1))
        self._uploader = await MultipartUploader.begin(
            context, target.bucket, target.key, headers, context.options.checksum
        )
        async with self._uploader:
            await for_each(numbers, self._store_part, at_once=context.options.max_concurrency)
            if self._draft.stored:
                doubtful = await self._doubtful_parts()
                await for_each(doubtful, self._send_part, at_once=context.options.max_concurrency)
            return await self._uploader.complete(self._send_part)

    async def _store_part(self, number: int) -> None:
        if self._can_copy and self._draft.is_as_stored(*self._span(number)):
            try:
                await self._copy_part(number)
                return
            except ResponseError as error:  # If the object is at fault, reading it will tell.
                logger.info("parts go through this host, since a copy was refused: %s", error)
                self._can_copy = False
        await self._send_part(number)

    async def _copy_part(self, number: int) -> None:
        target, stored = self._target, self._draft.stored
        assert stored is not None
        about_source = pinning_headers(stored.etag) | {
            name.removeprefix("x-amz-"): value
            for name, value in target.access.items()
            if name.startswith(_CUSTOMER_KEY)
        }
        headers = {SOURCE_PREFIX + name: value for name, value in about_source.items()}
        source = target.bucket, target.key
        await self._uploader.copy_part(number, source, *self._span(number), headers)

    async def _send_part(self, number: int) -> None:
        async with self._buffers:
            await self._uploader.send_view(number, await self._load(*self._span(number)))

    async def _doubtful_parts(self) -> list[int]:
        """Once the upload is complete the old bytes are gone, and a wrong part cannot be mended.

        So a part of the wrong size is sent again, as is one by RDMA whose size cannot be seen.
        """
        sizes: dict[int, int | None] = {}
        with suppress(ResponseError):
            upload, target = self._uploader.upload, self._target
            listed = await target.client.list_parts(upload, headers=target.access)
            sizes = {part.number: part.size for part in listed}
        doubtful = []
        for number, part in self._uploader.parts.items():
            size, may_be_rdma = sizes.get(number), isinstance(part, UploadedPart) and part.proposed
            if may_be_rdma if size is None else size != part.size:
                doubtful.append(number)
        return doubtful

    async def _load(self, start: int, stop: int) -> memoryview:
        """Not into the client's pool: reading the stored bytes may need a buffer from it too."""
        view = anonymous_memory(stop - start) if stop > start else memoryview(b"")
        await self._draft.read(start, view, cached=False)
        return view

    def _span(self, number: int) -> tuple[int, int]:
        return (number - 1) * self._part_size, min(number * self._part_size, self._draft.size)
