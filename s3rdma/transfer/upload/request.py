"""Sending the bytes of one object or one part, by RDMA or else over HTTP."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass

from s3rdma._util import checksums
from s3rdma.errors import IntegrityError, ResponseError
from s3rdma.memory.buffers import HostBuffer
from s3rdma.models import Fallback
from s3rdma.negotiation import procedures
from s3rdma.negotiation.policy import other_checksum
from s3rdma.negotiation.uploads import with_checksum_if_taken
from s3rdma.negotiation.verdicts import Action
from s3rdma.s3.headers import access_headers
from s3rdma.s3.operations import objects
from s3rdma.s3.request import Request
from s3rdma.transfer.context import TransferContext


@dataclass(slots=True)
class Written:
    """`headers` are the reply's."""

    headers: Mapping[str, str]
    checksum: str | None
    by_rdma: bool = False
    reason: Fallback | None = None
    proposed: bool = False


class WriteRequest:
    """A PutObject or an UploadPart, for `size` bytes of `buffer`."""

    def __init__(
        self,
        context: TransferContext,
        request: Request,
        buffer: HostBuffer,
        size: int,
        algorithm: str | None,
    ) -> None:
        self._context = context
        self._request = request
        self._buffer = buffer
        self._size = size
        self._algorithm = context.policy.support.usable_checksum(algorithm)
        self._checksum: str | None = None

    async def send(self, *, eligible: bool, creation_headers: Mapping[str, str]) -> Written:
        request = self._request
        if self._algorithm is not None:
            with self._buffer.view(self._size) as view:
                self._checksum = await checksums.compute(self._algorithm, view)
            header = checksums.HEADERS[self._algorithm]
            request.headers = {**request.headers, header: self._checksum}
        if not eligible or not self._size:
            return await self._over_http(None)
        if self._context.policy.is_idle:
            return await self._over_http(Fallback.NO_PROVIDER)
        return await self._negotiate(creation_headers)

    async def _negotiate(self, creation_headers: Mapping[str, str]) -> Written:
        driver, request = self._context.driver, self._request
        proposal = await driver.prepare(request, self._buffer, self._size)
        written: Written | None = None

        async def rewrite(headers: Mapping[str, str]) -> None:
            nonlocal written
            request.headers, request.urgent = headers, True
            written = await self._over_http(None)

        async with driver.admit(self._buffer):
            verdict = await procedures.write(driver, proposal, rewrite, creation_headers)
        proposal.raise_if_failed(verdict)
        if verdict.action is Action.DONE:
            return Written(proposal.answer.headers, self._checksum, by_rdma=True, proposed=True)
        written = written or await self._over_http(None)
        written.reason = verdict.reason
        written.proposed = bool(proposal.answer.status or proposal.error)
        return written

    async def _over_http(self, reason: Fallback | None) -> Written:
        request = self._request

        async def send(algorithm: str | None) -> Written:
            if algorithm is None and self._algorithm is not None:
                header, self._checksum = checksums.HEADERS[self._algorithm], None
                request.headers = {n: v for n, v in request.headers.items() if n != header}
            with self._buffer.view(self._size) as request.body:
                reply = (await self._context.session.call(request)).headers
            if self._checksum is not None and (name := other_checksum(request.headers, reply)):
                message = f"the server holds {algorithm} {reply[name]:.64}, not {self._checksum}"
                raise request.error(IntegrityError, f"{message}; write it again", 200, reply)
            return Written(reply, self._checksum, reason=reason)

        return await with_checksum_if_taken(self._context.policy.support, self._algorithm, send)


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
