"""Fetching one range: by RDMA, or else over HTTP from where the last attempt broke off."""

import asyncio
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING

import httpx

from s3rdma.errors import IntegrityError
from s3rdma.http.base import Reply
from s3rdma.memory.buffers import Buffer, HostBuffer, UserBuffer
from s3rdma.models import Fallback
from s3rdma.negotiation import procedures
from s3rdma.negotiation.verdicts import Action, Verdict
from s3rdma.rdma.provider import Access
from s3rdma.s3.headers import parse_count
from s3rdma.transfer.download.hedging import Flight
from s3rdma.transfer.driver import ClientProposal

if TYPE_CHECKING:
    from s3rdma.transfer.download.ranges import RangeReader

# A server that ignores Range sends everything before each range again.
_MAX_SKIPPED_BYTES = 64 << 20


class WindowTooLargeError(Exception):
    """The server has turned out to take only shorter ranges by RDMA."""


class RangeRequest:
    """Bytes `start` to `stop` of a read. It is also the `procedures.Read` of its proposal."""

    _proposal: ClientProposal

    def __init__(
        self, reader: "RangeReader", start: int, stop: int, buffer: Buffer, can_split: bool
    ) -> None:
        self.start, self.stop = start, stop
        self.request = reader.new_request()
        self._reader, self._context = reader, reader.context
        self._buffer = buffer
        self._can_split = can_split
        self.filled = self.by_rdma = self._hedges = 0
        self._is_fetching = False
        self._flight: Flight | None = None

    @property
    def is_done(self) -> bool:
        return self.start + self.filled >= self.stop

    async def fetch(self) -> Fallback | None:
        """Returns why RDMA was not used. If the range proved slow, it returns with none of it."""
        reason, self._is_fetching = None, True
        self.filled = self.by_rdma = 0  # A window begins where the buffer does.
        self.watch()
        try:
            self._set_range()
            if self._reader.is_eligible():
                idle = self._context.policy.is_idle
                reason = Fallback.NO_PROVIDER if idle else await self._propose()
            if not self.is_done:
                self._reader.fell_back = True
                if isinstance(self._buffer, HostBuffer):
                    await self._over_http(self._buffer)
                else:
                    await self._through_host_memory()
        except BaseException as error:
            was_slow = self._unwatch(succeeded=False)
            if not (was_slow and isinstance(error, asyncio.CancelledError)):
                raise
            self._context.totals.count_retry()
            self.filled, self._hedges = 0, self._hedges + 1
            return None
        self._unwatch(succeeded=True)
        return reason

    def watch(self) -> None:
        """Let the read's hedger end this attempt if it falls far behind."""
        hedger, provider, buffer = self._reader.hedger, self._context.provider, self._buffer
        if hedger is None or not self._is_fetching:
            return
        # Revoking a window on an allocation ends all windows on it, and `shm` cannot do it at all.
        shared = provider is not None and isinstance(buffer, UserBuffer) and bool(buffer.allocation)
        if not shared or (provider is not None and provider.revokes_fully):
            size = self.stop - self.start
            self._flight = hedger.watch(self.request, size, self._hedges, only_alone=shared)

    async def accept(self, verdict: Verdict) -> Verdict:
        if verdict.reason is Fallback.TOO_LARGE and self._can_split:
            raise WindowTooLargeError
        if verdict.action is not Action.RESEND and self._proposal.error is not None:
            # The reply's head was good, but not the rest.
            await self._context.session.back_off(self.request, self._proposal.error)
        is_short = verdict.action is Action.DONE and not self.is_done
        return Verdict(Action.RESEND, Fallback.INCOMPLETE) if is_short else verdict

    async def fit(self) -> int:
        if self._reader.version.size < 0:
            await self._reader.ask_size(self)
            self._set_range()
            self._proposal.headers = self.request.headers
        return self.stop - self.start

    async def measure(self) -> int:
        await self.fit()
        return self._reader.size()

    def _unwatch(self, *, succeeded: bool) -> bool:
        hedger = self._reader.hedger
        flight, self._flight, self._is_fetching = self._flight, None, False
        return bool(flight and hedger and hedger.end(flight, succeeded=succeeded))

    def _set_range(self) -> None:
        """Point the request at what is still missing."""
        self.request.headers = self._reader.headers_for(self.start + self.filled, self.stop)

    async def _propose(self) -> Fallback | None:
        driver, size = self._context.driver, self.stop - self.start
        is_first = self._reader.version.size < 0
        async with driver.admit(self._buffer):
            self._proposal = await driver.prepare(
                self.request, self._buffer, size, self._take_report, may_be_shorter=is_first
            )
            verdict = await procedures.read(driver, self._proposal, self)
        self._proposal.raise_if_failed(verdict)
        return verdict.reason

    async def _take_report(self, reply: Reply, verdict: Verdict) -> int:
        if verdict.action is Action.DONE:
            _, self.by_rdma, _ = self._locate(reply)
            self._advance(self.by_rdma)
        elif verdict.action is Action.USE_BODY:
            self._reader.fell_back = True
            self._locate(reply)
            is_unwanted = self._context.policy.required and self._reader.is_eligible()
            if isinstance(self._buffer, HostBuffer) and not is_unwanted:
                await self._take_body(self._buffer, reply)
        return self.by_rdma

    async def _over_http(self, buffer: HostBuffer) -> None:
        while not self.is_done:
            await self._context.session.exchange(self.request, partial(self._take_body, buffer))

    async def _through_host_memory(self) -> None:
        self.filled = self.by_rdma = 0
        self._set_range()
        with await self._context.memory.take(self.stop - self.start, Access.WRITE) as staging:
            await self._over_http(staging)
            self._unwatch(succeeded=True)  # What has been summed must not be read again.
            await self._buffer.copy_from(staging.view(self.filled))
            if self._reader.verifier is not None:
                await self._reader.verifier.add(self.start, staging.view(self.filled))

    def _locate(self, reply: Reply) -> tuple[int, int, int]:
        """Check a reply's head. Of the bytes it carries: how many to skip, take, and leave."""
        reader, position = self._reader, self.start + self.filled
        is_first = reader.version.size < 0
        span = reader.version.locate(self.request, reply.status, reply.headers, position, self.stop)
        if is_first:
            is_whole = (span.start, span.stop) == (0, reader.version.size)
            reader.learn_size(self.request, self, reply.headers, is_whole=is_whole)
        count = min(span.stop, self.stop) - position
        if reader.verifier is not None and span.start == self.start and span.stop <= self.stop:
            reader.verifier.expect(span.start, span.stop, reply.headers)
        return position - span.start, count, span.stop - position - count

    async def _take_body(self, buffer: HostBuffer, reply: Reply) -> None:
        skip, count, spare = self._locate(reply)
        announced = parse_count(reply.headers.get("content-length"))
        if announced is not None and announced != skip + count + spare:
            raise self._refuse(reply, "the reply's length is not that of its range")
        if skip > _MAX_SKIPPED_BYTES:
            raise self._refuse(reply, "the server ignores Range, which large reads need")
        if skip:
            await _discard(reply, skip)
        with buffer.view(self.filled + count) as filled, filled[self.filled :] as view:
            received = await reply.readinto(view)
        if received < count:
            self._advance(received)
            await _discard(reply, 1)  # Raises the cause.
        if not spare and not reply.is_drained:
            with suppress(httpx.TransportError):  # All that was asked for is here.
                if await reply.readinto(memoryview(bytearray(1))):
                    raise self._refuse(reply, "the reply is longer than its range")
        self._advance(count)

    def _advance(self, count: int) -> None:
        self.filled += count
        if not self.is_done:
            self._set_range()
            if count:
                self.request.failures = 0

    def _refuse(self, reply: Reply, message: str) -> IntegrityError:
        return self.request.error(IntegrityError, message, reply.status, reply.headers)


async def _discard(reply: Reply, count: int) -> None:
    scratch = memoryview(bytearray(min(count, 1 << 20)))
    while count:
        received = await reply.readinto(scratch[:count])
        if not received:
            raise httpx.RemoteProtocolError("the reply ended before its range did")
        count -= received
