"""get_object: propose the first range, and rewrite its reply as the one that was asked for.

Only a ranged reply can be verified, and only a range fits in bounded memory. Whenever the reply
cannot be made into the stock one, the call is made again as it stood.
"""

import re
import sys
from collections.abc import Mapping
from contextlib import suppress

from s3rdma.boto.body import Here, RangedBody, RangeRequest
from s3rdma.boto.body_shims import stream_like
from s3rdma.boto.call import Attempt, Call, Result, replace_body, set_headers
from s3rdma.boto.driver import BotoDriver
from s3rdma.boto.state import HookState
from s3rdma.errors import IntegrityError, S3RdmaError
from s3rdma.models import Fallback
from s3rdma.negotiation.verdicts import Action, Verdict
from s3rdma.rdma.provider import RegistrationError
from s3rdma.s3.headers import ContentRange, parse_content_range, parse_count, same_etag
from s3rdma.s3.operations import objects
from s3rdma.s3.request import Request
from s3rdma.s3.version_pin import VersionPin

_RANGE = re.compile(r"bytes=([0-9]{1,18})-([0-9]{0,18})|bytes=-([0-9]{1,18})")
_CHECKSUM = "x-amz-checksum-"


class Get:
    def __init__(
        self, here: Here, state: HookState, call: Call, step: int, obstacle: str | None
    ) -> None:
        self._here, self._state, self._call, self._step = here, state, call, step
        self._policy = state.policy
        self._version = VersionPin(call.arguments.get("VersionId"))
        self._range = call.headers.get("range")
        # A negative start counts from the end.
        self._start, self._length = _parse_range(self._range)
        self._reshaped = self._length > step
        size = min(self._length, step)
        self._first = RangeRequest(
            state, call, size, self._set_range, self._obstacle(obstacle), is_first=True
        )
        self._received: int | None = None  # The bytes of the proposal's reply, if it is used.
        self._stock: Result | None = None

    async def run(self) -> Result:
        if self._length and not self._policy.is_eligible(self._length):
            return await self._over_http(None)
        if self._policy.is_idle:
            return await self._over_http(Fallback.NO_PROVIDER)
        try:
            verdict = await self._first.negotiate(self)
            result = await self._present(verdict, self._first.proposal.attempt)
        except BaseException:
            await self._first.proposal.attempt.discard()
            await Attempt(None, self._stock and self._stock[0]).discard()
            raise
        finally:
            self._first.release()
        if result is None:
            await self._first.proposal.attempt.discard()
        return result or await self._over_http(verdict.reason if self._received is None else None)

    def _obstacle(self, remedy: str | None) -> RegistrationError | None:
        if self._length and not self._policy.is_eligible(self._step):
            return RegistrationError(Fallback.MEMORY_LIMIT)
        if "PartNumber" in self._call.arguments:
            remedy = remedy or "a part's size is not known beforehand; ask for a Range"
        if not self._length or (self._start < 0 and self._reshaped):
            remedy = remedy or "ask for one Range, counted from the start"
        return RegistrationError(Fallback.HTTP_ONLY, remedy) if remedy else None

    def _set_range(self, headers: dict[str, str]) -> dict[str, str]:
        if self._reshaped:
            headers["range"] = f"bytes={self._start}-{self._start + self._step - 1}"
        return headers

    async def fit(self) -> int:
        """0 if the size cannot be had, which leaves the matter to the stock call."""
        call = self._call
        with suppress(S3RdmaError):
            driver, version_id = BotoDriver(self._state, call), call.arguments.get("VersionId")
            size = (await objects.head(driver, call.bucket, call.key, {}, version_id or None)).size
            rest = size if self._start < 0 else max(size - self._start, 0)
            return min(rest, self._first.job.size)
        return 0

    async def measure(self) -> int:
        if self._received is not None:
            return self._received
        self._stock = self._stock or await self._call.over_http()
        response, parsed = self._stock
        return int(parsed.get("ContentLength", 0)) if response.status_code < 300 else 0

    async def _over_http(self, reason: Fallback | None) -> Result:
        self._received = None
        size = await self.measure()
        assert self._stock is not None
        if self._stock[0].status_code < 300:
            self._count_http(size, reason)
        return self._stock

    def _count_http(self, size: int, reason: Fallback | None) -> None:
        reason = reason if self._policy.is_eligible(size) else None
        self._state.counters.moved(size, by_rdma=False, reason=reason)

    async def _present(self, verdict: Verdict, attempt: Attempt) -> Result | None:
        """None if the call has to be made over HTTP."""
        if verdict.action is Action.RAISE:
            # An empty object has no range, and an error would quote ours.
            ours = self._reshaped and attempt.answer.status == 416
            return None if ours else await self._call.present(attempt)
        if self._received is None:
            return None
        if verdict.action is Action.DONE:
            self._state.counters.moved(self._received, by_rdma=True)
        else:
            self._count_http(self._received, verdict.reason)
        return await self._call.conclude(attempt)

    async def accept(self, verdict: Verdict) -> Verdict:
        """Make the reply into the stock one, or else turn it down."""
        attempt, by_rdma = self._first.proposal.attempt, verdict.action is Action.DONE
        if verdict.action is Action.RESEND:
            return verdict
        if by_rdma:
            await attempt.drain()
        elif not self._reshaped:
            self._received = parse_count(attempt.answer.headers.get("content-length")) or 0
            return verdict

        first = self._locate(attempt)
        if first is None:
            return Verdict(Action.RESEND, verdict.reason or Fallback.INCOMPLETE)
        stop = min(first.start + self._length, self._version.size)
        if not by_rdma and first.stop < stop:  # One stream is better than a request for each range.
            return Verdict(Action.RESEND, verdict.reason)
        headers = await self._describe(attempt.answer.headers, first, stop)
        if headers is None:
            return Verdict(Action.RESEND, verdict.reason or Fallback.HTTP_ONLY)
        response, self._received = attempt.response, first.stop - first.start
        set_headers(response.headers, headers)
        if self._range is None:
            response.status_code = 200
        if by_rdma:
            body = RangedBody(self._here, self._call, self._version, first.start, stop, self._step)
            body.hold(self._first, self._received)
            replace_body(response, stream_like(response.raw, body))
        return verdict

    def _locate(self, attempt: Attempt) -> ContentRange | None:
        """The bytes that the reply carries, if they are the first of those asked for."""
        answer = attempt.answer
        span = parse_content_range(answer.headers.get("content-range", ""))
        if span is None or span.total is None:
            return None
        start = self._start if self._start >= 0 else max(span.total + self._start, 0)
        request, stop = Request("GetObject", "GET"), start + self._first.job.size
        try:
            return self._version.locate(request, answer.status, answer.headers, start, stop)
        except IntegrityError:
            return None

    async def _describe(
        self, reply: Mapping[str, str], first: ContentRange, stop: int
    ) -> dict[str, str] | None:
        """The headers that the call would have got. None if the checksum cannot be had."""
        size = self._version.size
        headers = {**reply, "content-length": str(stop - first.start)}
        headers.pop("transfer-encoding", None)
        if self._range is None:
            del headers["content-range"]
        else:
            headers["content-range"] = f"bytes {first.start}-{stop - 1}/{size}"
        if first.stop < stop:  # A checksum may then be that of the first range alone.
            headers = {n: v for n, v in headers.items() if not n.startswith(_CHECKSUM)}
        if (first.start, stop) != (0, size) or not self._lacks_checksum(headers, first):
            return headers
        call, asking = self._call, {"x-amz-checksum-mode": "ENABLED"}
        driver, version_id = BotoDriver(self._state, call), call.arguments.get("VersionId") or None
        with suppress(S3RdmaError):
            head = await objects.head(driver, call.bucket, call.key, asking, version_id)
            if same_etag(head.etag, self._version.etag):
                return headers | {n: v for n, v in head.headers.items() if n.startswith(_CHECKSUM)}
        return None

    def _lacks_checksum(self, headers: Mapping[str, str], first: ContentRange) -> bool:
        """Whether the stock reply for the whole object might have had one that this has not."""
        if "x-amz-checksum-mode" not in self._call.signed_headers:
            return False
        if first.stop < self._version.size:
            return True
        if any(name.startswith(_CHECKSUM) for name in headers):
            self._state.ranges_carry_checksums = True
        known = self._state.ranges_carry_checksums or self._policy.support.is_noobaa
        return self._range is None and not known


def _parse_range(text: str | None) -> tuple[int, int]:
    """The start and the length, which is 0 for anything but one well-formed range."""
    if text is None:
        return 0, sys.maxsize
    match = _RANGE.fullmatch(str(text))
    if match is None:
        return 0, 0
    if match[3]:
        return -int(match[3]), int(match[3])
    start = int(match[1])
    return start, max(int(match[2]) + 1 - start, 0) if match[2] else sys.maxsize
