"""The safety procedures, once, for every driver. docs/protocol.md gives the reasons.

Invariants:
- No write is proposed to a bucket that has not lately moved bytes out of band.
- An object that a proposal may have left wrong is checked or rewritten before the call ends, even
  under a cancellation.
- Parts that were proposed are counted before their upload completes.
- `_enforce` alone decides whether a fallback may stand. Drivers never ask.
"""

import asyncio
import logging
import os
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from functools import partial

from s3rdma._util.checksums import HEADERS, checksum_of
from s3rdma.errors import (
    IntegrityError,
    NotFoundError,
    PermissionDeniedError,
    PreconditionError,
    RdmaUnavailableError,
    ResponseError,
    S3RdmaError,
)
from s3rdma.memory.buffers import PooledBuffer
from s3rdma.memory.pool import BlockPool
from s3rdma.models import Fallback, MultipartUpload
from s3rdma.negotiation import uploads
from s3rdma.negotiation.interfaces import Driver, Proposal
from s3rdma.negotiation.policy import (
    BODY_HEADERS,
    Job,
    other_checksum,
    probe_job,
    repair_headers,
    wrong_parts,
)
from s3rdma.negotiation.verdicts import Action, Answer, Operation, Verdict
from s3rdma.rdma.provider import Access, RegistrationError
from s3rdma.s3.headers import access_headers, bare_etag, same_etag
from s3rdma.s3.operations import multipart, objects

logger = logging.getLogger("s3rdma")

# Writes the whole object over HTTP, with these headers.
Rewrite = Callable[[Mapping[str, str]], Awaitable[object]]

# How long a cancellation waits for the reply to a body-less PutObject, which may need a repair.
REPLY_GRACE_SECONDS = 2.0
_PROBE_SECONDS = 30.0
_INTERRUPTIONS = (asyncio.CancelledError, KeyboardInterrupt, SystemExit)
_ABOUT_THE_DATA = (
    *BODY_HEADERS,
    "content-encoding",
    "content-length",
    "x-amz-checksum-",
    "x-amz-sdk-checksum-",
)
_REMEDY = "enable RDMA on the server, or drop require_rdma"


async def read(
    driver: Driver,
    proposal: Proposal,
    accept: Callable[[Verdict], Awaitable[Verdict]] | None = None,
    measure: Callable[[], Awaitable[int]] | None = None,
) -> Verdict:
    """Negotiate one range. The verdict is DONE, USE_BODY, RESEND or RAISE.

    `accept` sees a reply that brought bytes, and may still turn it down. `measure` finds out how
    large the whole read is, for one that may yet prove too small for RDMA to be due.
    """
    policy = driver.policy
    try:
        policy.check(proposal.job)
        verdict, cause = await _propose(driver, proposal), proposal.error
    except RegistrationError as error:
        verdict, cause = Verdict(Action.RESEND, error.reason), error
    if accept is not None and verdict.action in (Action.DONE, Action.USE_BODY):
        verdict = await accept(verdict)
    forbidden = verdict.reason if policy.required else None
    if forbidden and (measure is None or policy.is_eligible(await measure())):
        _enforce(driver, proposal.job, forbidden, cause)
    return verdict


async def write(
    driver: Driver, proposal: Proposal, rewrite: Rewrite, creation_headers: Mapping[str, str]
) -> Verdict:
    """Negotiate one PUT or part. The verdict is DONE, RESEND, RAISE, or REPAIR if `rewrite` has
    stored the object. A probe's upload is created with `creation_headers`, as a policy may demand.
    """
    job, support = proposal.job, driver.policy.support
    try:
        driver.policy.check(job)
        cause = await _seek_proof(driver, proposal, creation_headers)
        if support.is_proven(job.bucket):
            verdict, cause = await _propose_write(driver, proposal, rewrite), proposal.error
        else:
            reason = support.paused_for(job.bucket, None) or Fallback.UNPROVEN
            verdict = Verdict(Action.RESEND, reason)
    except RegistrationError as error:
        verdict, cause = Verdict(Action.RESEND, error.reason), error
    if verdict.reason is not None:
        _enforce(driver, job, verdict.reason, cause, rewritten=verdict.action is Action.REPAIR)
    return verdict


