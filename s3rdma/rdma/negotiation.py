"""When to propose RDMA, and what to do next. Does no I/O, so that every driver obeys one set of
rules. docs/protocol.md gives the reasons.

A driver asks `is_eligible`, runs `negotiate` for each request, and acts on the verdict.
"""

import secrets
from collections.abc import Generator, Iterable, Mapping
from dataclasses import dataclass
from enum import Enum, auto

from s3rdma.errors import RdmaUnavailableError
from s3rdma.models import Fallback, ListedPart
from s3rdma.rdma.ledger import Ledger
from s3rdma.rdma.provider import Provider, RegistrationError
from s3rdma.rdma.verdicts import Action, Answer, Operation, Verdict, judge
from s3rdma.s3.headers import (
    condition_headers,
    fits_a_header,
    parse_count,
    same_etag,
    without_conditions,
)

PROBE_BYTES = 4096
# They describe an HTTP body, and a proposal has none.
BODY_HEADERS = frozenset(
    {"content-md5", "expect", "transfer-encoding", "x-amz-trailer", "x-amz-decoded-content-length"}
)


@dataclass(frozen=True, slots=True)
class Job:
    """One GET, PUT or part. `size` is its window's."""

    operation: Operation
    bucket: str
    key: str
    size: int


class Step(Enum):
    PROBE = auto()  # Probe the bucket, once for all waiters; tell `record_probe`. Send back None.
    PROPOSE = auto()  # Send the request with a token. Send back its Answer, or why there is none.


Flow = Generator[Step, Answer | RegistrationError | None, Verdict]


