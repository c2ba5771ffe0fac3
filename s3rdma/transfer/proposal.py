"""One request with a token: open a window, send, and close the window whatever happens."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import ExitStack, suppress

import httpx

from s3rdma.errors import S3RdmaError, TransportError
from s3rdma.http.wire import Reply
from s3rdma.rdma.memory import Window
from s3rdma.rdma.negotiation import Job
from s3rdma.rdma.provider import Access, RegistrationError
from s3rdma.rdma.verdicts import Action, Answer, Operation, Verdict
from s3rdma.s3.replies import MAX_ERROR_BYTES, read_body
from s3rdma.s3.request import Request
from s3rdma.transfer.engine import Engine
from s3rdma.transfer.spaces import Slot, Space

# Sees a GET's 2xx reply, takes its body if that is the data, and says how much the window holds.
OnReply = Callable[[Reply, Verdict], Awaitable[int]]

_COPY_STEP_BYTES = 8 << 20


class Proposal:
    """After `send`, `answer` is what came back, and `error` is whatever went wrong."""

    def __init__(
        self,
        engine: Engine,
        job: Job,
        request: Request,
        space: Space,
        on_reply: OnReply | None = None,
    ) -> None:
        self.engine = engine
        self.job = job
        self.request = request
        self.space = space
        self.answer = Answer(0)
        self.error: S3RdmaError | None = None
        self._on_reply = on_reply
        self._written = 0
        self._attempts: list[Request] = []

    @property
    def sent(self) -> bool:
        """Whether a token may have reached the server."""
        return any(attempt.sent for attempt in self._attempts)

    async def send(self) -> Answer | RegistrationError:
        size = self.job.size
        reading = self.job.operation is Operation.GET
        self.answer, self.error, self._written = Answer(0), None, 0
        with ExitStack() as stack:
            stand_in = None
            try:
                window = self._open(self.space)
                if window is None:
                    access = Access.WRITE if reading else Access.READ
                    stand_in = stack.enter_context(await Slot.take(self.engine, size, access))
                    if not reading:
                        await _copy(self.space, stand_in, size)
                    window = self._open(stand_in)
            except RegistrationError as error:
                return error
            assert window is not None
            await self._exchange(window)
            if stand_in is not None and self._written:
                await _copy(stand_in, self.space, self._written)
        return self.answer

    def _open(self, space: Space) -> Window | None:
        try:
            return space.window(self.job.size)
        except RegistrationError:
            if not self.engine.pool.drop_idle():
                raise
        return space.window(self.job.size)

    async def _exchange(self, window: Window) -> None:
        proposal = self.request.without_body()
        self._attempts.append(proposal)
        try:
            proposal.headers = self.engine.negotiator.proposal_headers(
                self.job, window.token, self.request.headers
            )
            await self.engine.session.exchange(proposal, self._take, once=True)
        except S3RdmaError as error:
            self.error = error
            if not self.answer.status:
                if not error.status and not isinstance(error, TransportError):
                    raise  # No credentials, say: it would fail over HTTP alike.
                self.answer = Answer(error.status or 0, error.headers, error.code)
        finally:
            window.close(settled=not proposal.sent or self.answer.settled)
            self.request.in_doubt = proposal.in_doubt

    async def _take(self, reply: Reply) -> None:
        self.answer = Answer(reply.status, reply.headers)
        verdict = self.engine.negotiator.judge(self.job, self.answer)
        if self._on_reply is not None:
            self._written = await self._on_reply(reply, verdict)
        if verdict.action is not Action.USE_BODY:
            with suppress(httpx.TransportError):  # Read only so as to keep the connection.
                await read_body(reply, MAX_ERROR_BYTES)


async def _copy(source: Space, target: Space, nbytes: int) -> None:
    with source.view(nbytes) as data, target.view(nbytes) as room:
        for start in range(0, nbytes, _COPY_STEP_BYTES):
            if start:
                await asyncio.sleep(0)  # A part of gigabytes must not hold the loop.
            room[start : start + _COPY_STEP_BYTES] = data[start : start + _COPY_STEP_BYTES]
