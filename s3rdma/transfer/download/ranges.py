"""Reading ranges of one version of an object."""

import asyncio
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import httpx

from s3rdma._util.counters import Counters
from s3rdma._util.validation import check_integer
from s3rdma.errors import (
    IntegrityError,
    InvalidArgumentError,
    InvalidRangeError,
    PreconditionError,
    ResponseError,
)
from s3rdma.http.base import Reply
from s3rdma.memory.buffers import Buffer, HostBuffer, UserBuffer
from s3rdma.models import Fallback, ObjectInfo, TransferResult
from s3rdma.negotiation import procedures
from s3rdma.negotiation.verdicts import Action, Verdict
from s3rdma.rdma.provider import Access
from s3rdma.s3.headers import access_headers, parse_count, same_etag
from s3rdma.s3.operations import objects
from s3rdma.s3.request import Request
from s3rdma.s3.version_pin import SizeUnknownError, VersionPin, changed
from s3rdma.transfer.context import TransferContext
from s3rdma.transfer.download.hedging import Flight, Hedger
from s3rdma.transfer.download.verification import Reread, Verifier
from s3rdma.transfer.driver import ClientProposal

# A server that ignores Range sends everything before each range again.
_MAX_SKIPPED_BYTES = 64 << 20
_NO_LIMIT = 1 << 63
_CHECKSUM_MODE = "x-amz-checksum-mode"


class WindowTooLargeError(Exception):
    """The server has turned out to take only shorter ranges by RDMA."""


@dataclass(slots=True)
class _Range:
    start: int
    stop: int
    buffer: Buffer
    request: Request
    can_split: bool = False
    filled: int = 0
    by_rdma: int = 0
    hedges: int = 0
    is_fetching: bool = False
    flight: Flight | None = None

    @property
    def position(self) -> int:
        return self.start + self.filled


