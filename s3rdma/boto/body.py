"""The bytes of one get_object, fetched a range at a time as they are read."""

from collections.abc import Callable, Container, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

from botocore.exceptions import BotoCoreError, ClientError, ResponseStreamingError

from s3rdma._util.buffers import unfilled_bytes
from s3rdma._util.concurrency import Work
from s3rdma._util.forks import ProcessTag
from s3rdma.boto.call import Call, Result, close_stream, lower_case, set_headers
from s3rdma.boto.driver import BotoDriver, BotoProposal
from s3rdma.boto.runtime import resolve
from s3rdma.boto.state import HookState
from s3rdma.errors import IntegrityError, PreconditionError, RdmaUnavailableError
from s3rdma.memory.buffers import PooledBuffer
from s3rdma.models import Fallback
from s3rdma.negotiation import procedures
from s3rdma.negotiation.policy import Job
from s3rdma.negotiation.verdicts import Action, Operation, Verdict
from s3rdma.rdma.provider import Access, RegistrationError
from s3rdma.s3.headers import ContentRange
from s3rdma.s3.request import Request
from s3rdma.s3.version_pin import VersionPin, changed

# Up to here data is copied out, so that a small unread body does not hold a whole block.
_SMALL_BYTES = 256 << 10
_NOTHING = memoryview(b"")
_SIZE_OBSTACLES = (Fallback.TOO_LARGE, Fallback.MEMORY_LIMIT, Fallback.REGISTRATION)
# The first range has met the caller's conditions, and the checksum is the whole body's.
_FIRST_RANGE_ONLY = ("if-", "x-amz-checksum-mode")

# The state of the process that asks.
Here = Callable[[], Work[HookState]]


class RangeRequest:
    """One range, and the buffer that it arrives in. `amend` turns the call's headers into its."""

    def __init__(
        self,
        state: HookState,
        call: Call,
        size: int,
        amend: Callable[[Any], dict[str, str]],
        obstacle: RegistrationError | None = None,
        *,
        is_first: bool = False,
    ) -> None:
        job = Job(Operation.GET, call.bucket, call.key, size, obstacle, may_be_shorter=is_first)
        self.proposal = BotoProposal(state, call, job, self._new_buffer, self._headers_for)
        self.buffer: PooledBuffer | None = None
        self._state, self._call, self._amend = state, call, amend

    @property
    def job(self) -> Job:
        return self.proposal.job

    async def negotiate(self, whole: procedures.Read | None = None) -> Verdict:
        driver = BotoDriver(self._state, self._call)
        try:
            async with self._state.admit(self.job, Access.WRITE):
                return await procedures.read(driver, self.proposal, whole)
        except BaseException:
            await self.proposal.attempt.discard()
            raise

    def release(self) -> None:
        if self.buffer is not None:
            self.buffer.release()
            self.buffer = None

    async def _new_buffer(self) -> PooledBuffer:
        self.release()
        self.buffer = self._state.take(self.job.size, Access.WRITE)
        return self.buffer

    def _headers_for(self, request: Any) -> dict[str, str]:
        headers = lower_case(request.headers)
        if headers.get("range") != self._call.headers.get("range"):
            raise RegistrationError(Fallback.HTTP_ONLY, "a hook changes the range")
        return self._amend(headers)


