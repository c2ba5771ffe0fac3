"""A boto client's I/O for the negotiation procedures."""

from collections.abc import Awaitable, Callable, Hashable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any
from urllib.parse import quote, urlencode
from xml.etree.ElementTree import Element

from s3rdma.boto.call import (
    NETWORK_ERRORS,
    Attempt,
    Call,
    Result,
    leave_payload_unsigned,
    lower_case,
    set_headers,
)
from s3rdma.boto.state import HookState, Probes
from s3rdma.errors import S3RdmaError, TransportError
from s3rdma.memory.buffers import Buffer, PooledBuffer, close_window, open_window
from s3rdma.negotiation import procedures
from s3rdma.negotiation.interfaces import Probe
from s3rdma.negotiation.policy import Job
from s3rdma.negotiation.verdicts import Answer, Operation
from s3rdma.s3 import xml
from s3rdma.s3.headers import access_headers
from s3rdma.s3.request import Request
from s3rdma.s3.responses import Response, error_class

# All other headers are the user agent's or a gateway's, and go on every request.
_ABOUT_ONE_REQUEST = (
    "cache-control",
    "content-",
    "expect",
    "expires",
    "if-",
    "range",
    "transfer-encoding",
    "x-amz-",
)


class _FailedAttemptError(Exception):
    """The cause of an error from `BotoDriver.call`, by which it can be raised as boto's own."""

    def __init__(self, attempt: Attempt) -> None:
        self.attempt = attempt


class BotoDriver:
    """Sends the procedures' requests where a boto call goes, by its client.

    They join botocore below the hooks that see arguments, since one that rewrites keys must not
    do so twice.
    """

    def __init__(self, state: HookState, origin: Call) -> None:
        self.state = state
        self.policy, self.small_parts = state.policy, state.small_parts
        self.origin, self.runtime = origin, origin.runtime

    async def call(self, request: Request, root: str | None = None) -> Response:
        call = self._derive(request)
        # Where there is HTTP to turn to, the call does not wait for a probe's retries.
        retries = self.policy.required or request.operation != "CreateMultipartUpload"
        try:
            attempt = await call.attempt()
            while retries and attempt.answer.status // 100 != 2:
                if not await call.should_retry(attempt):
                    break
                attempt = await call.attempt()
            if attempt.error is not None:
                raise attempt.error
        except NETWORK_ERRORS as error:
            cause = _FailedAttemptError(Attempt(None, error=error))
            raise request.error(TransportError, str(error)) from cause
        answer, document = attempt.answer, Element("none")
        with suppress(ValueError):
            document = xml.parse(attempt.content)
        if answer.status // 100 != 2 or root not in (None, document.tag):
            kind = error_class(answer.status)
            refusal = request.error(kind, "refused", answer.status, answer.headers, answer.code)
            raise refusal from _FailedAttemptError(attempt)
        return Response(answer.status, dict(answer.headers), document)

    async def present_failure(self, error: S3RdmaError) -> Result:
        """The call would have failed alike, so a failure of `call` is given as its own."""
        if not isinstance(error.__cause__, _FailedAttemptError):
            raise error
        return await self.origin.present(replace(error.__cause__.attempt, result=None))

    def proposal(self, job: Job, request: Request, buffer: PooledBuffer) -> "BotoProposal":
        async def load() -> PooledBuffer:
            return buffer

        return _ProbeProposal(self.state, self._derive(request), job, load)

    async def probe_once(self, scope: Hashable, probe: Probe) -> Exception | None:
        probes = self.state.probes.setdefault(scope, Probes(self.runtime.semaphore(1)))
        ended = probes.count
        async with probes.lock():
            if probes.count == ended and not self.policy.support.is_proven(scope):
                probes.failure = await probe()
                probes.count += 1
            return probes.failure

    def _derive(self, request: Request) -> Call:
        origin = self.origin
        url = origin.request["url"].partition("?")[0]
        if request.key and request.key != origin.key:
            url = url.removesuffix(quote(origin.key)) + quote(request.key)
        if request.query:
            url += "?" + urlencode(request.query, quote_via=quote)
        signed = origin.signed_headers
        common = {n: v for n, v in signed.items() if not n.startswith(_ABOUT_ONE_REQUEST)}
        headers = {**access_headers(signed), **common, **request.headers}
        return origin.derive(
            request.operation, method=request.method, url=url, headers=headers, body=b""
        )


class BotoProposal:
    """`attempt` is the last request that carried a token, if any did.

    `load` gives the buffer, filled if it is for an upload. `headers_for` gives the headers to
    propose with, once hooks have had their say. Both may raise `RegistrationError`.
    """

    def __init__(
        self,
        state: HookState,
        call: Call,
        job: Job,
        load: Callable[[], Awaitable[Buffer]],
        headers_for: Callable[[Any], dict[str, str]] | None = None,
    ) -> None:
        self.job = job
        self.attempt = Attempt(None)
        self.in_doubt = False  # A request that got no answer may have taken effect all the same.
        self._policy, self._call = state.policy, call
        self._load = load
        self._headers_for = headers_for or (lambda request: lower_case(request.headers))

    @property
    def headers(self) -> Mapping[str, str]:
        return self._call.signed_headers

    @property
    def answer(self) -> Answer:
        return self.attempt.answer

    @property
    def error(self) -> Exception | None:
        return self.attempt.error

    async def send(self) -> None:
        call = self._call
        window = await open_window(await self._load(), self.job.size, call.runtime)
        assert window is not None
        attempt: Attempt | None = None
        try:
            self.attempt = attempt = await call.sign(partial(self._add_token, window.token))
            if self.job.operation is Operation.PUT:
                await call.runtime.finish(call.transmit(attempt), procedures.REPLY_GRACE_SECONDS)
            else:
                await call.transmit(attempt)
        finally:
            settled = attempt is None or attempt.answer.settled
            self.in_doubt |= not settled
            await close_window(window, call.runtime, settled=settled)

    async def back_off(self) -> bool:
        return await self._call.should_retry(self.attempt)

    async def fail_over(self, *, even_if_up: bool = False) -> bool:
        """A boto client has one endpoint."""
        return False

    def _add_token(self, token: str, request: Any) -> None:
        self._call.signed_headers = self._headers_for(request)
        headers = self._policy.proposal_headers(self.job, token, self.headers)
        headers.pop("content-length", None)  # botocore works out that it is 0.
        set_headers(request.headers, headers)
        request.data = b""
        leave_payload_unsigned(request)


class _ProbeProposal(BotoProposal):
    async def send(self) -> None:
        await super().send()
        if self.job.operation is Operation.GET and self.answer.status // 100 == 2:
            await self.attempt.drain()  # Nobody reads its body.
