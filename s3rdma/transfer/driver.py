"""The client's I/O for the negotiation procedures."""

import asyncio
from collections import defaultdict
from collections.abc import Awaitable, Callable, Hashable, Mapping
from contextlib import AbstractAsyncContextManager, nullcontext, suppress
from dataclasses import replace

import httpx

from s3rdma._util.concurrency import (
    Limiter,
    Runtime,
    SingleFlight,
    Work,
    wait_shielded,
)
from s3rdma.config.options import Options
from s3rdma.errors import S3RdmaError, TransportError
from s3rdma.http.base import Reply
from s3rdma.memory.block import Window
from s3rdma.memory.buffers import Buffer, PooledBuffer, close_window, open_window
from s3rdma.memory.manager import MemoryManager
from s3rdma.negotiation import procedures, proof
from s3rdma.negotiation.interfaces import Probe
from s3rdma.negotiation.policy import Job, Policy
from s3rdma.negotiation.verdicts import UNSENT, Action, Answer, Operation, Verdict
from s3rdma.rdma.provider import Access
from s3rdma.s3.nodes import Node
from s3rdma.s3.request import Request
from s3rdma.s3.responses import MAX_ERROR_BYTES, Response, read_body
from s3rdma.s3.session import Session

# Sees a GET's 2xx reply, takes its body if that is the data, and says how much the window holds.
OnReply = Callable[[Reply, Verdict], Awaitable[int]]


class ClientDriver:
    runtime = Runtime()

    def __init__(
        self, session: Session, policy: Policy, memory: MemoryManager, options: Options
    ) -> None:
        self.session = session
        self.policy = policy
        session.on_outage = policy.support.drop_proofs_on  # It may come back without RDMA.
        self.memory = memory
        self.windows = Limiter(options.max_concurrency)
        self.small_parts = self.runtime.semaphore(procedures.NOOBAA_SMALL_PARTS)
        self._checksum = options.checksum
        self._probes: defaultdict[Hashable, SingleFlight[Exception | None]] = defaultdict(
            SingleFlight
        )

    async def aclose(self) -> None:
        for probe in list(self._probes.values()):
            await probe.cancel()

    async def wait_for_probes(self) -> None:
        """A probe outlives the writes that wait for it, and has an upload to abort."""
        for probe in list(self._probes.values()):
            await probe.wait()

    def admit(self, buffer: Buffer) -> AbstractAsyncContextManager[None]:
        """Bounds the proposals under way. A pooled buffer is within the memory budget already."""
        return nullcontext() if isinstance(buffer, PooledBuffer) else self.windows

    async def call(self, request: Request, root: str | None = None) -> Response:
        request.urgent = True  # Others wait for these, and so may a cancellation.
        return await self.session.call(request, root)

    async def prepare(
        self,
        request: Request,
        buffer: Buffer,
        size: int,
        on_reply: OnReply | None = None,
        *,
        may_be_shorter: bool = False,
    ) -> "ClientProposal":
        operation, bucket = Operation(request.operation), request.bucket or ""
        node = await self.session.pick_node(bucket)
        job = Job(
            operation, bucket, request.key or "", size, node=node, may_be_shorter=may_be_shorter
        )
        return ClientProposal(self, job, request, buffer, on_reply)

    async def prove(self, bucket: str, key: str, headers: Mapping[str, str]) -> bool:
        """Probe now if a write would, so that what the server shows can shape that write.

        Returns whether the node that was asked does RDMA.
        """
        if self.policy.provider is None or key.endswith("/"):
            return False
        job = Job(Operation.PART, bucket, key, 0, node=await self.session.pick_node(bucket))
        await proof.seek(self, job, headers, self._checksum)
        return self.policy.support.is_proven(job.scope)

    def proposal(self, job: Job, request: Request, buffer: Buffer) -> "ClientProposal":
        request.urgent = True
        return ClientProposal(self, job, request, buffer)

    async def probe_once(self, scope: Hashable, probe: Probe) -> Exception | None:
        return await self._probes[scope].join(probe)


