"""Writing one object or one part: propose, fall back, and put right what a proposal left wrong."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass

from s3rdma._checksums import HEADERS
from s3rdma._tasks import run_to_end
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
        verdict = await negotiate(proposal, creation_headers)
        if verdict.action is Action.DONE:
            return self._written(proposal.answer.headers, by_rdma=True)
        if verdict.action is Action.RESEND:
            return await self._over_http(verdict.reason)
        # The object may be empty or short now, so not even a cancellation may stop this.
        written = await run_to_end(self._mend(job, verdict, proposal.answer))
        self._engine.negotiator.permit(job, written.reason, "the object was written over HTTP")
        return written

    async def _mend(self, job: Job, verdict: Verdict, put: Answer) -> Written:
        self._request.urgent = True
        if verdict.action is Action.CONFIRM:
            head = Answer(0)
            with suppress(S3RdmaError):
                found = await objects.head(
                    self._engine.session, job.bucket, job.key, access_headers(self._headers)
                )
                head = Answer(200, found.headers)
            if self._engine.negotiator.confirms(job, put, head):
                return self._written(put.headers, by_rdma=True)
        self._headers = repair_headers(self._headers, put)
        try:
            return await self._over_http(verdict.reason)
        except S3RdmaError as error:
            message = (
                "the server stored too few bytes for an RDMA request, and writing them again "
                f"failed ({error.message}); the object may be empty or short, so put it again"
            )
            raise self._request.error(
                IntegrityError, message, error.status, error.headers
            ) from error

    async def _over_http(self, reason: Fallback | None) -> Written:
        async def send(algorithm: str | None) -> Written:
            self._add_checksum(algorithm)
            with self._space.view(self._size) as self._request.body:
                response = await self._engine.session.call(self._request)
            return self._written(response.headers, reason=reason)

        return await checksums.with_or_without(self._engine, self._algorithm, send)

    def _add_checksum(self, algorithm: str | None) -> None:
        if algorithm is None or self._checksum is None:
            self._request.headers, self._checksum = self._headers, None
        else:
            self._request.headers = {**self._headers, HEADERS[algorithm]: self._checksum}

    def _written(
        self, headers: Mapping[str, str], *, by_rdma: bool = False, reason: Fallback | None = None
    ) -> Written:
        if self._algorithm is not None and self._checksum is not None:
            echoed = headers.get(HEADERS[self._algorithm]) or self._checksum
            if echoed != self._checksum:
                message = f"the server holds {self._algorithm} {echoed:.64}, not {self._checksum}"
                raise self._request.error(
                    IntegrityError, f"{message}; write it again", 200, headers
                )
        return Written(headers, self._checksum, by_rdma, reason)