class RangeReader:
    """Reads `length` bytes from `offset`, or to the end, a range at a time.

    The first reply fixes the version, and with it `stop`. No other `read` may start before that;
    `on_more` is then called with the end of the first range, if there is more to read.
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
        self.on_more: Callable[[int], object] | None = None
        self.verifier: Verifier | None = None
        self.sums_ranges = True  # Or the caller hands them to the verifier, in order.
        self.latency = 0.0  # Until the first reply's head.
        self._began = time.monotonic()
        self._bucket, self._key, self._version_id = bucket, key, version_id
        self._headers = headers
        self._counters = counters
        self._hedger: Hedger | None = None
        self._fell_back = self._verified = False
        self._asks_checksum = (
            context.checks_reads and not context.policy.support.refuses_checksum_mode
        )

    @property
    def expects_rdma(self) -> bool:
        return self.context.provider is not None and self.is_eligible() and not self._fell_back

    @property
    def ranges_have_claims(self) -> bool:
        return self.verifier is not None and self.verifier.ranges_have_claims

    def first_stop(self) -> int:
        return min(self.stop, self.start + min(self.context.options.base_part_size, self.capacity))

    def size(self) -> int:
        size = min(self.stop - self.start, self.capacity)
        # Until the first reply, one part is all that is known to be asked for.
        return self.context.options.base_part_size if size > _NO_LIMIT // 2 else size

    def is_eligible(self) -> bool:
        return self.context.policy.is_eligible(self.size())

    def identity(self) -> list[Any] | None:
        """What tells this version from any other, if the server gives enough for that."""
        version = self.version
        named = [self._bucket, self._key, version.size, version.etag, version.version_id]
        return named if version.etag else None

    def result(self) -> TransferResult:
        result = self._counters.result(self.version.etag, self.version.version_id)
        return replace(result, verified=True) if self._verified else result

    async def read(self, start: int, stop: int, buffer: Buffer, *, can_split: bool = False) -> int:
        """Fill `buffer`, and return where the range ended: at `stop`, or the object's end.

        If the caller `can_split` the range, it may raise `WindowTooLargeError`.
        """
        piece = _Range(start, stop, buffer, self._request(), can_split)
        if start == stop and self.version.size < 0:
            await self.ask_size(piece)
        reason = None
        while piece.position < piece.stop:
            try:
                reason = await self._fetch_unless_slow(piece)
            except SizeUnknownError:
                self._accept_gzip(await self.ask_size(piece))
            except (InvalidRangeError, PreconditionError) as error:
                if self.version.size >= 0:
                    raise changed(piece.request, error.status, error.headers) from error
                if isinstance(error, PreconditionError):
                    raise
                await self.ask_size(piece)  # An empty object has no range at all.
            except ResponseError as error:
                if not self._drop_checksum_mode(error):
                    raise
        if self.verifier is not None and self.sums_ranges and isinstance(buffer, HostBuffer):
            with buffer.view(piece.filled) as view:
                await self.verifier.add(start, view)
        if piece.by_rdma:
            self._counters.moved(piece.by_rdma, by_rdma=True)
        if piece.filled > piece.by_rdma:
            reason = reason if self.is_eligible() else None
            self._counters.moved(piece.filled - piece.by_rdma, by_rdma=False, reason=reason)
        return piece.stop

    async def verify(self, reread: Reread | None) -> None:
        """Once all is read."""
        if self.verifier is not None:
            self._verified = await self.verifier.finish(reread)

    async def cancel(self) -> None:
        if self.verifier is not None:
            await self.verifier.cancel()

    async def ask_size(self, piece: _Range | None = None) -> ObjectInfo:
        request = self._request()
        while True:
            try:
                session, headers = self.context.session, self._with_checksum_mode(self._headers)
                info = await objects.head(
                    session, self._bucket, self._key, headers, self._version_id
                )
                break
            except ResponseError as error:
                if not self._drop_checksum_mode(error):
                    raise
        first, request.headers = self.version.size < 0, self._headers
        self.version.check(request, 200, info.headers, info.size)
        if first:
            self._fit(request, piece, info.headers, is_whole=True)
        return info

    async def take_proposal_reply(self, piece: _Range, reply: Reply, verdict: Verdict) -> int:
        if verdict.action is Action.DONE:
            _, piece.by_rdma, _ = self._accept(piece, reply)
            self._advance(piece, piece.by_rdma)
        elif verdict.action is Action.USE_BODY:
            self._fell_back = True
            self._accept(piece, reply)
            is_unwanted = self.context.policy.required and self.is_eligible()
            if isinstance(piece.buffer, HostBuffer) and not is_unwanted:
                await self._take_body(piece, piece.buffer, reply)
        return piece.by_rdma

    def set_range(self, piece: _Range) -> None:
        """Point the request at what is still missing."""
        headers = {**self._headers, "range": f"bytes={piece.position}-{piece.stop - 1}"}
        if self.version.size >= 0:
            headers.update(self.version.condition())
        if self._asks_checksum:
            headers[_CHECKSUM_MODE] = "ENABLED"
        piece.request.headers = headers

    def _request(self) -> Request:
        query = objects.version_query(self._version_id)
        return Request("GetObject", "GET", self._bucket, self._key, query)

    async def _fetch_unless_slow(self, piece: _Range) -> Fallback | None:
        piece.is_fetching = True
        self._watch(piece)
        try:
            reason = await self._fetch(piece)
        except BaseException as error:
            was_slow = self._unwatch(piece, succeeded=False)
            if not (was_slow and isinstance(error, asyncio.CancelledError)):
                raise
            self.context.totals.count_retry()
            piece.filled, piece.by_rdma, piece.hedges = 0, 0, piece.hedges + 1
            return None
        self._unwatch(piece, succeeded=True)
        return reason

    def _watch(self, piece: _Range) -> None:
        if self._hedger is None or not piece.is_fetching:
            return
        # Revoking a window on an allocation ends all windows on it, and `shm` cannot do it at all.
        provider, buffer = self.context.provider, piece.buffer
        shared = provider is not None and isinstance(buffer, UserBuffer) and bool(buffer.allocation)
        if not shared or (provider is not None and provider.revokes_fully):
            size = piece.stop - piece.start
            piece.flight = self._hedger.watch(piece.request, size, piece.hedges, only_alone=shared)

    def _unwatch(self, piece: _Range, *, succeeded: bool) -> bool:
        flight, piece.flight, piece.is_fetching = piece.flight, None, False
        return bool(flight and self._hedger and self._hedger.end(flight, succeeded=succeeded))

    async def _fetch(self, piece: _Range) -> Fallback | None:
        reason = None
        self.set_range(piece)
        if self.is_eligible():
            idle = self.context.policy.is_idle
            reason = Fallback.NO_PROVIDER if idle else await _Negotiation(self, piece).run()
        if piece.position < piece.stop:
            self._fell_back = True
            if isinstance(piece.buffer, HostBuffer):
                await self._over_http(piece, piece.buffer)
            else:
                await self._through_host_memory(piece)
        return reason

    async def _over_http(self, piece: _Range, buffer: HostBuffer) -> None:
        while piece.position < piece.stop:
            consume = partial(self._take_body, piece, buffer)
            await self.context.session.exchange(piece.request, consume)

    async def _through_host_memory(self, piece: _Range) -> None:
        piece.filled = piece.by_rdma = 0
        self.set_range(piece)
        with await self.context.memory.take(piece.stop - piece.start, Access.WRITE) as staging:
            await self._over_http(piece, staging)
            await piece.buffer.copy_from(staging.view(piece.filled))
            if self.verifier is not None:
                self._unwatch(piece, succeeded=True)  # What has been summed is not read again.
                await self.verifier.add(piece.start, staging.view(piece.filled))

    def _accept(self, piece: _Range, reply: Reply) -> tuple[int, int, int]:
        """Check a reply's head. Of the bytes it carries: how many to skip, take, and leave."""
        position, first = piece.position, self.version.size < 0
        span = self.version.locate(piece.request, reply.status, reply.headers, position, piece.stop)
        if first:
            is_whole = (span.start, span.stop) == (0, self.version.size)
            self._fit(piece.request, piece, reply.headers, is_whole=is_whole)
        count = min(span.stop, piece.stop) - position
        if self.verifier is not None and count == piece.stop - piece.start:
            self.verifier.expect(position, reply.headers)
        return position - span.start, count, span.stop - position - count

    async def _take_body(self, piece: _Range, buffer: HostBuffer, reply: Reply) -> None:
        skip, count, spare = self._accept(piece, reply)
        announced = parse_count(reply.headers.get("content-length"))
        if announced is not None and announced != skip + count + spare:
            raise _refuse(piece, reply, "the reply's length is not that of its range")
        if skip > _MAX_SKIPPED_BYTES:
            raise _refuse(piece, reply, "the server ignores Range, which large reads need")
        if skip:
            await _discard(reply, skip)
        with buffer.view(piece.filled + count) as filled, filled[piece.filled :] as view:
            received = await reply.readinto(view)
        if received < count:
            self._advance(piece, received)
            await _discard(reply, 1)  # Raises the cause.
        if not spare and not reply.is_drained:
            with suppress(httpx.TransportError):  # All that was asked for is here.
                if await reply.readinto(memoryview(bytearray(1))):
                    raise _refuse(piece, reply, "the reply is longer than its range")
        self._advance(piece, count)

    def _advance(self, piece: _Range, count: int) -> None:
        piece.filled += count
        if piece.position < piece.stop:
            self.set_range(piece)
            if count:
                piece.request.failures = 0

    def _fit(
        self, request: Request, piece: _Range | None, headers: Mapping[str, str], *, is_whole: bool
    ) -> None:
        """Now that the size is known. `is_whole` says that `headers` are about all the object."""
        size = self.version.size
        if self.start > size:
            message = f"offset {self.start} is past the end of the object, which has {size} bytes"
            raise request.error(InvalidRangeError, message)
        self.stop = min(self.stop, size)
        if self.stop - self.start > self.capacity:
            message = too_small(self.capacity, self.stop - self.start)
            raise request.error(InvalidArgumentError, message)
        if self.context.checks_reads:
            self.context.policy.support.refuses_checksum_mode = not self._asks_checksum
            if (self.start, self.stop) == (0, size):
                verifier = Verifier(request, size, self._head)
                self.verifier = verifier if verifier.begin(headers, is_whole=is_whole) else None
        if piece is not None:
            piece.stop = min(piece.stop, size)
        if (piece.stop if piece else 0) < self.stop:
            self._begin_rest(piece)

    def _begin_rest(self, first: _Range | None) -> None:
        self.latency = time.monotonic() - self._began
        if self.context.options.hedge:
            self._hedger = Hedger()
        if first is not None:
            self._watch(first)
            if self.on_more is not None:
                self.on_more(first.stop)

    async def _head(self, part: int | None) -> Mapping[str, str]:
        """Nothing if it is refused, or the object has changed, which the ranges will notice."""
        query = [*objects.version_query(self._version_id)]
        query += [] if part is None else [("partNumber", str(part))]
        headers = {**access_headers(self._headers), **self.version.condition()}
        request = Request("HeadObject", "HEAD", self._bucket, self._key, query)
        request.headers = self._with_checksum_mode(headers)
        try:
            found = (await self.context.session.call(request)).headers
        except (ResponseError, InvalidRangeError):
            return {}
        # Some servers give each part an ETag of its own.
        return found if part or same_etag(found.get("etag"), self.version.etag) else {}

    def _with_checksum_mode(self, headers: Mapping[str, str]) -> Mapping[str, str]:
        return {**headers, _CHECKSUM_MODE: "ENABLED"} if self._asks_checksum else headers

    def _drop_checksum_mode(self, error: ResponseError) -> bool:
        """Backblaze refuses the header. If the read then works, that is remembered."""
        named = "checksum" in error.message.lower() or not error.code
        refused = self._asks_checksum and error.status in (400, 501) and named
        self._asks_checksum &= not refused
        return refused

    def _accept_gzip(self, info: ObjectInfo) -> None:
        """Google and Cloudflare unzip a gzip object, and drop its length, unless gzip is accepted.
        A weak ETag would mean that a proxy zips it on the way instead."""
        if info.content_encoding == "gzip" and not (info.etag or "").startswith("W/"):
            self._headers = {"accept-encoding": "gzip", **self._headers}


