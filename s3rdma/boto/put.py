"""put_object and upload_part: propose, fall back, and put right what a proposal left wrong."""

import asyncio
import sys
from contextlib import suppress
from typing import Any

from botocore.exceptions import BotoCoreError

from s3rdma._checksums import HEADERS
from s3rdma.boto.call import Call, Result, lower_case, set_headers
from s3rdma.boto.counts import Counts
from s3rdma.boto.engine import Engine
from s3rdma.boto.errands import Errands
from s3rdma.boto.negotiating import Proposal
from s3rdma.boto.payload import Payload
from s3rdma.boto.uploads import Uploads
from s3rdma.errors import OutcomeUnknownError, ResponseError, TransportError
from s3rdma.models import Fallback
from s3rdma.rdma.negotiation import Job, repair_headers
from s3rdma.rdma.verdicts import Action, Operation, Verdict
from s3rdma.s3.headers import bare_etag
from s3rdma.s3.request import Request
from s3rdma.transfer.writer import repair_failed

_MENDED = (Action.CONFIRM, Action.REPAIR)
_SUMS = frozenset(HEADERS.values())


class Put:
    def __init__(self, engine: Engine, counts: Counts, uploads: Uploads, call: Call) -> None:
        self._negotiator = engine.negotiator
        self._counts = counts
        self._uploads = uploads
        self._call = call
        self._payload = Payload(engine, call)
        self._job = Job(Operation(call.operation), call.bucket, call.key, self._payload.size)
        self._proposal = Proposal(engine, call, self._job, self._payload)

    async def run(self, obstacle: str | None) -> Result:
        try:
            result = await self._send(obstacle)
        finally:
            self._payload.release()
        if self._proposal.in_doubt and result[0].status_code == 412:
            # boto's error would blame another writer for an object that may be ours, and empty.
            raise OutcomeUnknownError(
                "a reply was lost, and then the condition failed, perhaps on this very write",
                operation=self._call.operation,
                bucket=self._call.bucket,
                key=self._call.key,
            )
        if (
            self._job.operation is Operation.PART
            and self._negotiator.provider
            and _succeeded(result)
        ):
            proposed = self._proposal.attempt.request is not None
            self._uploads.note_part(self._call, result[1], self._job.size, proposed=proposed)
        return result

    async def _send(self, obstacle: str | None) -> Result:
        call, job, payload = self._call, self._job, self._payload
        if not self._negotiator.is_eligible(job.size if payload.is_sized else sys.maxsize):
            return await self._over_http(None)
        if self._negotiator.is_idle:
            return await self._over_http(Fallback.NO_PROVIDER)
        if obstacle := obstacle or payload.obstacle(call.headers):
            self._negotiator.permit(job, Fallback.HTTP_ONLY, obstacle)
            return await self._over_http(Fallback.HTTP_ONLY)
        if self._uploads.is_spoilt(call):
            self._negotiator.permit(job, Fallback.INCOMPLETE)
            return await self._over_http(Fallback.INCOMPLETE)

        try:
            verdict = await self._proposal.negotiate(self._uploads.creation_headers(call))
        except (asyncio.CancelledError, KeyboardInterrupt, SystemExit):
            if job.operation is Operation.PUT and self._proposal.attempt.answer.status:
                verdict = self._doubt(self._negotiator.judge(job, self._proposal.attempt.answer))
                if verdict.action in _MENDED:
                    with suppress(Exception):
                        await call.runtime.finish(self._mend(verdict))
            raise
        verdict = self._doubt(verdict)
        if verdict.action is Action.RESEND:
            self._negotiator.permit(job, verdict.reason)
            return await self._over_http(verdict.reason)
        payload.report_progress()
        if verdict.action in _MENDED:
            # The object may be empty or short now, so not even a cancellation may stop this.
            return await call.runtime.finish(self._mend(verdict))
        if verdict.action is Action.DONE:
            return await self._accept()
        return await call.present(self._proposal.attempt)

    async def _accept(self) -> Result:
        self._counts.by_rdma(self._job.size)
        return await self._call.conclude(self._proposal.attempt) or await self._over_http(None)

    def _doubt(self, verdict: Verdict) -> Verdict:
        """A reply that echoes another checksum is no success, whatever else it says."""
        sent, echoed = self._proposal.headers, self._proposal.attempt.answer.headers
        differs = any(echoed.get(name, sent[name]) != sent[name] for name in _SUMS & sent.keys())
        if verdict.action not in (Action.DONE, Action.CONFIRM) or not differs:
            return verdict
        action = Action.REPAIR if self._job.operation is Operation.PUT else Action.RESEND
        return Verdict(action, verdict.reason or Fallback.INCOMPLETE)

    async def _over_http(self, reason: Fallback | None) -> Result:
        self._payload.release()
        self._payload.rewind()
        result = await self._call.over_http()
        if _succeeded(result):
            self._counts.by_http(self._job.size, reason)
        return result

    async def _mend(self, verdict: Verdict) -> Result:
        job, attempt = self._job, self._proposal.attempt
        if verdict.action is Action.CONFIRM:
            head = await Errands(self._call, self._proposal.headers).head()
            if self._negotiator.confirms(job, attempt.answer, head):
                return await self._accept()
        result = await self._repair()
        self._counts.by_http(job.size, verdict.reason)
        self._negotiator.permit(job, verdict.reason, "the object was written over HTTP")
        return result

    async def _repair(self) -> Result:
        sent = repair_headers(self._proposal.headers, self._proposal.attempt.answer)

        def edit(request: Any) -> None:
            headers = self._payload.unframed(lower_case(request.headers))
            headers = repair_headers(headers, self._proposal.attempt.answer)
            headers.pop("expect", None)  # botocore honours it only for a file.
            if unquoted:
                headers["if-match"] = bare_etag(headers["if-match"])
            set_headers(request.headers, headers)

        # From our copy, since s3transfer's body refuses to be read once it is cancelled.
        repair = self._call.derive(body=bytes(self._payload.view))
        request = Request(repair.operation, "PUT", repair.bucket, repair.key)
        unquoted = False
        try:
            result = await repair.over_http(edit)
            # Ceph 16 takes a PUT's If-Match only without its quotes.
            unquoted = result[0].status_code == 412 and "if-match" in sent
            if unquoted:
                result = await repair.derive().over_http(edit)
        except BotoCoreError as error:
            raise repair_failed(request, TransportError(str(error))) from error
        if not _succeeded(result):
            code = result[1].get("Error", {}).get("Code", "refused")
            raise repair_failed(request, ResponseError(code, status=result[0].status_code))
        return result


def _succeeded(result: Result) -> bool:
    return bool(result[0].status_code < 300)
