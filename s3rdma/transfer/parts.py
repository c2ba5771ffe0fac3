"""The parts of a multipart upload: sending one, and checking those that went by RDMA."""

import logging
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

from s3rdma.errors import (
    IntegrityError,
    InvalidArgumentError,
    InvalidTypeError,
    NotFoundError,
    PermissionDeniedError,
    ResponseError,
)
from s3rdma.models import ListedPart, MultipartUpload, TransferResult, UploadedPart
from s3rdma.rdma.negotiation import wrong_parts
from s3rdma.rdma.provider import Access
from s3rdma.s3 import multipart, objects
from s3rdma.s3.headers import access_headers, condition_headers, same_etag
from s3rdma.transfer.engine import Engine
from s3rdma.transfer.spaces import CallerMemory, Space
from s3rdma.transfer.tally import Tally
from s3rdma.transfer.writer import Writer

logger = logging.getLogger("s3rdma")


class WrongSizeError(IntegrityError):
    """The completed object is not as large as its parts were."""

    etag: str | None = None


async def send_part(
    engine: Engine,
    upload: MultipartUpload,
    number: int,
    space: Space,
    size: int,
    headers: Mapping[str, str],
    *,
    eligible: bool,
    tally: Tally | None,
) -> UploadedPart:
    request = multipart.upload_request("UploadPart", "PUT", upload, access_headers(headers), number)
    writer = Writer(engine, request, space, size, upload.checksum)
    written = await writer.write(eligible=eligible, creation_headers=headers)
    if "etag" not in written.headers:
        raise request.error(ResponseError, "the reply has no ETag", 200, written.headers)
    if tally is not None:
        tally.moved(size, by_rdma=written.by_rdma, reason=written.reason)
    return UploadedPart(
        number=number,
        size=size,
        etag=written.headers["etag"],
        checksum=written.checksum,
        provider=engine.provider.name if engine.provider and written.by_rdma else None,
        rdma_bytes=size if written.by_rdma else 0,
        http_bytes=0 if written.by_rdma else size,
        fallbacks={written.reason: 1} if written.reason else {},
    )


async def send_buffer(
    engine: Engine,
    upload: MultipartUpload,
    number: int,
    view: memoryview,
    headers: Mapping[str, str],
    tally: Tally,
) -> UploadedPart:
    space = CallerMemory.wrap(engine, view, Access.READ)
    eligible = engine.negotiator.is_eligible(len(view))
    return await send_part(
        engine, upload, number, space, len(view), headers, eligible=eligible, tally=tally
    )


async def check_and_complete(
    engine: Engine,
    upload: MultipartUpload,
    parts: Iterable[multipart.Part],
    headers: Mapping[str, str],
) -> TransferResult:
    """For parts that the caller sent one by one, and that only the caller can send again."""
    given = list(parts)
    if not all(isinstance(part, UploadedPart | ListedPart) for part in given):
        raise InvalidTypeError("parts must be what upload_part or list_parts returned")
    given.sort(key=lambda part: part.number)
    if not given or len({part.number for part in given}) < len(given):
        raise InvalidArgumentError("parts must hold at least one part, and each number once")
    wrong = await find_wrong_parts(engine, upload, given, headers)
    if wrong:
        raise wrong_parts_error(upload, wrong)
    return await complete(engine, upload, given, headers, check_size=wrong is None)


async def find_wrong_parts(
    engine: Engine,
    upload: MultipartUpload,
    parts: Sequence[multipart.Part],
    headers: Mapping[str, str],
) -> list[int] | None:
    """The numbers of the parts that are listed at another size; None if they cannot be listed.

    If any went by RDMA all are checked, for a proposal that failed may have left its mark too.
    """
    sent = [part for part in parts if isinstance(part, UploadedPart)]
    if not any(part.rdma_bytes for part in sent):
        return []
    try:
        listed = await multipart.list_parts(engine.session, upload, access_headers(headers))
    except NotFoundError:
        raise
    except ResponseError:
        return None
    return wrong_parts({part.number: part.size for part in sent}, listed)


def wrong_parts_error(upload: MultipartUpload, numbers: Sequence[int]) -> IntegrityError:
    return IntegrityError(
        f"the server holds part {', '.join(map(str, numbers[:10]))} at the wrong size, so the "
        "upload was not completed; send again, with rdma='off' if it recurs",
        operation="CompleteMultipartUpload",
        bucket=upload.bucket,
        key=upload.key,
    )


async def complete(
    engine: Engine,
    upload: MultipartUpload,
    parts: Sequence[multipart.Part],
    headers: Mapping[str, str],
    *,
    check_size: bool,
) -> TransferResult:
    """The result has the parts' counts. Parts known only from a listing count for no path."""
    access = access_headers(headers)
    etag, version_id = await multipart.complete(
        engine.session, upload, parts, {**access, **condition_headers(headers)}
    )
    size = sum(part.size or 0 for part in parts)
    if check_size:
        await _check_size(engine, upload, access, size, etag)
    sent = [part for part in parts if isinstance(part, UploadedPart)]
    return TransferResult(
        size=size,
        etag=etag,
        version_id=version_id,
        provider=next((part.provider for part in sent if part.provider), None),
        rdma_bytes=sum(part.rdma_bytes for part in sent),
        http_bytes=sum(part.http_bytes for part in sent),
        fallbacks=dict(sum((Counter(part.fallbacks) for part in sent), Counter())),
    )


async def _check_size(
    engine: Engine, upload: MultipartUpload, access: Mapping[str, str], size: int, etag: str | None
) -> None:
    try:
        found = await objects.head(engine.session, upload.bucket, upload.key, access)
    except (NotFoundError, PermissionDeniedError) as refusal:
        # Write-only credentials, or an object deleted since: the write itself has succeeded.
        logger.warning("the size of an object with RDMA parts could not be checked: %s", refusal)
        return
    if found.size != size and same_etag(found.etag, etag or found.etag):
        error = WrongSizeError(
            f"the object has {found.size} bytes, but {size} were sent; write it again",
            operation="CompleteMultipartUpload",
            bucket=upload.bucket,
            key=upload.key,
        )
        error.etag = found.etag
        raise error
