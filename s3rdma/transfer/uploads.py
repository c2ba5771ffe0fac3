"""The life of a multipart upload: however it fails, it is not left open."""

import asyncio
import logging
from collections.abc import Mapping
from functools import partial

from s3rdma._tasks import run_to_end, wait_out
from s3rdma.errors import S3RdmaError
from s3rdma.models import MultipartUpload
from s3rdma.s3 import multipart
from s3rdma.s3.headers import access_headers, without_conditions
from s3rdma.transfer import checksums
from s3rdma.transfer.engine import Engine

logger = logging.getLogger("s3rdma")

# How long clean-up may hold back an error or a cancellation.
_CLEAN_UP_SECONDS = 10.0


async def begin(
    engine: Engine, bucket: str, key: str, headers: Mapping[str, str], checksum: str | None
) -> MultipartUpload:
    """If cancelled, it waits for the upload's id all the same, since only that can abort it."""
    create = partial(multipart.create, engine.session, bucket, key, without_conditions(headers))
    creating = asyncio.create_task(checksums.with_or_without(engine, checksum, create))
    try:
        await wait_out([creating], grace=_CLEAN_UP_SECONDS)
    except asyncio.CancelledError:
        if not creating.cancelled() and not creating.exception():
            await abandon(engine, creating.result(), headers)
        raise
    return creating.result()


async def abandon(engine: Engine, upload: MultipartUpload, headers: Mapping[str, str]) -> None:
    """Abort, even under cancellation. A failure is logged, so as not to hide the first one."""
    aborting = multipart.abort(engine.session, upload, access_headers(headers))
    try:
        await run_to_end(asyncio.wait_for(aborting, _CLEAN_UP_SECONDS))
    except (S3RdmaError, TimeoutError) as error:
        logger.warning("upload %r of %r is left open: %r", upload.upload_id, upload.key, error)