class ClientProposal:
    def __init__(
        self,
        driver: ClientDriver,
        job: Job,
        request: Request,
        buffer: Buffer,
        on_reply: OnReply | None = None,
    ) -> None:
        self.job = job
        self.headers: Mapping[str, str] = request.headers
        self.answer = Answer(0)
        self.error: S3RdmaError | None = None
        self._driver = driver
        self._request = request
        self._buffer = buffer
        self._on_reply = on_reply
        self._written = 0
        self._tried: list[Node] = []  # Since the last wait.

    @property
    def node(self) -> Node:
        assert isinstance(self.job.node, Node)
        return self.job.node

    async def send(self) -> None:
        size, runtime = self.job.size, self._driver.runtime
        self.answer, self.error, self._written = Answer(0), None, 0
        if window := await open_window(self._buffer, size, runtime):
            await self._send_token(window)
            return
        reading = self.job.operation is Operation.GET
        access = Access.WRITE if reading else Access.READ
        with await self._driver.memory.take(size, access) as staging:
            if not reading:
                await self._buffer.copy_to(staging.view(size))
            window = await open_window(staging, size, runtime)
            assert window is not None
            await self._send_token(window)
            if self._written:
                await self._buffer.copy_from(staging.view(self._written))

    async def back_off(self) -> bool:
        assert self.error is not None
        session = self._driver.session
        with suppress(S3RdmaError):
            if not await self.fail_over():
                await session.back_off(self._request, self.error)
                self._tried.clear()
                self.job = replace(self.job, node=await session.pick_node(self.job.bucket))
            elif self.answer.code != UNSENT:
                session.count_attempt(self._request, self.error)
            return True
        return False

    async def fail_over(self, *, even_if_up: bool = False) -> bool:
        if self.node.is_up and not even_if_up:
            return False
        self._tried.append(self.node)
        node = await self._driver.session.pick_node(self.job.bucket, self._tried)
        if node in self._tried:
            return False
        self.job = replace(self.job, node=node)
        return True

    def raise_if_failed(self, verdict: Verdict) -> None:
        if verdict.action is Action.RAISE:
            assert self.error is not None
            raise self.error

    async def _send_token(self, window: Window) -> None:
        request = self._request.without_body()
        request.node = self.node  # The proof is this node's.
        try:
            policy = self._driver.policy
            request.headers = policy.proposal_headers(self.job, window.token, self.headers)
            sending = self._driver.session.exchange(request, self._take, once=True)
            is_put = self.job.operation is Operation.PUT
            await (_wait_for_reply(sending, request) if is_put else sending)
        except S3RdmaError as error:
            self.error = error
            if not self.answer.status:
                if not error.status and not isinstance(error, TransportError):
                    raise  # No credentials, say: it would fail over HTTP alike.
                self.answer = Answer.of(error) if request.sent else Answer(0, code=UNSENT)
        finally:
            self._request.in_doubt = request.in_doubt
            settled = not request.sent or self.answer.settled
            await close_window(window, self._driver.runtime, settled=settled)

    async def _take(self, reply: Reply) -> None:
        self.answer = Answer(reply.status, reply.headers)
        verdict = self._driver.policy.judge(self.job, self.answer)
        if self._on_reply is not None:
            self._written = await self._on_reply(reply, verdict)
        if verdict.action is Action.DONE:
            self._driver.session.credit(self.node, self._written or self.job.size)
        if verdict.action is not Action.USE_BODY:
            with suppress(httpx.TransportError):  # Read only so as to keep the connection.
                await read_body(reply, MAX_ERROR_BYTES)


async def _wait_for_reply(sending: Work[None], request: Request) -> None:
    """Once a token is out, a cancellation waits a little: the answer may call for a repair, and
    revoking the window under a server that is reading it could leave a short object."""
    task = asyncio.create_task(sending)
    try:
        await asyncio.wait([task])
    except asyncio.CancelledError:
        timer = task.get_loop().call_later(procedures.REPLY_GRACE_SECONDS, task.cancel)
        if not request.sent:
            task.cancel()
        try:
            await wait_shielded([task])
        finally:
            timer.cancel()
        raise
    task.result()
