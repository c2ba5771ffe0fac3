"""put_object and upload_part."""

import sys
from collections.abc import Mapping
from typing import Any

from botocore.exceptions import BotoCoreError

from s3rdma.boto.call import Call, Result, set_headers
from s3rdma.boto.driver import BotoDriver, BotoProposal
from s3rdma.boto.part_tracker import PartTracker
from s3rdma.boto.payload import Payload
from s3rdma.boto.state import HookState
from s3rdma.errors import OutcomeUnknownError, S3RdmaError, TransportError
from s3rdma.models import Fallback
from s3rdma.negotiation import procedures
from s3rdma.negotiation.policy import Job
from s3rdma.negotiation.uploads import warn_if_racy
from s3rdma.negotiation.verdicts import Action, Operation
from s3rdma.rdma.provider import Access, RegistrationError
from s3rdma.s3.responses import error_class


class Put:
    def __init__(
        self, state: HookState, tracker: PartTracker, call: Call, obstacle: str | None
    ) -> None:
        self._state = state
        self._tracker = tracker
        self._call = call
        self._payload = payload = Payload(state, call)
        self._is_eligible = state.policy.is_eligible(
            payload.size if payload.is_sized else sys.maxsize
        )
        operation, held_back = Operation(call.operation), self._obstacle(obstacle)
        self._job = Job(operation, call.bucket, call.key, payload.size, held_back)
        self._proposal = BotoProposal(state, call, self._job, payload.load, payload.headers_for)
        self._rewritten: Result | None = None

    async def run(self) -> Result:
        try:
            result = await self._send()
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
        if self._job.operation is Operation.PART and self._state.provider and _succeeded(result):
            proposed = self._proposal.attempt.request is not None
            self._tracker.note_part(self._call, result[1], self._job.size, proposed=proposed)
        warn_if_racy(self._state.policy.support, self._call.headers)
        return result

    def _obstacle(self, remedy: str | None) -> RegistrationError | None:
        if not self._is_eligible or self._state.policy.is_idle:
            return None
        if remedy := remedy or self._payload.obstacle(self._call.headers):
            return RegistrationError(Fallback.HTTP_ONLY, remedy)
        tainted = self._tracker.is_tainted(self._call)
        return RegistrationError(Fallback.INCOMPLETE) if tainted else None

    async def _send(self) -> Result:
        state, call, proposal = self._state, self._call, self._proposal
        if not self._is_eligible:
            return await self._over_http(None)
        if state.policy.is_idle:
            return await self._over_http(Fallback.NO_PROVIDER)
        driver, creation_headers = BotoDriver(state, call), self._tracker.creation_headers(call)
        try:
            async with state.admit(self._job, Access.READ):
                verdict = await procedures.write(driver, proposal, self._rewrite, creation_headers)
        except S3RdmaError as error:
            return await driver.present_failure(error)
        if verdict.action is Action.RESEND:
            return await self._over_http(verdict.reason)
        self._payload.report_progress()
        if self._rewritten is not None:
            state.counters.moved(self._job.size, by_rdma=False, reason=verdict.reason)
            return self._rewritten
        if verdict.action is Action.RAISE:
            return await call.present(proposal.attempt)
        state.counters.moved(self._job.size, by_rdma=True)
        return await call.conclude(proposal.attempt) or await self._over_http(None)

    async def _over_http(self, reason: Fallback | None) -> Result:
        self._payload.release()
        self._payload.rewind()
        result = await self._call.over_http()
        if _succeeded(result):
            self._state.counters.moved(self._job.size, by_rdma=False, reason=reason)
        return result

    async def _rewrite(self, headers: Mapping[str, str]) -> None:
        def edit(request: Any) -> None:
            # botocore honours Expect only for a file.
            set_headers(request.headers, {n: v for n, v in headers.items() if n != "expect"})

        # From our copy, since s3transfer's body refuses to be read once it is cancelled.
        repair = self._call.derive(body=bytes(self._payload.view))
        try:
            response, parsed = result = await repair.over_http(edit)
        except BotoCoreError as error:
            raise TransportError(str(error)) from error
        if not _succeeded(result):
            code = parsed.get("Error", {}).get("Code", "refused")
            raise error_class(response.status_code)(code, status=response.status_code)
        self._rewritten = result


def _succeeded(result: Result) -> bool:
    return bool(result[0].status_code < 300)
