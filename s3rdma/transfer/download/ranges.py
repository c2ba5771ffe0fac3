"""Reading ranges of one version of an object."""

import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import httpx

from s3rdma._util import checksums
from s3rdma._util.checksums import claimed_checksum
from s3rdma._util.counters import Counters
from s3rdma._util.validation import check_integer
from s3rdma.errors import (
    IntegrityError,
    InvalidArgumentError,
    InvalidRangeError,
    PreconditionError,
)
from s3rdma.http.base import Reply
from s3rdma.memory.buffers import HostBuffer
from s3rdma.models import Fallback, TransferResult
from s3rdma.negotiation import procedures
from s3rdma.negotiation.verdicts import Action, Verdict
from s3rdma.s3.headers import parse_count
from s3rdma.s3.operations import objects
from s3rdma.s3.request import Request
from s3rdma.s3.version_pin import SizeUnknownError, VersionPin, changed
from s3rdma.transfer.context import TransferContext

# A server that ignores Range sends everything before each range again.
_MAX_SKIPPED_BYTES = 64 << 20
_MAX_PARTS_IN_A_RANGE = 4
_NO_LIMIT = 1 << 63


@dataclass(slots=True)
class _Range:
    start: int
    stop: int
    buffer: HostBuffer
    request: Request
    filled: int = 0
    by_rdma: int = 0
    claim: tuple[str, str] | None = None