async def check_parts(
    driver: Driver,
    upload: MultipartUpload,
    headers: Mapping[str, str],
    sizes: Mapping[int, int],
    resend: Callable[[int], Awaitable[object]] | None = None,
) -> bool:
    """Before Complete: whether all parts are listed at their sizes. If not, `check_size` is due.

    `resend` sends a wrong part again over HTTP. Without it, one raises `IntegrityError`.
    """
    try:
        listed = await multipart.list_parts(driver, upload, access_headers(headers))
    except NotFoundError:
        raise
    except ResponseError:
        return False
    wrong = wrong_parts(sizes, listed)
    for number in wrong:
        if resend is None:
            message = (
                f"the server holds part {', '.join(map(str, wrong[:10]))} at the wrong size, so "
                "the upload was not completed; send again, with rdma='off' if it recurs"
            )
            raise _wrong_object(upload, message)
        job = Job(Operation.PART, upload.bucket, upload.key, sizes[number])
        _enforce(driver, job, Fallback.INCOMPLETE)
        await resend(number)
    return not wrong


async def check_size(
    driver: Driver,
    upload: MultipartUpload,
    headers: Mapping[str, str],
    etag: str | None,
    size: int,
    *,
    exact: bool = True,
    rewrite: Rewrite | None = None,
) -> None:
    """After Complete. Unless `exact`, the upload also has parts of sizes that are not known."""
    try:
        found = await objects.head(driver, upload.bucket, upload.key, access_headers(headers))
    except (NotFoundError, PermissionDeniedError) as refusal:
        # Write-only credentials, or an object deleted since: the write itself has succeeded.
        logger.warning("the size of an object with RDMA parts could not be checked: %s", refusal)
        return
    is_right = found.size == size if exact else found.size >= size
    if is_right or not same_etag(found.etag, etag or found.etag):
        return
    if rewrite is None:
        message = f"the object has {found.size} bytes, but {size} were sent; write it again"
        raise _wrong_object(upload, message)
    job = Job(Operation.PART, upload.bucket, upload.key, size)
    await driver.runtime.finish(_repair(job, rewrite, repair_headers(headers, found.etag)))
    _enforce(driver, job, Fallback.INCOMPLETE, rewritten=True)


def _enforce(
    driver: Driver,
    job: Job,
    reason: Fallback,
    cause: Exception | None = None,
    *,
    rewritten: bool = False,
) -> None:
    """Let a fallback stand, unless RDMA is required."""
    if not driver.policy.required:
        return
    if isinstance(cause, S3RdmaError) and (not cause.status or isinstance(cause, NotFoundError)):
        raise cause  # There is no server, or no bucket, which is no matter of RDMA.
    detail = str(cause) if isinstance(cause, RegistrationError) else ""
    detail = "the object was written over HTTP" if rewritten else detail or _REMEDY
    raise RdmaUnavailableError(
        f"require_rdma is set, but {reason.explanation}: {detail}",
        operation=job.operation.value,
        bucket=job.bucket,
        key=job.key,
    ) from cause


async def _propose(driver: Driver, proposal: Proposal) -> Verdict:
    policy = driver.policy
    while True:
        await proposal.send()
        verdict = policy.record(proposal.job, proposal.answer)
        if not (policy.is_worth_another(verdict) and await proposal.back_off()):
            lost = policy.required and verdict.reason is Fallback.NO_REPLY
            return Verdict(Action.RAISE) if lost else verdict


async def _propose_write(driver: Driver, proposal: Proposal, rewrite: Rewrite) -> Verdict:
    try:
        verdict = await _propose(driver, proposal)
    except _INTERRUPTIONS:
        if proposal.answer.status:
            with suppress(Exception):
                verdict = driver.policy.record(proposal.job, proposal.answer)
                await _make_sure(driver, proposal, rewrite, verdict)
        raise
    return await _make_sure(driver, proposal, rewrite, verdict)


async def _make_sure(
    driver: Driver, proposal: Proposal, rewrite: Rewrite, verdict: Verdict
) -> Verdict:
    # A reply that echoes another checksum is no success, whatever else it says.
    differs = other_checksum(proposal.headers, proposal.answer.headers)
    if differs and verdict.action in (Action.DONE, Action.CONFIRM):
        action = Action.REPAIR if proposal.job.operation is Operation.PUT else Action.RESEND
        verdict = Verdict(action, verdict.reason or Fallback.INCOMPLETE)
    if verdict.action not in (Action.CONFIRM, Action.REPAIR):
        return verdict
    # The object may be empty or short now, so not even a cancellation may stop this.
    return await driver.runtime.finish(_confirm_or_repair(driver, proposal, rewrite, verdict))


