"""The safety procedures, once, for every driver. docs/protocol.md gives the reasons.

Invariants:
- No write is proposed to a bucket that has not lately moved bytes out of band.
- An object that a proposal may have left wrong is checked or rewritten before the call ends, even
  under a cancellation.
- Parts that were proposed are counted before their upload completes.
- `_enforce` alone decides whether a fallback may stand.
"""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Mapping
from contextlib import nullcontext, suppress
from dataclasses import replace
from typing import Protocol

from s3rdma.errors import (
    IntegrityError,
    NotFoundError,
    PermissionDeniedError,
    PreconditionError,
    RdmaUnavailableError,
    ResponseError,
    S3RdmaError,
)
from s3rdma.models import Fallback, MultipartUpload
from s3rdma.negotiation import proof
from s3rdma.negotiation.interfaces import Driver, Proposal
from s3rdma.negotiation.policy import (
    Job,
    may_want_exact_window,
    other_checksum,
    repair_headers,
    wrong_parts,
)
from s3rdma.negotiation.verdicts import Action, Answer, Operation, Verdict
from s3rdma.rdma.provider import RegistrationError
from s3rdma.s3.headers import access_headers, bare_etag, same_etag
from s3rdma.s3.operations import multipart, objects

logger = logging.getLogger("s3rdma")

# Writes the whole object over HTTP, with these headers.
Rewrite = Callable[[Mapping[str, str]], Awaitable[object]]

# How long a cancellation waits for the reply to a body-less PutObject, which may need a repair.
REPLY_GRACE_SECONDS = 2.0
NOOBAA_SMALL_PARTS = 2  # At once, from one client.
_UNLIMITED = nullcontext()
_INTERRUPTIONS = (asyncio.CancelledError, KeyboardInterrupt, SystemExit)
_NO_RDMA_THERE = (Fallback.DECLINED, Fallback.UNAWARE, Fallback.REJECTED)
_REMEDIES = {
    Fallback.DECLINED: "enable RDMA on the server",
    Fallback.UNAWARE: "use a server that does RDMA, with no proxy that drops the token",
    Fallback.UNPROVEN: "allow multipart uploads and their abort on the bucket, for the probe",
    Fallback.REJECTED: "use the provider whose tokens the server takes",
    Fallback.SERVER_ERROR: "check dc_key and the fabric with `s3rdma doctor`, and the server's log",
    Fallback.INCOMPLETE: "check the fabric with `s3rdma doctor --verify`",
    Fallback.DIRECTORY_KEY: "use another key",
    Fallback.TOO_LARGE: "leave part_size out, or send the object in parts of 8 MiB",
    Fallback.REGISTRATION: "lower part_size",
    Fallback.MEMORY_LIMIT: "raise memory_limit",
}


class Read(Protocol):
    """The whole read that a range belongs to."""

    async def accept(self, verdict: Verdict) -> Verdict:
        """See the verdict, and perhaps turn down a reply that brought bytes."""

    async def fit(self) -> int:
        """Ask for the object's size, and return how many bytes the range really has."""

    async def measure(self) -> int:
        """How large the whole read is. It may yet prove too small for RDMA to be due."""


async def read(driver: Driver, proposal: Proposal, whole: Read | None = None) -> Verdict:
    """Negotiate one range. The verdict is DONE, USE_BODY, RESEND or RAISE.

    Without `whole`, the range is known to be there, and to be due for RDMA.
    """
    policy = driver.policy
    while True:
        try:
            verdict, cause = await _propose_read(driver, proposal, whole), proposal.error
        except RegistrationError as error:
            verdict, cause = Verdict(Action.RESEND, error.reason), error
        if whole is not None and verdict.action is not Action.RAISE:
            verdict = await whole.accept(verdict)
        forbidden = verdict.reason if policy.required else None
        if not forbidden or not (whole is None or policy.is_eligible(await whole.measure())):
            return verdict
        if forbidden not in _NO_RDMA_THERE or not await proposal.fail_over(even_if_up=True):
            _enforce(driver, proposal.job, forbidden, cause)


