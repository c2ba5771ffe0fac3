"""Sending the bytes of one object or one part, by RDMA or else over HTTP."""

from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, replace

from s3rdma._util import checksums
from s3rdma.errors import IntegrityError, RdmaUnavailableError, ResponseError
from s3rdma.memory.buffers import Buffer, HostBuffer
from s3rdma.models import Fallback
from s3rdma.negotiation import procedures
from s3rdma.negotiation.policy import other_checksum
from s3rdma.negotiation.uploads import with_checksum_if_taken
from s3rdma.negotiation.verdicts import Action
from s3rdma.rdma.provider import Access, RegistrationError
from s3rdma.s3.headers import WRITE_OFFSET, access_headers
from s3rdma.s3.operations import objects
from s3rdma.s3.request import Request
from s3rdma.transfer.context import TransferContext


@dataclass(slots=True)
class Written:
    """`headers` are the reply's. `verified` says that they echo the checksum."""

    headers: Mapping[str, str]
    checksum: str | None
    verified: bool
    by_rdma: bool = False
    reason: Fallback | None = None
    proposed: bool = False


class WriteRequest:
    """A PutObject or an UploadPart, for `size` bytes of `buffer`.

    Memory that the CPU cannot touch is proposed as it is, and staged for a checksum or for HTTP.
    """

    def __init__(
        self,
        context: TransferContext,
        request: Request,
        buffer: Buffer,
        size: int,
        algorithm: str | None,
    ) -> None:
        self._context = context
        self._request = request
        self._buffer = buffer
        self._size = size
        self._algorithm = context.policy.support.usable_checksum(algorithm)
        self._checksum: str | None = None

    async def send(
        self, *, eligible: bool, creation_headers: Mapping[str, str], is_trial: bool = False
    ) -> Written:
        """A trial of its size raises `RdmaUnavailableError` if the server's cap is lower."""
        proposes = eligible and self._size and not self._context.policy.is_idle
        if not proposes and not isinstance(self._buffer, HostBuffer):
            async with on_host(self._context, self._buffer, self._size) as self._buffer:
                return await self.send(eligible=eligible, creation_headers=creation_headers)
        if self._algorithm is not None:
            self._checksum = await self._add_digest(self._algorithm)
        elif any(name.startswith("x-amz-object-lock-") for name in creation_headers):
            await self._add_digest("md5", "content-md5")  # S3 locks nothing that has no digest.
        if proposes:
            return await self._negotiate(creation_headers, is_trial)
        return await self._over_http(Fallback.NO_PROVIDER if eligible and self._size else None)

    async def _add_digest(self, algorithm: str, header: str | None = None) -> str:
        value = await checksum_of(self._context, self._buffer, self._size, algorithm)
        header = header or checksums.HEADERS[algorithm]
        self._request.headers = {**self._request.headers, header: value}
        return value

    def _obstacle(self) -> RegistrationError | None:
        if WRITE_OFFSET in self._request.headers:
            return RegistrationError(Fallback.HTTP_ONLY, "an append cannot be repaired")
        if "content-md5" in self._request.headers:
            return RegistrationError(Fallback.HTTP_ONLY, "object lock needs a checksum; set one")
        return None

    def _written(self, reply: Mapping[str, str]) -> Written:
        echo = reply.get(checksums.HEADERS[self._algorithm]) if self._algorithm else None
        return Written(reply, self._checksum, echo is not None and echo == self._checksum)

    async def _negotiate(self, creation_headers: Mapping[str, str], is_trial: bool) -> Written:
        driver, request = self._context.driver, self._request
        proposal = await driver.prepare(request, self._buffer, self._size)
        if obstacle := self._obstacle():
            proposal.job = replace(proposal.job, obstacle=obstacle)
        written: Written | None = None

        async def rewrite(headers: Mapping[str, str]) -> None:
            nonlocal written
            request.headers, request.urgent = headers, True
            request.first_choice = proposal.node  # The others may not have seen what it stored.
            written = await self._over_http(None)

        async with driver.admit(self._buffer):
            verdict = await procedures.write(driver, proposal, rewrite, creation_headers)
        proposal.raise_if_failed(verdict)
        if verdict.action is Action.DONE:
            return replace(self._written(proposal.answer.headers), by_rdma=True, proposed=True)
        if is_trial and verdict.reason is Fallback.TOO_LARGE:
            raise request.error(RdmaUnavailableError, verdict.reason.explanation)
        written = written or await self._over_http(None)
        written.reason = verdict.reason
        written.proposed = bool(proposal.answer.status or proposal.error)
        return written

    async def _over_http(self, reason: Fallback | None) -> Written:
        request, support = self._request, self._context.policy.support

        async def send(algorithm: str | None) -> Written:
            if algorithm is None and self._algorithm is not None:
                header, self._checksum = checksums.HEADERS[self._algorithm], None
                request.headers = {n: v for n, v in request.headers.items() if n != header}
            reply = await self._send_body()
            support.observe(reply)
            # The reply to an append has the checksum of the whole object.
            is_comparable = self._checksum is not None and WRITE_OFFSET not in request.headers
            if is_comparable and (name := other_checksum(request.headers, reply)):
                message = f"the server holds {algorithm} {reply[name]:.64}, not {self._checksum}"
                raise request.error(IntegrityError, f"{message}; write it again", 200, reply)
            written = self._written(reply)
            written.reason = reason
            return written

        return await with_checksum_if_taken(support, self._algorithm, send)

    async def _send_body(self) -> Mapping[str, str]:
        try:
            if isinstance(self._buffer, HostBuffer):
                return await self._send_from(self._buffer)
            async with on_host(self._context, self._buffer, self._size) as staged:
                return await self._send_from(staged)
        except ResponseError as error:
            # A bucket that locks by default tells only now that it needs a digest.
            wants_digest = error.status == 400 and "content-md5" in error.message.lower()
            if not wants_digest or "content-md5" in self._request.headers:
                raise
        await self._add_digest("md5", "content-md5")
        return await self._send_body()

    async def _send_from(self, buffer: HostBuffer) -> Mapping[str, str]:
        with buffer.view(self._size) as self._request.body:
            return (await self._context.session.call(self._request)).headers


@asynccontextmanager
async def on_host(context: TransferContext, buffer: Buffer, size: int) -> AsyncIterator[HostBuffer]:
    """A pooled copy of the first bytes."""
    with await context.memory.take(size, Access.READ) as staged:
        await buffer.copy_to(staged.view(size))
        yield staged


async def checksum_of(context: TransferContext, buffer: Buffer, size: int, algorithm: str) -> str:
    if not isinstance(buffer, HostBuffer):
        async with on_host(context, buffer, size) as staged:
            return await checksum_of(context, staged, size, algorithm)
    with buffer.view(size) as view:
        return await checksums.compute(algorithm, view)


async def check_not_a_folder(
    context: TransferContext, bucket: str, key: str, headers: Mapping[str, str]
) -> None:
    """SeaweedFS takes some keys for a folder's: it answers 200, and then serves 0 bytes."""
    if key.endswith(("/", "\\")):
        with suppress(ResponseError):
            if not (await objects.head(context.session, bucket, key, access_headers(headers))).size:
                raise IntegrityError(
                    "the server took the key for a folder's and kept no data; use another key",
                    operation="PutObject",
                    bucket=bucket,
                    key=key,
                )
