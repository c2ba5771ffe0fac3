"""The one multipart uploader, under `put`, `copy`, files and the verbs for single parts."""

from collections.abc import Awaitable, Callable, Iterable, Mapping
from dataclasses import replace
from typing import Self

from s3rdma._util import checksums
from s3rdma._util.concurrency import for_each
from s3rdma._util.counters import Counters
from s3rdma.errors import InvalidArgumentError, InvalidTypeError, NotFoundError, ResponseError
from s3rdma.memory.buffers import Buffer
from s3rdma.models import ListedPart, MultipartUpload, TransferResult, UploadedPart
from s3rdma.negotiation import procedures, uploads
from s3rdma.rdma.provider import Access
from s3rdma.s3.headers import CONDITIONS, WRITE_OFFSET, access_headers, headers_for, same_etag
from s3rdma.s3.operations import attributes, multipart, objects
from s3rdma.transfer.context import TransferContext
from s3rdma.transfer.upload.request import WriteRequest, check_not_a_folder

# Calls `send` again for the part with this number.
Resend = Callable[[int], Awaitable[object]]

# How often Complete is sent again because an attempt that was given up has replaced a part.
_MAX_LATE_ROUNDS = 3


class MultipartUploader:
    """As a context manager, it aborts its upload if the block raises."""

    def __init__(
        self,
        context: TransferContext,
        upload: MultipartUpload,
        headers: Mapping[str, str],
        counters: Counters | None = None,
    ) -> None:
        refuse_append(headers)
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
        refuse_append(headers)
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

    async def send(
        self, number: int, buffer: Buffer, size: int, total: int, *, is_trial: bool = False
    ) -> UploadedPart:
        """`total` is what is known of the object's size. A part sent before goes over HTTP."""
        context, earlier, algorithm = self._context, self.parts.get(number), self.upload.checksum
        if algorithm is not None and algorithm not in checksums.HEADERS:
            raise InvalidArgumentError(f"the upload's checksum, {algorithm!r}, is not supported")
        headers = headers_for("UploadPart", self._headers)
        request = multipart.upload_request("UploadPart", "PUT", self.upload, headers, number)
        try:
            written = await WriteRequest(context, request, buffer, size, algorithm).send(
                eligible=earlier is None and context.policy.is_eligible(total),
                creation_headers=self._headers,
                is_trial=is_trial,
            )
        except NotFoundError as error:
            if error.code != "NoSuchUpload":
                raise
            message = (
                "the server does not know the upload: it was completed or aborted, or the "
                "endpoint's nodes do not share open uploads, in which case use one node for writes"
            )
            raise request.error(NotFoundError, message, 404, error.headers, error.code) from error
        if "etag" not in written.headers:
            raise request.error(ResponseError, "the reply has no ETag", 200, written.headers)
        self.parts[number] = part = UploadedPart(
            number=number,
            size=size,
            etag=written.headers["etag"],
            checksum=written.checksum,
            verified=written.verified,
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

    async def copy_part(
        self,
        number: int,
        source: tuple[str, str],
        start: int,
        stop: int,
        headers: Mapping[str, str] | None = None,
        *,
        version_id: str | None = None,
    ) -> ListedPart:
        """Make a part of a span of another object, inside the server. It counts for no path.

        `headers` add to the upload's: `x-amz-copy-source-if-match` pins the source.
        """
        headers = {
            **headers_for("UploadPartCopy", {**self._headers, **(headers or {})}),
            **objects.copy_source(*source, version_id),
            "x-amz-copy-source-range": f"bytes={start}-{stop - 1}",
        }
        request = multipart.upload_request("UploadPartCopy", "PUT", self.upload, headers, number)
        document = (await self._context.session.call(request, "CopyPartResult")).document
        etag = document.findtext("ETag")
        if not etag:
            raise request.error(ResponseError, "the reply has no ETag")
        checksum = document.findtext(f"Checksum{(self.upload.checksum or '').upper()}") or None
        part = ListedPart(number=number, size=stop - start, etag=etag, checksum=checksum)
        self.parts[number] = part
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
        result = await self._commit(resend)

        async def rewrite(headers: Mapping[str, str]) -> None:
            nonlocal result
            assert resend is not None
            self._headers = headers
            self.upload = await uploads.begin(
                context.driver, upload.bucket, upload.key, headers, upload.checksum
            )
            await for_each(sorted(self.parts), resend, at_once=context.options.max_concurrency)
            result = await self._commit(resend)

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
        if headers.get(attributes.TAGGING):
            await attributes.restore_tags(context.session, upload, result.etag, headers)
        uploads.warn_if_racy(context.policy.support, headers)
        return result

    async def _commit(self, resend: Resend | None) -> TransferResult:
        for _ in range(_MAX_LATE_ROUNDS):
            try:
                return await self._commit_once()
            except ResponseError as error:
                if error.code != "InvalidPart" or not await self._mend_replaced_parts(resend):
                    raise
        return await self._commit_once()

    async def _commit_once(self) -> TransferResult:
        parts = [self.parts[number] for number in sorted(self.parts)]
        stored = await multipart.complete(self._context.session, self.upload, parts, self._headers)
        sent = [part for part in parts if isinstance(part, UploadedPart)]
        counters = Counters()
        for part in sent:
            counters.add(part)
        has_every_part = len(sent) == len(parts)
        return replace(
            counters.result(stored.etag, stored.version_id),
            size=sum(part.size or 0 for part in parts),
            verified=stored.verified or (has_every_part and all(part.verified for part in sent)),
        )

    async def _mend_replaced_parts(self, resend: Resend | None) -> bool:
        """An attempt that was given up may land after the one that counted. Even with the same
        bytes, it has another ETag under encryption. Returns whether there was any such part."""
        access = access_headers(self._headers)
        try:
            listed = await multipart.list_parts(self._context.session, self.upload, access)
        except ResponseError:
            return False
        is_mended = False
        for held in listed:
            ours = self.parts.get(held.number)
            if ours is None or not held.etag or same_etag(held.etag, ours.etag):
                continue
            if ours.checksum and (held.size, held.checksum) == (ours.size, ours.checksum):
                self.parts[held.number] = replace(ours, etag=held.etag)
            elif resend is None:
                return False
            else:
                await resend(held.number)
            is_mended = True
        return is_mended


async def begin_for_caller(
    context: TransferContext, bucket: str, key: str, headers: Mapping[str, str]
) -> MultipartUpload:
    """An upload that later calls complete. They need its conditions, and its tags to restore."""
    uploader = await MultipartUploader.begin(
        context, bucket, key, headers, context.options.checksum
    )
    later = {n: v for n, v in headers.items() if n in (*CONDITIONS, attributes.TAGGING)}
    return replace(uploader.upload, completion_headers=later)


def refuse_append(headers: Mapping[str, str]) -> None:
    if WRITE_OFFSET in headers:
        raise InvalidArgumentError(
            f"a multipart upload would ignore {WRITE_OFFSET} and replace the object; append a "
            "buffer or a file of up to 5 GiB, or a stream of up to part_size"
        )
