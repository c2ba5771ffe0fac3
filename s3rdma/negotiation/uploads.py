"""Beginning and abandoning a multipart upload: however it fails, it is not left open."""

import logging
from collections.abc import Awaitable, Callable, Mapping
from functools import partial
from typing import TypeVar

from s3rdma.errors import ResponseError, S3RdmaError
from s3rdma.models import MultipartUpload
from s3rdma.negotiation.interfaces import Driver
from s3rdma.negotiation.support_cache import SupportCache
from s3rdma.s3.headers import access_headers, without_conditions
from s3rdma.s3.operations import multipart

T = TypeVar("T")
logger = logging.getLogger("s3rdma")

# How long clean-up may hold back an error or a cancellation.
_CLEAN_UP_SECONDS = 10.0
_REJECTION_CODES = ("InvalidArgument", "InvalidRequest", "NotImplemented")


async def begin(
    driver: Driver,
    bucket: str,
    key: str,
    headers: Mapping[str, str],
    checksum: str | None,
    seconds: float | None = None,
) -> MultipartUpload:
    """If cancelled, it waits for the upload's id all the same, since only that can abort it."""
    created: list[MultipartUpload] = []

    async def create() -> None:
        send = partial(multipart.create, driver, bucket, key, without_conditions(headers))
        created.append(await with_checksum_if_taken(driver.policy.support, checksum, send))

    try:
        work = create() if seconds is None else driver.runtime.within(seconds, create())
        await driver.runtime.finish(work, _CLEAN_UP_SECONDS)
    except BaseException:
        if created:
            await abandon(driver, created[0], headers)
        raise
    return created[0]


async def abandon(driver: Driver, upload: MultipartUpload, headers: Mapping[str, str]) -> None:
    """Abort, even under cancellation. A failure is logged, so as not to hide the first one."""
    aborting = multipart.abort(driver, upload, access_headers(headers))
    try:
        await driver.runtime.finish(driver.runtime.within(_CLEAN_UP_SECONDS, aborting))
    except (S3RdmaError, TimeoutError) as error:
        logger.warning("upload %r of %r is left open: %r", upload.upload_id, upload.key, error)


async def with_checksum_if_taken(
    support: SupportCache, algorithm: str | None, send: Callable[[str | None], Awaitable[T]]
) -> T:
    """`send(algorithm)`; or, if that is what the server objects to, `send(None)` from now on."""
    algorithm = support.usable_checksum(algorithm)
    try:
        return await send(algorithm)
    except ResponseError as error:
        if algorithm is None or not _may_be_rejection(error):
            raise
    result = await send(None)
    if algorithm not in support.rejected_checksums:
        support.rejected_checksums.add(algorithm)
        logger.warning("the server rejects %s, so uploads carry no checksum", algorithm)
    return result


def _may_be_rejection(error: ResponseError) -> bool:
    if error.status != 400:
        return error.status == 501
    code = error.code or ""
    return code in _REJECTION_CODES or "Unsupported" in code or "Algorithm" in code
