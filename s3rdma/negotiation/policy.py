"""When RDMA may be proposed, and what each answer teaches. docs/protocol.md gives the reasons."""

import secrets
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass

from s3rdma._util.checksums import HEADERS
from s3rdma.models import Fallback, ListedPart
from s3rdma.negotiation.support_cache import SAFE_WINDOW, SupportCache
from s3rdma.negotiation.verdicts import UNSENT, Action, Answer, Operation, Verdict, judge
from s3rdma.rdma.provider import Provider, RegistrationError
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
# The server has not said no: it has failed, and may recover.
_FAILURES = (Fallback.NO_REPLY, Fallback.SERVER_ERROR)


@dataclass(frozen=True, slots=True)
class Job:
    """One GET, PUT or part. `size` is its window's.

    `obstacle` is what its driver knows that keeps it on HTTP. A read `may_be_shorter` than its
    window until the object's size is known.
    """

    operation: Operation
    bucket: str
    key: str
    size: int
    obstacle: RegistrationError | None = None
    node: Hashable = None
    may_be_shorter: bool = False

    @property
    def scope(self) -> Hashable:
        """What proof holds for."""
        return self.bucket if self.node is None else (self.bucket, self.node)


class Policy:
    def __init__(
        self,
        provider: Provider | None,
        *,
        threshold: int,
        required: bool = False,
        unavailable: str | None = None,
    ) -> None:
        """`unavailable` is why there is no provider, though one was wanted."""
        self.provider = provider
        self.support = SupportCache()
        self.required = required
        self.is_idle = provider is None and not required  # Every verdict would be NO_PROVIDER.
        self._threshold = max(threshold, 1)  # An empty payload has no window.
        self._wanted = provider is not None or unavailable is not None
        self._unavailable = unavailable

    def is_eligible(self, transfer_size: int) -> bool:
        """Whether the ranges or parts of a transfer this large should go by RDMA."""
        return self._wanted and transfer_size >= self._threshold

    def check(self, job: Job) -> None:
        """Raises `RegistrationError` if the job must not be proposed at all."""
        if job.obstacle is not None:
            raise job.obstacle
        if self.provider is None:
            raise RegistrationError(Fallback.NO_PROVIDER, self._unavailable or "")
        if job.size > self.provider.scheme.max_window:
            raise RegistrationError(Fallback.REGISTRATION)
        if job.key.endswith("/"):
            raise RegistrationError(Fallback.DIRECTORY_KEY)
        if job.size > (self.support.max_window or job.size):
            raise RegistrationError(Fallback.TOO_LARGE)
        if self.is_paused(job.scope, job.operation):
            cause = self.support.paused_for(job.scope, job.operation)
            raise RegistrationError(cause if cause in _FAILURES else Fallback.PAUSED)

    def is_paused(self, scope: Hashable, operation: Operation | None) -> bool:
        return not self.required and self.support.paused_for(scope, operation) is not None

    def is_small_noobaa_part(self, job: Job) -> bool:
        """Each holds one of NooBaa's few 8 MiB buffers while it waits for a second, so that enough
        of them at once deadlock it."""
        is_part = job.operation is Operation.PART
        return self.support.is_noobaa and is_part and 1 << 20 < job.size < 32 << 20

    def is_worth_another(self, verdict: Verdict) -> bool:
        """With no fallback to turn to, a failure that may pass is retried with a new token."""
        passing = verdict.reason in _FAILURES
        return verdict.action is Action.RAISE or (self.required and passing)

    def proposal_headers(self, job: Job, token: str, headers: Mapping[str, str]) -> dict[str, str]:
        """A request's headers with the token. It is sent with no body, and UNSIGNED-PAYLOAD."""
        assert self.provider is not None
        proposal = {name: value for name, value in headers.items() if name not in BODY_HEADERS}
        proposal.update(self.provider.scheme.request_headers(token))
        if job.operation is Operation.PART and self.support.is_noobaa:
            # NooBaa places a part by its length, and without this puts them all at offset 0.
            proposal["x-amz-decoded-content-length"] = str(job.size)
        return proposal

    def judge(self, job: Job, answer: Answer) -> Verdict:
        assert self.provider is not None
        return judge(self.provider.scheme, job.operation, job.size, answer)

    def record(self, job: Job, answer: Answer) -> Verdict:
        """Judge the answer to a proposal, and learn from it."""
        verdict = self.judge(job, answer)
        self.support.observe(answer.headers)
        if self._shows_a_cap(job, answer):
            self.support.max_window = SAFE_WINDOW
            return Verdict(Action.RESEND, Fallback.TOO_LARGE)
        if answer.code == UNSENT or may_want_exact_window(job, answer):
            return verdict
        if verdict.reason is Fallback.UNAWARE:
            self.support.drop_proof(job.scope)
        if verdict.action is Action.DONE:
            self.support.succeeded(job.scope, job.operation)
            if not job.may_be_shorter:
                self.support.largest_window = max(self.support.largest_window, job.size)
        elif verdict.reason is not None and verdict.action is not Action.CONFIRM:
            self.support.declined(job.scope, job.operation, verdict.reason)
        return verdict

    def record_probe(self, job: Job, answer: Answer) -> None:
        """`answer` is the probe part's, or that of the step that failed before it."""
        self.support.observe(answer.headers)
        verdict = self.judge(job, answer)
        if verdict.action is Action.DONE:
            self.support.succeeded(job.scope, None)
        elif answer.code != UNSENT and answer.status != 404:  # What is absent has not refused.
            self.support.declined(job.scope, None, verdict.reason or Fallback.UNPROVEN)

    def confirms(self, job: Job, put: Answer, head: Answer) -> bool:
        """After CONFIRM: whether a HEAD shows that the doubtful PUT stored all its bytes."""
        whole = (
            head.status == 200
            and parse_count(head.headers.get("content-length")) == job.size
            and "etag" in put.headers
            and same_etag(put.headers["etag"], head.headers.get("etag"))
        )
        if whole:
            self.support.succeeded(job.scope, job.operation)
        else:
            self.support.declined(job.scope, job.operation, Fallback.UNAWARE)
        return whole

    def _shows_a_cap(self, job: Job, answer: Answer) -> bool:
        """Ceph answers 503 to a transfer larger than its buffers. Throttling has its own code, and
        a proxy's 503 has none."""
        refused = answer.status == 503 and answer.code not in (None, "SlowDown")
        return refused and job.size > self.support.largest_window and not self.support.is_noobaa


