"""Driving the negotiation rules with a boto client's requests."""

import logging
import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Protocol

from s3rdma._checksums import HEADERS, checksum_of
from s3rdma.boto.call import Attempt, Call, leave_payload_unsigned, lower_case, set_headers
from s3rdma.boto.engine import Engine, Probes
from s3rdma.boto.errands import Errands, answer_of
from s3rdma.errors import RdmaUnavailableError, S3RdmaError
from s3rdma.models import Fallback, MultipartUpload
from s3rdma.rdma.memory import Block, Window
from s3rdma.rdma.negotiation import BODY_HEADERS, Job, Step, probe_job
from s3rdma.rdma.provider import Access, RegistrationError
from s3rdma.rdma.verdicts import Action, Answer, Operation, Verdict
from s3rdma.s3 import multipart
from s3rdma.s3.headers import without_conditions

logger = logging.getLogger("s3rdma")

# How long the probe's clean-up may hold back a cancellation.
_CLEAN_UP_SECONDS = 10.0
# How long one waits to hear what a body-less PutObject has done, since it may need a repair.
_HEAR_OUT_SECONDS = 2.0
_ABOUT_THE_DATA = (*BODY_HEADERS, "content-", "x-amz-checksum-", "x-amz-sdk-checksum-")


class HttpOnlyError(RegistrationError):
    """The call turns out to be one that a token cannot stand for."""

    def __init__(self, what: str) -> None:
        super().__init__(Fallback.HTTP_ONLY, what)


class Cargo(Protocol):
    """The memory and the headers of one GET, PUT or part."""

    async def open(self) -> Window:
        """A new window, filled if it is for an upload. Raises `RegistrationError`."""

    def headers_for(self, request: Any) -> dict[str, str]:
        """The headers to propose with, once hooks have had their say. Raises `HttpOnlyError`."""

    def spoil(self) -> None:
        """The window closed unsettled."""


class Proposal:
    """After `negotiate`, `attempt` is the last request that carried a token, if any did."""

    def __init__(self, engine: Engine, call: Call, job: Job, cargo: Cargo) -> None:
        self.attempt = Attempt(None)
        self.headers = call.headers  # As signed, but for the token.
        self.in_doubt = False  # A request that got no answer may have taken effect all the same.
        self._engine, self._call, self._job, self._cargo = engine, call, job, cargo

    async def negotiate(self, creation_headers: Mapping[str, str] | None = None) -> Verdict:
        """A probe's upload is created with `creation_headers`, which a policy may demand."""
        try:
            while True:
                verdict = await self._run_flow(creation_headers or {})
                if verdict is None:
                    return Verdict(Action.RAISE)
                if verdict.action is not Action.RAISE:
                    return verdict
                if not await self._call.should_retry(self.attempt):
                    return verdict
        except BaseException:
            await self.attempt.discard()
            raise

    async def send(self) -> Answer | RegistrationError:
        try:
            window = await self._cargo.open()
        except RegistrationError as error:
            return error
        attempt: Attempt | None = None

        def add_token(request: Any) -> None:
            self.headers = self._cargo.headers_for(request)
            negotiator = self._engine.negotiator
            headers = negotiator.proposal_headers(self._job, window.token, self.headers)
            headers.pop("content-length", None)  # botocore works out that it is 0.
            set_headers(request.headers, headers)
            request.data = b""
            leave_payload_unsigned(request)

        try:
            self.attempt = attempt = await self._call.sign(add_token)
            if self._job.operation is Operation.PUT:
                await self._call.runtime.finish(self._call.transmit(attempt), _HEAR_OUT_SECONDS)
            else:
                await self._call.transmit(attempt)
        except HttpOnlyError as error:
            return error
        finally:
            settled = attempt is None or attempt.answer.settled
            window.close(settled=settled)
            if not settled:
                self.in_doubt = True
                self._cargo.spoil()
        return self.attempt.answer

    async def _run_flow(self, creation_headers: Mapping[str, str]) -> Verdict | None:
        """None if RDMA is required, and `attempt` is a failure that has had its retries."""
        engine, job = self._engine, self._job
        outcome: Answer | RegistrationError | None = None
        cause: Exception | None = None
        # Waiting comes first, so that the rules see what was learnt meanwhile.
        async with engine.turn(Access.WRITE if job.operation is Operation.GET else Access.READ):
            flow = engine.negotiator.negotiate(job)
            try:
                while True:
                    if flow.send(outcome) is Step.PROBE:
                        cause = await _probe_once(engine, self._call, creation_headers)
                        outcome = cause if isinstance(cause, RegistrationError) else None
                    elif outcome is None or await self._call.should_retry(self.attempt):
                        outcome, cause = await self.send(), None
                    else:
                        if self.attempt.error is None:
                            engine.negotiator.permit(job, Fallback.SERVER_ERROR)
                        return None
            except StopIteration as end:
                verdict: Verdict = end.value
                return verdict
            except RdmaUnavailableError as refusal:
                absence = cause and engine.probes[job.bucket].absence
                if not absence:
                    raise refusal from cause
                self.attempt = replace(absence, result=None)  # The call would have failed alike.
                return None