async def _confirm_or_repair(
    driver: Driver, proposal: Proposal, rewrite: Rewrite, verdict: Verdict
) -> Verdict:
    job, put = proposal.job, proposal.answer
    if verdict.action is Action.CONFIRM:
        head = Answer(0)
        with suppress(S3RdmaError):
            access = access_headers(proposal.headers)
            head = Answer(200, (await objects.head(driver, job.bucket, job.key, access)).headers)
        if driver.policy.confirms(job, put, head):
            return Verdict(Action.DONE)
    await _repair(job, rewrite, repair_headers(proposal.headers, put.headers.get("etag")))
    return Verdict(Action.REPAIR, verdict.reason)


async def _repair(job: Job, rewrite: Rewrite, headers: Mapping[str, str]) -> None:
    try:
        try:
            await rewrite(headers)
        except PreconditionError:
            if job.operation is not Operation.PUT or '"' not in headers.get("if-match", ""):
                raise
            # Ceph 16 takes a PUT's If-Match only without its quotes.
            await rewrite({**headers, "if-match": bare_etag(headers["if-match"])})
    except S3RdmaError as cause:
        error = IntegrityError(
            "the server stored the wrong bytes for an RDMA request, and writing them again "
            f"failed ({cause.message}); the object may be empty or short, so put it again",
            operation=job.operation.value,
            bucket=job.bucket,
            key=job.key,
            status=cause.status,
            request_id=cause.request_id,
            headers=cause.headers,
        )
        logger.error("%s", error)  # A cancellation may take the error's place.
        raise error from cause


async def _seek_proof(
    driver: Driver, proposal: Proposal, headers: Mapping[str, str]
) -> Exception | None:
    """A server that does not know the token takes a body-less PUT for an empty object.

    Returns what went wrong with the probe, if one was due and that is known.
    """
    job, policy = proposal.job, driver.policy
    if policy.support.is_proven(job.bucket) or policy.is_paused(job.bucket, None):
        return None
    # The probe has the write's own kind of checksum, which a server may handle badly.
    named = {*proposal.headers, proposal.headers.get("x-amz-trailer")}
    checksum = next((name for name, header in HEADERS.items() if header in named), None)
    kept = {n: v for n, v in headers.items() if not n.startswith(_ABOUT_THE_DATA)}
    probe = partial(_probe, driver, probe_job(job.bucket, job.key), kept, checksum)
    failure = await driver.probe_once(job.bucket, probe)
    if isinstance(failure, RegistrationError):
        raise RegistrationError(failure.reason, str(failure))  # Each waiter raises its own.
    return failure


async def _probe(
    driver: Driver, job: Job, headers: Mapping[str, str], checksum: str | None
) -> Exception | None:
    """Propose one small part, in an upload that is then aborted."""
    # Outside memory_limit, all of which may be held by those who wait for this probe.
    pool, upload = BlockPool(driver.policy.provider, 0), None
    try:
        with PooledBuffer(pool, pool.take(job.size, Access.READ)) as buffer:
            buffer.view(job.size)[:] = data = os.urandom(job.size)
            buffer.window(job.size).close(settled=True)  # Fail before any request is made.
            upload = await uploads.begin(
                driver, job.bucket, job.key, headers, checksum, _PROBE_SECONDS
            )
            part_headers = access_headers(headers)
            if upload.checksum is not None:
                part_headers[HEADERS[upload.checksum]] = checksum_of(upload.checksum, data)
            request = multipart.upload_request("UploadPart", "PUT", upload, part_headers, 1)
            proposal = driver.proposal(job, request, buffer)
            await driver.runtime.within(_PROBE_SECONDS, proposal.send())
        driver.policy.record_probe(job, proposal.answer)
        return proposal.error
    except RegistrationError as error:
        return error
    except S3RdmaError as error:
        driver.policy.record_probe(job, Answer.of(error))
        return error
    except TimeoutError as error:
        driver.policy.record_probe(job, Answer(408))
        return error
    finally:
        if upload is not None:
            await uploads.abandon(driver, upload, headers)


def _wrong_object(upload: MultipartUpload, message: str) -> IntegrityError:
    operation = "CompleteMultipartUpload"
    return IntegrityError(message, operation=operation, bucket=upload.bucket, key=upload.key)
