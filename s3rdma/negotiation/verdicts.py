"""What the answer to a request with a token means. Does no I/O.

Invariants:
- Bytes have moved only if the server says so, and any count that it gives is exactly ours.
- A 2xx to a body-less PutObject may have replaced the object, unless it declines in so many
  words. Short of a clear success, the object is checked or written again.
- A request that failed because of its token is never sent with one again, for it could fail
  that way for ever.
- An ordinary S3 error says nothing of RDMA, either way.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from enum import Enum, StrEnum, auto
from typing import NamedTuple, Self

from s3rdma.errors import S3RdmaError
from s3rdma.models import Fallback
from s3rdma.rdma.schemes import Report, Scheme
from s3rdma.s3.headers import parse_content_range

# The code of an answer that is none, because its request never left this host.
UNSENT = "(unsent)"


class Operation(StrEnum):
    GET = "GetObject"
    PUT = "PutObject"
    PART = "UploadPart"


@dataclass(frozen=True, slots=True)
class Answer:
    """A reply's status, lower-case headers and S3 error code. Status 0 is no reply at all."""

    status: int
    headers: Mapping[str, str] = field(default_factory=dict)
    code: str | None = None

    @classmethod
    def of(cls, error: S3RdmaError) -> Self:
        return cls(error.status or 0, error.headers, error.code)

    @property
    def settled(self) -> bool:
        """Whether the server is done with the window. A gateway's error cannot tell."""
        if self.status in (0, 408, 502, 504):
            return False
        return self.status < 500 or self.status == 501 or self.code is not None


class Action(Enum):
    DONE = auto()  # The bytes went out of band.
    USE_BODY = auto()  # The reply's body is the data.
    RESEND = auto()  # Send the request over HTTP.
    CONFIRM = auto()  # The object may be wrong: check it, and if need be repair it.
    REPAIR = auto()  # The object is wrong: write it again over HTTP.
    RAISE = auto()  # An ordinary S3 error.


class Verdict(NamedTuple):
    action: Action
    reason: Fallback | None = None


class _Facts(NamedTuple):
    status: int
    code: str | None
    report: Report | None
    expected: int | None
    bodiless: bool  # Said only of a GET's reply.

    @property
    def ok(self) -> bool:
        return 200 <= self.status < 300

    @property
    def declined(self) -> bool:
        return self.report is not None and self.report.status == 501

    @property
    def accepted(self) -> bool:
        return self.ok and self.report is not None and self.report.status in (200, 204, 206)

    @property
    def moved(self) -> int | None:
        return self.report.nbytes if self.report else None


class _Row(NamedTuple):
    applies: Callable[[_Facts], bool]
    reason: Fallback | None
    otherwise: Action
    get: Action | None = None
    put: Action | None = None


_ORDINARY_STATUSES = (401, 403, 404, 412, 416)

# The first row that applies decides.
_TABLE = (
    _Row(lambda f: f.status == 0, Fallback.NO_REPLY, Action.RESEND),
    # Success with no count. A part's size is checked before its upload completes.
    _Row(
        lambda f: f.accepted and f.moved is None,
        Fallback.INCOMPLETE,
        Action.DONE,
        get=Action.RESEND,
        put=Action.CONFIRM,
    ),
    _Row(lambda f: f.accepted and f.moved == f.expected, None, Action.DONE),
    # With no body to use, a GET is asked again: a proxy may have dropped the report.
    _Row(lambda f: f.ok and f.declined and f.bodiless, Fallback.DECLINED, Action.RESEND),
    _Row(lambda f: f.ok and f.declined, Fallback.DECLINED, Action.RESEND, get=Action.USE_BODY),
    _Row(lambda f: f.ok and f.report is None and f.bodiless, Fallback.UNAWARE, Action.RESEND),
    # An unaware server has just stored 0 bytes; but AIStor may answer so on success.
    _Row(
        lambda f: f.ok and f.report is None,
        Fallback.UNAWARE,
        Action.RESEND,
        get=Action.USE_BODY,
        put=Action.CONFIRM,
    ),
    # NooBaa reports a short transfer as a success, and commits it.
    _Row(lambda f: f.ok, Fallback.INCOMPLETE, Action.RESEND, put=Action.REPAIR),
    _Row(lambda f: f.status == 501 or f.code == "NotEnabled", Fallback.DECLINED, Action.RESEND),
    _Row(lambda f: f.status >= 400 and f.declined, Fallback.DECLINED, Action.RESEND),
    _Row(lambda f: f.status in _ORDINARY_STATUSES, None, Action.RAISE),
    _Row(lambda f: f.status >= 500 or f.status in (408, 429), Fallback.SERVER_ERROR, Action.RESEND),
    # Servers name a bad token in too many ways to list. If it is not that, HTTP fails alike.
    _Row(lambda f: f.status >= 400, Fallback.REJECTED, Action.RESEND),
)


def judge(scheme: Scheme, operation: Operation, size: int, answer: Answer) -> Verdict:
    """`size` is the window's."""
    reading = operation is Operation.GET
    facts = _Facts(
        answer.status,
        answer.code,
        scheme.read_report(answer.headers),
        expected=_announced_length(answer, size) if reading else size,
        bodiless=reading and answer.headers.get("content-length") == "0",
    )
    for row in _TABLE:
        if row.applies(facts):
            special = {Operation.GET: row.get, Operation.PUT: row.put}.get(operation)
            action = special or row.otherwise
            return Verdict(action, None if action is Action.DONE else row.reason)
    return Verdict(Action.RAISE)


def _announced_length(answer: Answer, window: int) -> int | None:
    """How much a ranged GET must have written. Unknown without a range: a count that falls short
    of the window could then be a small object or a short transfer."""
    span = parse_content_range(answer.headers.get("content-range", ""))
    if span is None or span.stop - span.start > window:
        return None
    return span.stop - span.start