class RangeReader:
    """Reads `length` bytes from `offset`, or to the end, a range at a time.

    The first `read` must end before others start: it fixes the version, and with it `stop`.
    """

    def __init__(
        self,
        context: TransferContext,
        bucket: str,
        key: str,
        offset: int,
        length: int | None,
        version_id: str | None,
        headers: Mapping[str, str],
        counters: Counters,
    ) -> None:
        self.context = context
        self.version = VersionPin(version_id)
        self.start = check_integer("offset", offset, 0, _NO_LIMIT // 4)
        self.stop = _NO_LIMIT if length is None else self.start + check_integer("length", length)
        self.capacity = _NO_LIMIT
        # A checksum that came with a range and is not that range's, so must be the object's.
        self.whole_claim: tuple[str, str] | None = None
        self._first_had_claim = False
        self._bucket, self._key, self._version_id = bucket, key, version_id
        self._headers = headers
        self._counters = counters

    def first_stop(self) -> int:
        return min(self.stop, self.start + min(self.context.options.base_part_size, self.capacity))

    def ranges_from(self, start: int, parts: int = 1) -> Iterator[tuple[int, int]]:
        step = parts * self.context.options.base_part_size
        return ((at, min(at + step, self.stop)) for at in range(start, self.stop, step))

    def long_ranges_from(self, start: int) -> Iterator[tuple[int, int]]:
        """For memory that is there already: as few requests as still give every worker one.

        A range stays one part long if it may go by RDMA, where servers limit its size, or if the
        server gives each part's checksum.
        """
        options = self.context.options
        if self.context.provider or (self._first_had_claim and self.whole_claim is None):
            return self.ranges_from(start)
        parts = math.ceil((self.stop - start) / (options.base_part_size * options.max_concurrency))
        return self.ranges_from(start, min(parts, _MAX_PARTS_IN_A_RANGE))

    def result(self) -> TransferResult:
        return self._counters.result(self.version.etag, self.version.version_id)

    async def read(self, start: int, stop: int, buffer: HostBuffer) -> int:
        """Fill `space`, and return where the range ended: at `stop`, or the object's end."""
        query = objects.version_query(self._version_id)
        piece = _Range(
            start, stop, buffer, Request("GetObject", "GET", self._bucket, self._key, query)
        )
        if start == stop and self.version.size < 0:
            await self._ask_size(piece)
        reason = None
        while piece.start + piece.filled < piece.stop:
            try:
                reason = await self._fetch(piece)
            except SizeUnknownError:
                await self._ask_size(piece)
            except (InvalidRangeError, PreconditionError) as error:
                if self.version.size >= 0:
                    raise changed(piece.request, error.status, error.headers) from error
                if isinstance(error, PreconditionError):
                    raise
                await self._ask_size(piece)  # An empty object has no range at all.
        if piece.claim is not None:
            await self._verify(piece, piece.claim)
        if piece.by_rdma:
            self._counters.moved(piece.by_rdma, by_rdma=True)
        if piece.filled > piece.by_rdma:
            reason = reason if self._is_eligible() else None
            self._counters.moved(piece.filled - piece.by_rdma, by_rdma=False, reason=reason)
        return piece.stop

    def verify_whole(self, actual: str) -> None:
        assert self.whole_claim is not None
        if actual != self.whole_claim[1]:
            raise self._mismatch(self.whole_claim, actual)

    def _size(self) -> int:
        size = min(self.stop - self.start, self.capacity)
        # Until the first reply, one part is all that is known to be asked for.
        return self.context.options.base_part_size if size > _NO_LIMIT // 2 else size

    def _is_eligible(self) -> bool:
        return self.context.policy.is_eligible(self._size())

    async def _fetch(self, piece: _Range) -> Fallback | None:
        reason = None
        self._set_range(piece)
        if self._is_eligible():
            idle = self.context.policy.is_idle
            reason = Fallback.NO_PROVIDER if idle else await self._propose(piece)
        while piece.start + piece.filled < piece.stop:
            await self.context.session.exchange(piece.request, partial(self._take_body, piece))
        return reason

    def _set_range(self, piece: _Range) -> None:
        """Point the request at what is still missing."""
        headers = {**self._headers, "range": f"bytes={piece.start + piece.filled}-{piece.stop - 1}"}
        if self.version.size >= 0:
            headers.update(self.version.condition())
        if self.context.checks_reads:
            headers["x-amz-checksum-mode"] = "ENABLED"
        piece.request.headers = headers

    async def _propose(self, piece: _Range) -> Fallback | None:
        driver = self.context.driver
        on_reply = partial(self._take_proposal_reply, piece)
        proposal = await driver.prepare(
            piece.request, piece.buffer, piece.stop - piece.start, on_reply
        )

        async def accept(verdict: Verdict) -> Verdict:
            if proposal.error is not None:  # The reply's head was good, but not the rest.
                await self.context.session.back_off(piece.request, proposal.error)
            is_short = verdict.action is Action.DONE and piece.start + piece.filled < piece.stop
            return Verdict(Action.RESEND, Fallback.INCOMPLETE) if is_short else verdict

        async def measure() -> int:
            if self.version.size < 0:
                await self._ask_size(piece)
                self._set_range(piece)
            return self._size()

        async with driver.admit(piece.buffer):
            verdict = await procedures.read(driver, proposal, accept, measure)
        proposal.raise_if_failed(verdict)
        return verdict.reason

    async def _take_proposal_reply(self, piece: _Range, reply: Reply, verdict: Verdict) -> int:
        if verdict.action is Action.DONE:
            _, piece.by_rdma, _ = self._accept(piece, reply)
            self._advance(piece, piece.by_rdma)
        elif verdict.action is Action.USE_BODY:
            self._accept(piece, reply)
            if not (self.context.policy.required and self._is_eligible()):  # Or it goes unused.
                await self._take_body(piece, reply)
        return piece.by_rdma

    def _accept(self, piece: _Range, reply: Reply) -> tuple[int, int, int]:
        """Check a reply's head. Of the bytes it carries: how many to skip, take, and leave."""
        position = piece.start + piece.filled
        first = self.version.size < 0
        span = self.version.locate(piece.request, reply.status, reply.headers, position, piece.stop)
        if first:
            self._fit(piece)
        count = min(span.stop, piece.stop) - position
        if count == piece.stop - piece.start and self.context.checks_reads:
            piece.claim = claimed_checksum(reply.headers)
        return position - span.start, count, span.stop - position - count

    async def _take_body(self, piece: _Range, reply: Reply) -> None:
        skip, count, spare = self._accept(piece, reply)
        announced = parse_count(reply.headers.get("content-length"))
        if announced is not None and announced != skip + count + spare:
            raise self._refuse(piece, reply, "the reply's length is not that of its range")
        if skip > _MAX_SKIPPED_BYTES:
            raise self._refuse(piece, reply, "the server ignores Range, which large reads need")
        if skip:
            await _discard(reply, skip)
        with piece.buffer.view(piece.filled + count) as filled, filled[piece.filled :] as view:
            received = await reply.readinto(view)
        if received < count:
            self._advance(piece, received)
            await _discard(reply, 1)  # Raises the cause.
        if not spare and not reply.is_drained:
            with suppress(httpx.TransportError):  # All that was asked for is here.
                if await reply.readinto(memoryview(bytearray(1))):
                    raise self._refuse(piece, reply, "the reply is longer than its range")
        self._advance(piece, count)

    def _advance(self, piece: _Range, count: int) -> None:
        piece.filled += count
        if piece.start + piece.filled < piece.stop:
            self._set_range(piece)
            if count:
                piece.request.failures = 0

    async def _ask_size(self, piece: _Range) -> None:
        info = await objects.head(
            self.context.session, self._bucket, self._key, self._headers, self._version_id
        )
        piece.request.headers = self._headers
        self.version.check(piece.request, 200, info.headers, info.size)
        self._fit(piece)

    def _fit(self, piece: _Range) -> None:
        size = self.version.size
        if self.start > size:
            message = f"offset {self.start} is past the end of the object, which has {size} bytes"
            raise piece.request.error(InvalidRangeError, message)
        self.stop = min(self.stop, size)
        piece.stop = min(piece.stop, size)
        if self.stop - self.start > self.capacity:
            raise piece.request.error(
                InvalidArgumentError, too_small(self.capacity, self.stop - self.start)
            )

    async def _verify(self, piece: _Range, claim: tuple[str, str]) -> None:
        """With a range, servers send the range's checksum, or the object's, and never say which."""
        first = piece.start == self.start
        if first:
            self._first_had_claim = True
        elif claim == self.whole_claim or not self._first_had_claim:
            return
        if (self.start, self.stop) != (0, self.version.size):
            return
        with piece.buffer.view(piece.filled) as view:
            actual = await checksums.compute(claim[0], view)
        if actual != claim[1]:
            if not first or piece.stop == self.stop:
                raise self._mismatch(claim, actual)
            self.whole_claim = claim

    def _mismatch(self, claim: tuple[str, str], actual: str) -> IntegrityError:
        message = f"the bytes read have {claim[0]} {actual}, but the server says {claim[1]:.64}"
        return IntegrityError(message, operation="GetObject", bucket=self._bucket, key=self._key)

    def _refuse(self, piece: _Range, reply: Reply, message: str) -> IntegrityError:
        return piece.request.error(IntegrityError, message, reply.status, reply.headers)


def too_small(capacity: int, needed: int) -> str:
    return (
        f"the buffer holds {capacity} bytes, but {needed} are to be read; "
        "pass a larger one, or a smaller length="
    )


async def _discard(reply: Reply, count: int) -> None:
    scratch = memoryview(bytearray(min(count, 1 << 20)))
    while count:
        received = await reply.readinto(scratch[:count])
        if not received:
            raise httpx.RemoteProtocolError("the reply ended before its range did")
        count -= received
