"""The one multipart uploader, under `put`, `copy`, files and the verbs for single parts."""

from collections.abc import Awaitable, Callable, Iterable, Mapping
from dataclasses import replace
from typing import Self

from s3rdma._util.concurrency import for_each
from s3rdma._util.counters import Counters
from s3rdma.config.options import MAX_PART_SIZE, MAX_PARTS
from s3rdma.errors import InvalidArgumentError, InvalidTypeError, ResponseError
from s3rdma.memory.buffers import HostBuffer
from s3rdma.models import ListedPart, MultipartUpload, TransferResult, UploadedPart
from s3rdma.negotiation import procedures, uploads
from s3rdma.rdma.provider import Access
from s3rdma.s3.headers import access_headers, condition_headers
from s3rdma.s3.operations import multipart
from s3rdma.transfer.context import TransferContext
from s3rdma.transfer.upload.request import WriteRequest, check_not_a_folder

# Calls `send` again for the part with this number.
Resend = Callable[[int], Awaitable[object]]

_PARTS_PER_DOUBLING = 1000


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


class MultipartUploader:
    """As a context manager, it aborts its upload if the block raises."""

    def __init__(
        self,
        context: TransferContext,
        upload: MultipartUpload,
        headers: Mapping[str, str],
        counters: Counters | None = None,
    ) -> None:
        self.upload = upload
        self.parts: dict[int, multipart.Part] = {}
        self._context = context
        self._headers = headers
        self._counters = counters or context.counters()

    @classmethod
    async def begin(
        cls,
        context: TransferContext,
        bucket: str,
        key: str,
        headers: Mapping[str, str],
        checksum: str | None,
        counters: Counters | None = None,
    ) -> Self:
        upload = await uploads.begin(context.driver, bucket, key, headers, checksum)
        return cls(context, upload, headers, counters)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, kind: object, error: object, traceback: object) -> None:
        if error is not None:
            await self.abort()

    async def abort(self) -> None:
        await uploads.abandon(self._context.driver, self.upload, self._headers)

    def adopt(self, parts: Iterable[multipart.Part]) -> None:
        """Take parts that the caller sent one by one."""
        given = list(parts)
        if not all(isinstance(part, UploadedPart | ListedPart) for part in given):
            raise InvalidTypeError("parts must be what upload_part or list_parts returned")
        self.parts = {part.number: part for part in given}
        if not given or len(self.parts) < len(given):
            raise InvalidArgumentError("parts must hold at least one part, and each number once")

    async def send_view(self, number: int, view: memoryview) -> UploadedPart:
        buffer = self._context.memory.wrap(view, Access.READ)
        return await self.send(number, buffer, len(view), len(view))

    async def send(self, number: int, buffer: HostBuffer, size: int, total: int) -> UploadedPart:
        """`total` is what is known of the object's size. A part sent before goes over HTTP."""
        context, earlier = self._context, self.parts.get(number)
        access = access_headers(self._headers)
        request = multipart.upload_request("UploadPart", "PUT", self.upload, access, number)
        written = await WriteRequest(context, request, buffer, size, self.upload.checksum).send(
            eligible=earlier is None and context.policy.is_eligible(total),
            creation_headers=self._headers,
        )
        if "etag" not in written.headers:
            raise request.error(ResponseError, "the reply has no ETag", 200, written.headers)
        self.parts[number] = part = UploadedPart(
            number=number,
            size=size,
            etag=written.headers["etag"],
            checksum=written.checksum,
            proposed=written.proposed,
            provider=self._counters.provider if written.by_rdma else None,
            rdma_bytes=size if written.by_rdma else 0,
            http_bytes=0 if written.by_rdma else size,
            fallbacks={written.reason: 1} if written.reason else {},
        )
        if earlier is None:
            self._counters.moved(size, by_rdma=written.by_rdma, reason=written.reason)
        elif isinstance(earlier, UploadedPart) and earlier.rdma_bytes:
            self._counters.moved_again(size)
        return part

    async def complete(self, resend: Resend | None = None) -> TransferResult:
        """The result has the parts' counts. Parts known only from a listing count for no path."""
        context, upload, headers = self._context, self.upload, self._headers
        sent = [part for part in self.parts.values() if isinstance(part, UploadedPart)]
        # All are checked, for a proposal that failed may have left its mark too.
        is_sound = not any(part.proposed or part.rdma_bytes for part in sent)
        if not is_sound:
            sizes = dict(sorted((part.number, part.size) for part in sent))
            is_sound = await procedures.check_parts(context.driver, upload, headers, sizes, resend)
        result = await self._commit()

        async def rewrite(headers: Mapping[str, str]) -> None:
            nonlocal result
            assert resend is not None
            self._headers = headers
            self.upload = await uploads.begin(
                context.driver, upload.bucket, upload.key, headers, upload.checksum
            )
            await for_each(sorted(self.parts), resend, at_once=context.options.max_concurrency)
            result = await self._commit()

        if not is_sound:
            await procedures.check_size(
                context.driver,
                upload,
                headers,
                result.etag,
                result.size,
                rewrite=resend and rewrite,
            )
        if result.size:
            await check_not_a_folder(context, upload.bucket, upload.key, headers)
        return result

    async def _commit(self) -> TransferResult:
        parts = [self.parts[number] for number in sorted(self.parts)]
        headers = {**access_headers(self._headers), **condition_headers(self._headers)}
        stored = await multipart.complete(self._context.session, self.upload, parts, headers)
        counters = Counters()
        for part in parts:
            if isinstance(part, UploadedPart):
                counters.add(part)
        return replace(counters.result(*stored), size=sum(part.size or 0 for part in parts))
