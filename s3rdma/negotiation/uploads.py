"""Beginning and abandoning a multipart upload: however it fails, it is not left open."""

import logging
import re
from collections.abc import Awaitable, Callable, Mapping
from functools import partial
from typing import TypeVar

from s3rdma._util.checksums import CRCS, FULL_OBJECT
from s3rdma.errors import ResponseError, S3RdmaError
from s3rdma.models import MultipartUpload
from s3rdma.negotiation.interfaces import Driver
from s3rdma.negotiation.support_cache import SupportCache
from s3rdma.s3.headers import condition_headers, headers_for
from s3rdma.s3.operations import multipart

T = TypeVar("T")
logger = logging.getLogger("s3rdma")

# How long clean-up may hold back an error or a cancellation.
_CLEAN_UP_SECONDS = 10.0
_REJECTION_CODES = ("InvalidArgument", "InvalidRequest", "NotImplemented")
_NAMES_THE_TYPE = re.compile("type|full|header", re.IGNORECASE)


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
    support = driver.policy.support
    request = partial(multipart.create, driver, bucket, key, headers)

    async def send(algorithm: str | None) -> MultipartUpload:
        """A CRC of the whole object can be checked by a read in ranges of any size."""
        if algorithm not in CRCS or support.rejects_full_object:
            return await request(algorithm)
        try:
            return await request(algorithm, FULL_OBJECT)
        except ResponseError as error:
            if not (_may_be_rejection(error) and _NAMES_THE_TYPE.search(error.message)):
                raise
        upload = await request(algorithm)
        support.rejects_full_object = True
        return upload

    async def create() -> None:
        created.append(await with_checksum_if_taken(support, checksum, send))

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
    aborting = multipart.abort(driver, upload, headers_for("AbortMultipartUpload", headers))
    try:
        await driver.runtime.finish(driver.runtime.within(_CLEAN_UP_SECONDS, aborting))
    except (S3RdmaError, TimeoutError) as error:
        logger.warning("upload %r of %r is left open: %r", upload.upload_id, upload.key, error)


def warn_if_racy(support: SupportCache, headers: Mapping[str, str]) -> None:
    """Once for a server, as soon as a reply has shown what it is."""
    if support.is_noobaa and not support.warned_of_conditions and condition_headers(headers):
        support.warned_of_conditions = True
        logger.warning(
            "NooBaa does not test a write's condition atomically: of several writers at once, "
            "more than one may succeed, and the last one wins; keep to one writer for each key"
        )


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