class Negotiator:
    def __init__(
        self,
        provider: Provider | None,
        *,
        threshold: int,
        required: bool = False,
        attempts: int = 1,
        unavailable: str | None = None,
    ) -> None:
        """`unavailable` is why there is no provider, though one was wanted."""
        self.provider = provider
        self.ledger = Ledger()
        self.required = required
        self.is_idle = provider is None and not required  # Every verdict would be NO_PROVIDER.
        self._threshold = max(threshold, 1)  # An empty payload has no window.
        self._wanted = provider is not None or unavailable is not None
        self._attempts = attempts
        self._unavailable = unavailable

    def is_eligible(self, transfer_size: int) -> bool:
        """Whether the ranges or parts of a transfer this large should go by RDMA."""
        return self._wanted and transfer_size >= self._threshold

    def negotiate(self, job: Job) -> Flow:
        """Raises `RdmaUnavailableError` in place of RESEND if RDMA is required. After the other
        verdicts that have a reason the driver calls `permit`, once the object is safe."""
        verdict, detail = yield from self._attempt(job)
        if verdict.action is Action.RESEND:
            self.permit(job, verdict.reason, detail)
        return verdict

    def permit(self, job: Job, reason: Fallback | None, detail: str | None = None) -> None:
        """Let a fallback pass, unless RDMA is required."""
        if self.required and reason is not None:
            raise RdmaUnavailableError(
                f"require_rdma is set, but {reason.explanation}: "
                f"{detail or 'enable RDMA on the server, or drop require_rdma'}",
                operation=job.operation.value,
                bucket=job.bucket,
                key=job.key,
            )

    def proposal_headers(self, job: Job, token: str, headers: Mapping[str, str]) -> dict[str, str]:
        """A request's headers with the token. It is sent with no body, and UNSIGNED-PAYLOAD."""
        assert self.provider is not None
        proposal = {name: value for name, value in headers.items() if name not in BODY_HEADERS}
        proposal.update(self.provider.scheme.request_headers(token))
        if job.operation is Operation.PART and self.ledger.is_noobaa:
            # NooBaa places a part by its length, and without this puts them all at offset 0.
            proposal["x-amz-decoded-content-length"] = str(job.size)
        return proposal

    def judge(self, job: Job, answer: Answer) -> Verdict:
        assert self.provider is not None
        return judge(self.provider.scheme, job.operation, job.size, answer)

    def record_probe(self, job: Job, answer: Answer) -> None:
        """`answer` is the probe part's, or that of the step that failed before it."""
        self.ledger.observe(answer.headers)
        verdict = self.judge(job, answer)
        if verdict.action is Action.DONE:
            self.ledger.succeeded(job.bucket, None)
        elif answer.status not in (0, 404):  # A server or bucket that is absent has not refused.
            self.ledger.declined(job.bucket, None, verdict.reason or Fallback.UNPROVEN)

    def confirms(self, job: Job, put: Answer, head: Answer) -> bool:
        """After CONFIRM: whether a HEAD shows that the doubtful PUT stored all its bytes."""
        whole = (
            head.status == 200
            and parse_count(head.headers.get("content-length")) == job.size
            and "etag" in put.headers
            and same_etag(put.headers["etag"], head.headers.get("etag"))
        )
        if whole:
            self.ledger.succeeded(job.bucket, job.operation)
        else:
            self.ledger.declined(job.bucket, job.operation, Fallback.UNAWARE)
        return whole

    def _attempt(
        self, job: Job
    ) -> Generator[Step, Answer | RegistrationError | None, tuple[Verdict, str | None]]:
        if reason := self._obstacle(job):
            return Verdict(Action.RESEND, reason), self._unavailable
        # A server that does not know the token takes a body-less PUT for an empty object.
        if job.operation is not Operation.GET and not self.ledger.is_proven(job.bucket):
            if self.required or not self.ledger.paused_for(job.bucket, None):
                failure = yield Step.PROBE
                if isinstance(failure, RegistrationError):
                    return Verdict(Action.RESEND, failure.reason), str(failure)
            if not self.ledger.is_proven(job.bucket):
                reason = self.ledger.paused_for(job.bucket, None) or Fallback.UNPROVEN
                return Verdict(Action.RESEND, reason), None

        attempt = 0
        while True:
            attempt += 1
            answer = yield Step.PROPOSE
            if isinstance(answer, RegistrationError):
                return Verdict(Action.RESEND, answer.reason), str(answer)
            assert answer is not None
            verdict = self.judge(job, answer)
            if not self._is_worth_another(verdict, attempt):
                self._record(job, answer, verdict)
                if self.required and verdict.reason is Fallback.NO_REPLY:
                    return Verdict(Action.RAISE), None
                return verdict, None

    def _obstacle(self, job: Job) -> Fallback | None:
        if self.provider is None:
            return Fallback.NO_PROVIDER
        if job.size > self.provider.scheme.max_window:
            return Fallback.REGISTRATION
        if job.key.endswith("/"):
            return Fallback.DIRECTORY_KEY
        if not self.required and self.ledger.paused_for(job.bucket, job.operation):
            return Fallback.PAUSED
        return None

    def _is_worth_another(self, verdict: Verdict, attempt: int) -> bool:
        """With no fallback to turn to, a failure that may pass is retried with a new token."""
        passing = verdict.reason in (Fallback.NO_REPLY, Fallback.SERVER_ERROR)
        return self.required and passing and attempt < self._attempts

    def _record(self, job: Job, answer: Answer, verdict: Verdict) -> None:
        self.ledger.observe(answer.headers)
        if verdict.reason is Fallback.UNAWARE:
            self.ledger.drop_proof(job.bucket)
        if verdict.action is Action.DONE:
            self.ledger.succeeded(job.bucket, job.operation)
        elif verdict.reason is not None and verdict.action is not Action.CONFIRM:
            self.ledger.declined(job.bucket, job.operation, verdict.reason)


def probe_job(bucket: str, key: str) -> Job:
    """The one part of a throwaway upload. Its key is beside the real one, where the same
    permissions hold, but is not the real one, which a careless abort could harm."""
    folder = key[: key.rfind("/") + 1]
    stem = key if len(key.encode()) <= 200 else folder if len(folder.encode()) <= 990 else ""
    return Job(Operation.PART, bucket, f"{stem}.s3rdma-probe-{secrets.token_hex(8)}", PROBE_BYTES)


def repair_headers(headers: Mapping[str, str], put: Answer) -> dict[str, str]:
    """For writing again what a proposal left wrong. The proposal has used up the caller's
    condition, so the repair's is that the object is still the one that it left.

    A reply with no ETag may not have come from the store at all, so the caller's condition stays.
    """
    etag = put.headers.get("etag")
    if etag and fits_a_header(etag) and condition_headers(headers):
        return {**without_conditions(headers), "if-match": etag}
    return dict(headers)


def wrong_parts(sent: Mapping[int, int], listed: Iterable[ListedPart]) -> list[int]:
    """The numbers of the parts that the server does not hold at the size that was sent."""
    held = {part.number: part.size for part in listed}
    return [number for number, size in sent.items() if held.get(number) != size]
