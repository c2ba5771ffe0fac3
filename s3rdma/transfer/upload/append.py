"""Appends by `x-amz-write-offset-bytes`, which a server that does not know it takes for a PUT."""

import logging
from collections.abc import Mapping

from s3rdma._util.checksums import checksum_of
from s3rdma._util.concurrency import run_shielded
from s3rdma.errors import InvalidArgumentError, ResponseError, S3RdmaError
from s3rdma.negotiation.policy import probe_job
from s3rdma.s3.headers import WRITE_OFFSET, account_headers, without_conditions
from s3rdma.s3.operations import objects
from s3rdma.s3.request import Request
from s3rdma.transfer.context import TransferContext

logger = logging.getLogger("s3rdma")

_CLEAN_UP_SECONDS = 10.0


async def check_appends(
    context: TransferContext, bucket: str, key: str, headers: Mapping[str, str]
) -> None:
    """Append to an object that is not there. Only a server that ignores the offset stores it."""
    if not context.policy.support.heeds_write_offset:
        await run_shielded(_probe(context, bucket, key, headers), _CLEAN_UP_SECONDS)


async def _probe(
    context: TransferContext, bucket: str, key: str, headers: Mapping[str, str]
) -> None:
    kept = {n: v for n, v in without_conditions(headers).items() if "-object-lock-" not in n}
    absent = probe_job(bucket, key).key
    kept |= {WRITE_OFFSET: "1", "content-md5": checksum_of("md5", b"?")}
    request = Request("PutObject", "PUT", bucket, absent, headers=kept, body=b"?")
    try:
        stored = (await context.session.call(request)).headers
    except ResponseError as error:
        # Any other refusal, such as a policy's, does not show that the offset was seen.
        names_offset = error.status != 501 and "offset" in f"{error.code} {error.message}".lower()
        if error.code != "NoSuchKey" and not names_offset:
            error.key = key
            raise
        context.policy.support.heeds_write_offset = True
        return
    try:
        version_id = stored.get("x-amz-version-id") or None
        await objects.delete(context.session, bucket, absent, account_headers(headers), version_id)
    except S3RdmaError as error:
        logger.warning("the probe's object %r is left behind: %r", absent, error)
    raise InvalidArgumentError(
        f"the server ignores {WRITE_OFFSET} and would replace the object, so nothing was written",
        operation="PutObject",
        bucket=bucket,
        key=key,
    )
