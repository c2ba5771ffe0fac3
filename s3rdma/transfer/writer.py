"""Writing one object or one part: propose, fall back, and put right what a proposal left wrong."""

import asyncio
import logging
from collections.abc import Coroutine, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from s3rdma._checksums import HEADERS
from s3rdma._tasks import run_to_end, wait_out
from s3rdma.errors import IntegrityError, S3RdmaError
from s3rdma.models import Fallback
from s3rdma.rdma.negotiation import Job, repair_headers
from s3rdma.rdma.verdicts import Action, Answer, Operation, Verdict
from s3rdma.s3 import objects
from s3rdma.s3.headers import access_headers
from s3rdma.s3.request import Request
from s3rdma.transfer import checksums
from s3rdma.transfer.engine import Engine
from s3rdma.transfer.negotiating import negotiate
from s3rdma.transfer.proposal import Proposal
from s3rdma.transfer.spaces import Space

logger = logging.getLogger("s3rdma")

# How long a cancellation waits to hear what a body-less PutObject has done.
_HEAR_OUT_SECONDS = 2.0


@dataclass(frozen=True, slots=True)
class Written:
    headers: Mapping[str, str]
    checksum: str | None
    by_rdma: bool = False
    reason: Fallback | None = None


class Writer:
    """Sends `size` bytes of `space` with a PutObject or an UploadPart request."""

    def __init__(
        self, engine: Engine, request: Request, space: Space, size: int, algorithm: str | None
    ) -> None:
        self._engine = engine
        self._request = request
        self._space = space
        self._size = size
        self._algorithm = checksums.usable(engine, algorithm)
        self._headers = request.headers
        self._checksum: str | None = None

    async def write(self, *, eligible: bool, creation_headers: Mapping[str, str]) -> Written:
        if self._algorithm is not None:
            with self._space.view(self._size) as view:
                self._checksum = await checksums.compute(self._algorithm, view)
        if not eligible or not self._size:
            return await self._over_http(None)
        if self._engine.negotiator.is_idle:
            return await self._over_http(Fallback.NO_PROVIDER)

        request = self._request
        assert request.bucket is not None
        assert request.key is not None
        job = Job(Operation(request.operation), request.bucket, request.key, self._size)
        self._add_checksum(self._algorithm)
        proposal = Proposal(self._engine, job, request, self._space)
        writing = self._negotiate(proposal, creation_headers)
        return await (_hear_out(writing, proposal) if job.operation is Operation.PUT else writing)

    async def _negotiate(self, proposal: Proposal, creation_headers: Mapping[str, str]) -> Written:
        job = proposal.job
        verdict = await negotiate(proposal, creation_headers)
        if verdict.action is Action.DONE:
            if self._other_checksum(proposal.answer.headers) is None:
                return Written(proposal.answer.headers, self._checksum, by_rdma=True)
            verdict = Verdict(Action.REPAIR, Fallback.INCOMPLETE)
            if job.operation is Operation.PART:
                self._engine.negotiator.permit(job, verdict.reason)
                return await self._over_http(verdict.reason)
        if verdict.action is Action.RESEND:
            return await self._over_http(verdict.reason)
        # The object may be empty or short now, so not even a cancellation may stop this.
        written = await run_to_end(self._mend(job, verdict, proposal.answer))
        self._engine.negotiator.permit(job, written.reason, "the object was written over HTTP")
        return written

    async def _mend(self, job: Job, verdict: Verdict, put: Answer) -> Written:
        self._request.urgent = True
        if verdict.action is Action.CONFIRM and self._other_checksum(put.headers) is None:
            head = Answer(0)
            with suppress(S3RdmaError):
                found = await objects.head(
                    self._engine.session, job.bucket, job.key, access_headers(self._headers)
                )
                head = Answer(200, found.headers)
            if self._engine.negotiator.confirms(job, put, head):
                return Written(put.headers, self._checksum, by_rdma=True)
        self._headers = repair_headers(self._headers, put)
        try:
            return await self._over_http(verdict.reason)
        except S3RdmaError as error:
            raise repair_failed(self._request, error) from error

    async def _over_http(self, reason: Fallback | None) -> Written:
        async def send(algorithm: str | None) -> Written:
            self._add_checksum(algorithm)
            with self._space.view(self._size) as self._request.body:
                response = await self._engine.session.call(self._request)
            if other := self._other_checksum(response.headers):
                message = f"the server holds {algorithm} {other:.64}, not {self._checksum}"
                raise self._request.error(
                    IntegrityError, f"{message}; write it again", 200, response.headers
                )
            return Written(response.headers, self._checksum, reason=reason)

        return await checksums.with_or_without(self._engine, self._algorithm, send)

    def _add_checksum(self, algorithm: str | None) -> None:
        if algorithm is None or self._checksum is None:
            self._request.headers, self._checksum = self._headers, None
        else:
            self._request.headers = {**self._headers, HEADERS[algorithm]: self._checksum}

    def _other_checksum(self, headers: Mapping[str, str]) -> str | None:
        """The checksum that a reply echoes, if it is not the one that was sent."""
        if self._algorithm is None or self._checksum is None:
            return None
        echoed = headers.get(HEADERS[self._algorithm])
        return echoed if echoed and echoed != self._checksum else None


async def _hear_out(writing: Coroutine[Any, Any, Written], proposal: Proposal) -> Written:
    """Once a token is out, a cancellation waits a little: the answer may call for a repair, and
    revoking the window under a server that is reading it could leave a short object."""
    task = asyncio.create_task(writing)
    try:
        await asyncio.wait([task])
    except asyncio.CancelledError:
        timer = task.get_loop().call_later(_HEAR_OUT_SECONDS, task.cancel)
        if not proposal.sent:
            task.cancel()
        try:
            await wait_out([task])
        finally:
            timer.cancel()
        raise
    return task.result()


def repair_failed(request: Request, cause: S3RdmaError) -> IntegrityError:
    """It is logged too, since a cancellation may take the error's place."""
    message = (
        "the server stored the wrong bytes for an RDMA request, and writing them again "
        f"failed ({cause.message}); the object may be empty or short, so put it again"
    )
    error = request.error(IntegrityError, message, cause.status, cause.headers)
    logger.error("%s", error)
    return error
