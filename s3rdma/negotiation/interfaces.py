"""What the procedures need of the client, or of the boto hooks. All their I/O goes through here."""

from collections.abc import Callable, Hashable, Mapping
from typing import Protocol

from s3rdma._util.concurrency import Runtime, Semaphore, Work
from s3rdma.memory.buffers import PooledBuffer
from s3rdma.negotiation.policy import Job, Policy
from s3rdma.negotiation.verdicts import Answer
from s3rdma.s3.request import Request
from s3rdma.s3.responses import Sender

Probe = Callable[[], Work[Exception | None]]


class Proposal(Protocol):
    """One GET, PUT or part that can be sent with a token."""

    job: Job

    @property
    def answer(self) -> Answer:
        """To the latest `send`, even if that was interrupted."""

    @property
    def headers(self) -> Mapping[str, str]:
        """As they were sent, but for the token."""

    @property
    def error(self) -> Exception | None:
        """What went wrong with the latest `send`."""

    async def send(self) -> None:
        """Open a window, send its token, and close it whatever happens.

        Raises `RegistrationError` if there is no window to be had.
        """

    async def back_off(self) -> bool:
        """Wait until another `send` is due, which may be to another node. False if the retry rules
        allow none."""

    async def fail_over(self, *, even_if_up: bool = False) -> bool:
        """If its own node has failed, move to another. It tries each once between waits."""


class Driver(Sender, Protocol):
    policy: Policy
    runtime: Runtime
    small_parts: Semaphore  # One for the whole client.

    def proposal(self, job: Job, request: Request, buffer: PooledBuffer) -> Proposal: ...

    async def probe_once(self, scope: Hashable, probe: Probe) -> Exception | None:
        """One run of `probe` serves all who wait for the scope meanwhile."""
