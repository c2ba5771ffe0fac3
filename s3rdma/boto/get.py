"""get_object: propose the first range, and dress its reply as the one that was asked for.

Only a ranged reply can be verified, and only a range fits in bounded memory. Whenever the reply
cannot be made into the stock one, the call is made again as it stood.
"""

import re
import sys
from collections.abc import Mapping

from s3rdma.boto.call import Attempt, Call, Result, set_headers
from s3rdma.boto.counts import Counts
from s3rdma.boto.engine import Engine
from s3rdma.boto.errands import Errands
from s3rdma.boto.ranges import Here, Landing, Ranges
from s3rdma.boto.streams import stream_like
from s3rdma.errors import IntegrityError
from s3rdma.models import Fallback
from s3rdma.rdma.verdicts import Action, Verdict
from s3rdma.s3.headers import ContentRange, parse_content_range, parse_count, same_etag
from s3rdma.s3.request import Request
from s3rdma.transfer.version import Version

_RANGE = re.compile(r"bytes=([0-9]{1,18})-([0-9]{0,18})|bytes=-([0-9]{1,18})")
_CHECKSUM = "x-amz-checksum-"


class Get:
    def __init__(self, here: Here, engine: Engine, counts: Counts, call: Call, step: int) -> None:
        self._here, self._engine, self._counts, self._call = here, engine, counts, call
        self._negotiator = engine.negotiator
        self._step = step
        self._version = Version(call.arguments.get("VersionId"))
        self._range = call.headers.get("range")
        # A negative start counts from the end.
        self._start, self._length = _parse_range(self._range)
        self._reshaped = self._length > step
        self._landing = Landing(engine, call, min(self._length, step), self._aim)

    async def run(self, obstacle: str | None) -> Result:
        negotiator, landing = self._negotiator, self._landing
        if self._length and not negotiator.is_eligible(landing.job.size):
            return await self._over_http(Fallback.MEMORY_LIMIT)  # If it is large after all.
        if negotiator.is_idle:
            return await self._over_http(Fallback.NO_PROVIDER)
        if obstacle := obstacle or self._obstacle():
            return await self._over_http(Fallback.HTTP_ONLY, obstacle)
        try:
            verdict = await landing.proposal.negotiate()
            outcome = await self._use(verdict, landing.proposal.attempt)
        except BaseException:
            await landing.proposal.attempt.discard()
            raise
        finally:
            landing.release()
        if isinstance(outcome, tuple):
            return outcome
        await landing.proposal.attempt.discard()
        return await self._over_http(outcome)

    def _obstacle(self) -> str | None:
        if "PartNumber" in self._call.arguments:
            return "a part's size is not known beforehand; ask for a Range"
        if not self._length or (self._start < 0 and self._reshaped):
            return "ask for one Range, counted from the start"
        return None

    def _aim(self, headers: dict[str, str]) -> dict[str, str]:
        if self._reshaped:
            headers["range"] = f"bytes={self._start}-{self._start + self._step - 1}"
        return headers

    async def _over_http(self, reason: Fallback | None, detail: str | None = None) -> Result:
        response, parsed = result = await self._call.over_http()
        if response.status_code < 300:
            try:
                self._count_http(parsed.get("ContentLength", 0), reason, detail)
            except BaseException:
                await Attempt(None, response).discard()
                raise
        return result

    def _count_http(self, size: int, reason: Fallback | None, detail: str | None = None) -> None:
        reason = reason if self._negotiator.is_eligible(size) else None
        self._negotiator.permit(self._landing.job, reason, detail)
        self._counts.by_http(size, reason)

    async def _use(self, verdict: Verdict, attempt: Attempt) -> Result | Fallback | None:
        """The call's result, or else the reason to make it over HTTP."""
        if verdict.action is Action.RESEND:
            return verdict.reason
        if verdict.action is Action.RAISE:
            # An empty object has no range, and an error would quote ours.
            ours = self._reshaped and attempt.answer.status == 416
            return None if ours else await self._call.present(attempt)
        by_rdma = verdict.action is Action.DONE
        if by_rdma:
            await attempt.drain()
        elif not self._reshaped:
            size = parse_count(attempt.answer.headers.get("content-length"))
            self._count_http(size or 0, verdict.reason)
            return await self._call.conclude(attempt)

        first = self._locate(attempt)
        if first is None:
            return verdict.reason or Fallback.INCOMPLETE
        stop = min(first.start + self._length, self._version.size)
        if not by_rdma and first.stop < stop:
            return verdict.reason  # One stream is better than a request for each range.
        headers = await self._describe(attempt.answer.headers, first, stop)
        if headers is None:
            return verdict.reason or Fallback.HTTP_ONLY
        response = attempt.response
        set_headers(response.headers, headers)
        if self._range is None:
            response.status_code = 200
        if by_rdma:
            ranges = Ranges(self._here, self._call, self._version, first.start, stop, self._step)
            ranges.hold(self._landing, first.stop - first.start)
            response.raw, response._content = stream_like(response.raw, ranges), None
            self._counts.by_rdma(first.stop - first.start)
        else:
            self._count_http(stop - first.start, verdict.reason)
        return await self._call.conclude(attempt)

    def _locate(self, attempt: Attempt) -> ContentRange | None:
        """The bytes that the reply carries, if they are the first of those asked for."""
        answer = attempt.answer
        span = parse_content_range(answer.headers.get("content-range", ""))
        if span is None or span.total is None:
            return None
        start = self._start if self._start >= 0 else max(span.total + self._start, 0)
        request, stop = Request("GetObject", "GET"), start + self._landing.job.size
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
        errands = Errands(self._call, self._landing.proposal.headers)
        head = await errands.head(
            {"x-amz-checksum-mode": "ENABLED"}, self._call.arguments.get("VersionId")
        )
        if head.status != 200 or not same_etag(head.headers.get("etag"), self._version.etag):
            return None
        return headers | {n: v for n, v in head.headers.items() if n.startswith(_CHECKSUM)}

    def _lacks_checksum(self, headers: Mapping[str, str], first: ContentRange) -> bool:
        """Whether the stock reply for the whole object might have had one that this has not."""
        if "x-amz-checksum-mode" not in self._landing.proposal.headers:
            return False
        if first.stop < self._version.size:
            return True
        if any(name.startswith(_CHECKSUM) for name in headers):
            self._engine.ranges_carry_checksums = True
        known = self._engine.ranges_carry_checksums or self._negotiator.ledger.is_noobaa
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