class _Negotiation:
    """One range's proposal, as `procedures.read` sees the read that it belongs to."""

    _proposal: ClientProposal

    def __init__(self, reader: RangeReader, piece: _Range) -> None:
        self._reader, self._piece = reader, piece

    async def run(self) -> Fallback | None:
        reader, piece, driver = self._reader, self._piece, self._reader.context.driver
        async with driver.admit(piece.buffer):
            self._proposal = proposal = await driver.prepare(
                piece.request,
                piece.buffer,
                piece.stop - piece.start,
                partial(reader.take_proposal_reply, piece),
                may_be_shorter=reader.version.size < 0,
            )
            verdict = await procedures.read(driver, proposal, self)
        proposal.raise_if_failed(verdict)
        return verdict.reason

    async def accept(self, verdict: Verdict) -> Verdict:
        piece, error = self._piece, self._proposal.error
        if verdict.reason is Fallback.TOO_LARGE and piece.can_split:
            raise WindowTooLargeError
        if verdict.action is not Action.RESEND and error is not None:
            # The reply's head was good, but not the rest.
            await self._reader.context.session.back_off(piece.request, error)
        is_short = verdict.action is Action.DONE and piece.position < piece.stop
        return Verdict(Action.RESEND, Fallback.INCOMPLETE) if is_short else verdict

    async def fit(self) -> int:
        if self._reader.version.size < 0:
            await self._reader.ask_size(self._piece)
            self._reader.set_range(self._piece)
            self._proposal.headers = self._piece.request.headers
        return self._piece.stop - self._piece.start

    async def measure(self) -> int:
        await self.fit()
        return self._reader.size()


def too_small(capacity: int, needed: int) -> str:
    return (
        f"the buffer holds {capacity} bytes, but {needed} are to be read; "
        "pass a larger one, or a smaller length="
    )


def _refuse(piece: _Range, reply: Reply, message: str) -> IntegrityError:
    return piece.request.error(IntegrityError, message, reply.status, reply.headers)


async def _discard(reply: Reply, count: int) -> None:
    scratch = memoryview(bytearray(min(count, 1 << 20)))
    while count:
        received = await reply.readinto(scratch[:count])
        if not received:
            raise httpx.RemoteProtocolError("the reply ended before its range did")
        count -= received