async def _probe_once(engine: Engine, call: Call, headers: Mapping[str, str]) -> Exception | None:
    """One probe serves all who wait for it. Returns what went wrong, if that is known."""
    probes = engine.probes.setdefault(call.bucket, Probes(call.runtime.gate(1)))
    ended = probes.count
    async with probes.gate():
        if probes.count == ended and not engine.negotiator.ledger.is_proven(call.bucket):
            probe = _Probe(engine, call, headers)
            probes.failure, probes.absence = await probe.run(), probe.absence()
            probes.count += 1
        return probes.failure


class _Probe:
    """One small part, in an upload that is then aborted."""

    def __init__(self, engine: Engine, call: Call, headers: Mapping[str, str]) -> None:
        self._engine = engine
        self._runtime = call.runtime
        self._job = probe_job(call.bucket, call.key)
        # Where there is HTTP to turn to, the call does not wait for a probe's retries.
        self._errands = Errands(call, call.headers, retry=engine.negotiator.required)
        self._cleaner = Errands(call, call.headers)
        self._headers = {
            name: value
            for name, value in without_conditions(headers).items()
            if not name.startswith(_ABOUT_THE_DATA)
        }
        summed = any(name.startswith(("x-amz-checksum-", "x-amz-trailer")) for name in call.headers)
        self._checksum = "crc32" if summed else None
        self._upload: MultipartUpload | None = None
        # Outside memory_limit, all of which may be held by unread bodies.
        self._block = Block(engine.provider, self._job.size, Access.READ)
        self._block.view[:] = os.urandom(self._job.size)

    async def run(self) -> Exception | None:
        try:
            self._block.register()
            await self._runtime.finish(self._create(), _CLEAN_UP_SECONDS)
            return await self._propose()
        except RegistrationError as error:
            return error
        except S3RdmaError as error:
            self._engine.negotiator.record_probe(self._job, answer_of(error))
            return error
        finally:
            self._block.revoke()
            if self._upload is not None:
                await self._runtime.finish(self._abort(self._upload), _CLEAN_UP_SECONDS)

    def absence(self) -> Attempt | None:
        refused = self._errands.refused
        return refused if refused and refused.answer.status in (0, 404) else None

    async def open(self) -> Window:
        return self._block.window(0, self._job.size)

    def headers_for(self, request: Any) -> dict[str, str]:
        return lower_case(request.headers)

    def spoil(self) -> None:
        """The block is used once."""

    async def _create(self) -> None:
        self._upload = await multipart.create(
            self._errands.session, self._job.bucket, self._job.key, self._headers, self._checksum
        )

    async def _propose(self) -> Exception | None:
        assert self._upload is not None
        headers = {}
        if self._checksum is not None:
            headers[HEADERS[self._checksum]] = checksum_of(self._checksum, self._block.view)
        request = multipart.upload_request("UploadPart", "PUT", self._upload, headers, 1)
        proposal = Proposal(self._engine, self._errands.prepare(request), self._job, self)
        await proposal.send()
        self._engine.negotiator.record_probe(self._job, proposal.attempt.answer)
        return proposal.attempt.error

    async def _abort(self, upload: MultipartUpload) -> None:
        try:
            await multipart.abort(self._cleaner.session, upload, {})
        except S3RdmaError as error:
            logger.warning("upload %r of %r is left open: %r", upload.upload_id, upload.key, error)
