"""Driving the negotiation rules with the client's own requests."""

import asyncio
import random
from collections.abc import Mapping
from contextlib import nullcontext
from functools import partial

from s3rdma._checksums import HEADERS, checksum_of
from s3rdma.errors import NotFoundError, RdmaUnavailableError, S3RdmaError
from s3rdma.rdma.memory import Block
from s3rdma.rdma.negotiation import Job, Step, probe_job
from s3rdma.rdma.provider import Access, RegistrationError
from s3rdma.rdma.verdicts import Action, Answer, Verdict
from s3rdma.s3 import multipart, retry
from s3rdma.s3.headers import access_headers
from s3rdma.transfer import uploads
from s3rdma.transfer.engine import Engine
from s3rdma.transfer.proposal import Proposal
from s3rdma.transfer.spaces import CallerMemory, Slot

_PROBE_SECONDS = 30.0


async def negotiate(
    proposal: Proposal, creation_headers: Mapping[str, str] | None = None
) -> Verdict:
    """Run one job's flow. An ordinary S3 error is raised; any other verdict is the caller's.

    A probe's upload is created with `creation_headers`, which a bucket's policy may demand.
    """
    engine, job = proposal.engine, proposal.job
    # A slot is within the memory budget already. The rest wait here, before any rule is asked.
    async with nullcontext() if isinstance(proposal.space, Slot) else engine.windows:
        flow = engine.negotiator.negotiate(job)
        outcome: Answer | RegistrationError | None = None
        cause: Exception | None = None
        try:
            while True:
                if flow.send(outcome) is Step.PROBE:
                    probe = partial(_probe, engine, job, creation_headers or {})
                    cause = await engine.probes[job.bucket].join(probe)
                    outcome = cause if isinstance(cause, RegistrationError) else None
                else:
                    if proposal.error is not None:
                        engine.session.count_retry()
                        proposal.request.failures += 1
                        delay = retry.delay_after(proposal.error, proposal.request.failures)
                        await asyncio.sleep(delay)
                    outcome = await proposal.send()
                    cause = proposal.error
        except StopIteration as end:
            verdict: Verdict = end.value
        except RdmaUnavailableError as refusal:
            if isinstance(cause, S3RdmaError) and _is_not_about_rdma(cause):
                raise cause from None
            raise refusal from cause
    if verdict.action is Action.RAISE:
        assert proposal.error is not None
        raise proposal.error
    return verdict


def _is_not_about_rdma(error: S3RdmaError) -> bool:
    return not error.status or isinstance(error, NotFoundError)


async def _probe(engine: Engine, wanted: Job, headers: Mapping[str, str]) -> Exception | None:
    """Try one small part in an upload that is then aborted. Returns what went wrong, if known."""
    job = probe_job(wanted.bucket, wanted.key)
    # Outside the budget, all of which may be held by those who wait for this probe.
    block = Block(engine.provider, job.size, Access.READ)
    try:
        block.register()
        async with asyncio.timeout(_PROBE_SECONDS):
            return await _propose_throwaway_part(engine, job, block, headers)
    except RegistrationError as error:
        return error
    except S3RdmaError as error:
        engine.negotiator.record_probe(job, Answer(error.status or 0, error.headers, error.code))
        return error
    except TimeoutError as error:
        engine.negotiator.record_probe(job, Answer(408))
        return error
    finally:
        block.revoke()


async def _propose_throwaway_part(
    engine: Engine, job: Job, block: Block, headers: Mapping[str, str]
) -> S3RdmaError | None:
    block.view[:] = random.randbytes(job.size)
    upload = await uploads.begin(engine, job.bucket, job.key, headers, engine.options.checksum)
    try:
        part_headers = access_headers(headers)
        if upload.checksum is not None:
            part_headers[HEADERS[upload.checksum]] = checksum_of(upload.checksum, block.view)
        request = multipart.upload_request("UploadPart", "PUT", upload, part_headers, 1)
        request.urgent = True
        space = CallerMemory(engine, block.view, Access.READ, (block, 0))
        proposal = Proposal(engine, job, request, space)
        await proposal.send()
        engine.negotiator.record_probe(job, proposal.answer)
        return proposal.error
    finally:
        await uploads.abandon(engine, upload, headers)