class RangedBody:
    """It holds one range at most. Once closed it reads as ended, as a socket's stream does."""

    def __init__(
        self, here: Here, call: Call, version: VersionPin, start: int, stop: int, step: int
    ) -> None:
        self.closed = False
        self.position, self.start, self.stop = start, start, stop
        self._here, self._call, self._version, self._step = here, call, version, step
        self._request = Request("GetObject", "GET", call.bucket, call.key)
        self._held = _NOTHING
        self._buffer: PooledBuffer | None = None
        self._stream: Any = None  # The body of a range that came over HTTP.
        self._stream_stop = 0
        self._process = ProcessTag()

    @property
    def remaining(self) -> int:
        return 0 if self.closed else self.stop - self.position

    def hold(self, request: RangeRequest, count: int) -> None:
        assert request.buffer is not None
        self._held = request.buffer.view(count)
        if count <= _SMALL_BYTES:
            self._held = memoryview(bytes(self._held))
        else:
            self._buffer, request.buffer = request.buffer, None

    async def peek(self, limit: int) -> memoryview:
        """The next bytes, empty only at the end. They are good until `skip`."""
        if self._process.is_inherited:  # The parent may be using the block again.
            self._process, self._held = ProcessTag(), _NOTHING
            self._buffer = self._stream = None
        if not self._held and self.remaining and limit:
            try:
                await self._refill(limit)
            except PreconditionError as error:
                await self.close()
                raise _changed_error(error) from error
            except (BotoCoreError, ClientError, IntegrityError) as error:
                await self.close()
                raise ResponseStreamingError(error=error) from error
        return self._held[:limit]

    def skip(self, count: int) -> None:
        self.position += count
        self._held = self._held[count:]
        if not self._held:
            self._let_go()

    async def read_some(self, limit: int) -> bytes:
        data = bytes(await self.peek(limit))
        self.skip(len(data))
        return data

    async def read(self, count: int | None = None) -> bytes:
        """Short only at the end."""
        count = self.remaining if count is None or count < 0 else min(count, self.remaining)
        if len(await self.peek(count)) == count:
            return await self.read_some(count)
        result = unfilled_bytes(count)
        with result.getbuffer() as room:
            filled = await self.read_into(room)
        result.truncate(filled)
        return result.getvalue()

    async def read_into(self, room: memoryview) -> int:
        filled = 0
        try:
            while data := await self.peek(len(room) - filled):
                room[filled : filled + len(data)] = data
                filled += len(data)
                self.skip(len(data))
        except BaseException:
            await self.close()  # What was read is lost, and reading on would hide the gap.
            raise
        return filled

    async def close(self) -> None:
        self.closed = True
        self._let_go()
        stream, self._stream = self._stream, None
        if stream is not None and not self._process.is_inherited:
            await close_stream(stream)

    def _let_go(self) -> None:
        self._held = _NOTHING
        if self._buffer is not None:
            self._buffer.release()
            self._buffer = None

    async def _refill(self, limit: int) -> None:
        if self._stream is None:
            state = await self._here()
            size = min(limit, self.remaining, state.largest_range())
            if size <= self._step or not await self._fetch_large(state, size):
                await self._fetch(state, self._step)
        if self._stream is not None:
            wanted = self._stream_stop - self.position
            data = await resolve(self._stream.read(min(wanted, _SMALL_BYTES)))
            if not data or (len(data) == wanted and await resolve(self._stream.read(1))):
                raise self._request.error(IntegrityError, "a reply is not as long as its range")
            self._held = memoryview(data)
            if len(data) == wanted:
                self._stream = None

    async def _fetch_large(self, state: HookState, size: int) -> bool:
        """For a caller that takes this much at once. False if the usual size may do better."""
        with suppress(RdmaUnavailableError):
            return await self._fetch(state, size, unless=_SIZE_OBSTACLES)
        return False

    async def _fetch(self, state: HookState, size: int, unless: Container[object] = ()) -> bool:
        """It does not fall back for the reasons in `unless`, but returns False."""
        call = self._call.derive()
        stop = min(self.position + size, self.stop)
        amend = partial(self._set_range, stop)
        request = RangeRequest(state, call, stop - self.position, amend)
        try:
            verdict = await request.negotiate()
            attempt = request.proposal.attempt
            if verdict.action is Action.DONE:
                await attempt.drain()
                span = self._locate(attempt.answer.status, attempt.answer.headers, stop)
                self.hold(request, span.stop - span.start)
                state.counters.moved(span.stop - span.start, by_rdma=True)
                return True
        finally:
            request.release()
        if verdict.action is Action.RESEND:
            await attempt.discard()
            if verdict.reason in unless:
                return False
            result = await call.over_http(
                lambda sent: set_headers(sent.headers, amend(lower_case(sent.headers)))
            )
        else:
            result = await call.present(attempt)
        try:
            self._take_stream(result, stop)
        except BaseException:
            await self.close()
            raise
        state.counters.moved(
            self._stream_stop - self.position, by_rdma=False, reason=verdict.reason
        )
        return True

    def _take_stream(self, result: Result, stop: int) -> None:
        response, parsed = result
        headers = lower_case(response.headers)
        if response.status_code in (404, 412, 416):
            raise changed(self._request, response.status_code, headers)
        if response.status_code >= 300:
            raise ClientError(parsed, "GetObject")
        self._stream = parsed["Body"]
        self._stream_stop = self._locate(response.status_code, headers, stop).stop

    def _set_range(self, stop: int, headers: Mapping[str, str]) -> dict[str, str]:
        kept = {n: v for n, v in headers.items() if not n.startswith(_FIRST_RANGE_ONLY)}
        return {**kept, **self._version.condition(), "range": f"bytes={self.position}-{stop - 1}"}

    def _locate(self, status: int, headers: Mapping[str, str], stop: int) -> ContentRange:
        span = self._version.locate(self._request, status, headers, self.position, stop)
        if span.start != self.position:
            raise self._request.error(IntegrityError, "the server has begun to ignore Range")
        return span


def _changed_error(error: PreconditionError) -> ClientError:
    """No streaming error: s3transfer retries those, writing the new object over part of the old."""
    reply = {
        "Error": {"Code": "PreconditionFailed", "Message": str(error)},
        "ResponseMetadata": {"HTTPStatusCode": 412},
    }
    return ClientError(reply, "GetObject")