async def write(
    driver: Driver, proposal: Proposal, rewrite: Rewrite, creation_headers: Mapping[str, str]
) -> Verdict:
    """Negotiate one PUT or part. The verdict is DONE, RESEND, RAISE, or REPAIR if `rewrite` has
    stored the object. A probe's upload is created with `creation_headers`, as a policy may demand.
    """
    cause: Exception | None
    try:
        verdict = await _propose_write(driver, proposal, rewrite, creation_headers)
        cause = proposal.error
    except _UnprovenError as error:
        verdict, cause = Verdict(Action.RESEND, error.reason), error.failure
    except RegistrationError as error:
        verdict, cause = Verdict(Action.RESEND, error.reason), error
    if verdict.reason is not None:
        rewritten = verdict.action is Action.REPAIR
        _enforce(driver, proposal.job, verdict.reason, cause, rewritten=rewritten)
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
    detail = detail or f"{_REMEDIES.get(reason, 'run `s3rdma doctor`')}, or drop require_rdma"
    detail = "the object was written over HTTP" if rewritten else detail
    raise RdmaUnavailableError(
        f"require_rdma is set, but {reason.explanation}: {detail}",
        operation=job.operation.value,
        bucket=job.bucket,
        key=job.key,
    ) from cause


async def _propose(
    driver: Driver, proposal: Proposal, creation_headers: Mapping[str, str] | None = None
) -> Verdict:
    policy = driver.policy
    while True:
        policy.check(proposal.job)
        if creation_headers is not None:  # Each time, since a retry may go to another node.
            await _require_proof(driver, proposal, creation_headers)
        async with (
            driver.small_parts() if policy.is_small_noobaa_part(proposal.job) else _UNLIMITED
        ):
            await proposal.send()
        verdict = policy.record(proposal.job, proposal.answer)
        if not (policy.is_worth_another(verdict) and await proposal.back_off()):
            lost = policy.required and verdict.reason is Fallback.NO_REPLY
            return Verdict(Action.RAISE) if lost else verdict


async def _propose_read(driver: Driver, proposal: Proposal, whole: Read | None) -> Verdict:
    policy, job = driver.policy, proposal.job
    if whole is None or not job.may_be_shorter:
        return await _propose(driver, proposal)
    if policy.support.wants_exact_windows:
        policy.check(job)
        size = await whole.fit()
        if size < job.size and not policy.is_eligible(size):
            return Verdict(Action.RESEND)
    else:
        verdict = await _propose(driver, proposal)
        if not may_want_exact_window(job, proposal.answer):
            return verdict
        size = await whole.fit()
        if size == job.size:  # So that was not the matter.
            return policy.record(replace(proposal.job, may_be_shorter=False), proposal.answer)
        if not size:
            return Verdict(Action.RESEND)
    proposal.job = replace(proposal.job, size=size, may_be_shorter=False)
    verdict = await _propose(driver, proposal)
    policy.support.wants_exact_windows |= verdict.action is Action.DONE
    return verdict


class _UnprovenError(Exception):
    def __init__(self, reason: Fallback, failure: Exception | None) -> None:
        self.reason, self.failure = reason, failure


async def _require_proof(driver: Driver, proposal: Proposal, headers: Mapping[str, str]) -> None:
    support = driver.policy.support
    while not support.is_proven(proposal.job.scope):
        job = proposal.job
        failure = await proof.seek(driver, job, headers, proof.checksum_in(proposal.headers))
        if isinstance(failure, RegistrationError):
            raise _UnprovenError(failure.reason, failure)
        if support.is_proven(job.scope):
            return
        if not await proposal.fail_over(even_if_up=driver.policy.required):
            raise _UnprovenError(support.paused_for(job.scope, None) or Fallback.UNPROVEN, failure)


async def _propose_write(
    driver: Driver, proposal: Proposal, rewrite: Rewrite, creation_headers: Mapping[str, str]
) -> Verdict:
    try:
        verdict = await _propose(driver, proposal, creation_headers)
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


def _wrong_object(upload: MultipartUpload, message: str) -> IntegrityError:
    operation = "CompleteMultipartUpload"
    return IntegrityError(message, operation=operation, bucket=upload.bucket, key=upload.key)