def may_want_exact_window(job: Job, answer: Answer) -> bool:
    """Versity answers 400 to a window that is longer than the bytes there are."""
    return job.may_be_shorter and answer.status == 400


def probe_job(bucket: str, key: str) -> Job:
    """The one part of a throwaway upload. Its key is beside the real one, where the same
    permissions hold, but is not the real one, which a careless abort could harm."""
    folder = key[: key.rfind("/") + 1]
    stem = key if len(key.encode()) <= 200 else folder if len(folder.encode()) <= 990 else ""
    return Job(Operation.PART, bucket, f"{stem}.s3rdma-probe-{secrets.token_hex(8)}", PROBE_BYTES)


def repair_headers(headers: Mapping[str, str], etag: str | None) -> dict[str, str]:
    """For writing again what a proposal left wrong. The proposal has used up the caller's
    condition, so the repair's is that the object is still the one that it left.

    A reply with no ETag may not have come from the store at all, so the caller's condition stays.
    """
    if etag and fits_a_header(etag) and condition_headers(headers):
        return {**without_conditions(headers), "if-match": etag}
    return dict(headers)


def other_checksum(sent: Mapping[str, str], reply: Mapping[str, str]) -> str | None:
    """The name of a checksum header that a reply echoes with another value than was sent."""
    for name in HEADERS.values():
        if name in sent and (reply.get(name) or sent[name]) != sent[name]:
            return name
    return None


def wrong_parts(sent: Mapping[int, int], listed: Iterable[ListedPart]) -> list[int]:
    """The numbers of the parts that the server does not hold at the size that was sent."""
    held = {part.number: part.size for part in listed}
    return [number for number, size in sent.items() if held.get(number) != size]
