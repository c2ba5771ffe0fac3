"""Sending requests: wait under the limit, route, sign, send, and try again."""

import asyncio
import logging
import re
import time
from collections.abc import Awaitable, Callable, Mapping, Sequence
from typing import TypeVar

import httpx

from s3rdma._util.concurrency import Limiter
from s3rdma._util.counters import Counters
from s3rdma.config.options import Options
from s3rdma.errors import ClosedError, InvalidArgumentError, S3RdmaError
from s3rdma.http.base import Reply, Timeouts
from s3rdma.s3 import responses, retry
from s3rdma.s3.credentials import CredentialCache
from s3rdma.s3.endpoint import Route
from s3rdma.s3.environment import REGION_NAME, Environment
from s3rdma.s3.headers import bare_etag, parse_http_date
from s3rdma.s3.request import Request
from s3rdma_signing import Credentials, Signer, encode_path, encode_query

T = TypeVar("T")
logger = logging.getLogger("s3rdma")

_NOTICEABLE_SKEW_SECONDS = 60
_MAX_SKEW_SECONDS = 100 * 365 * 86400  # A host with no clock battery starts in 1970.
_CEPH_REQUEST_ID = re.compile(r"tx[0-9a-f]{21}-[0-9a-f]{10}")


class Session:
    def __init__(self, options: Options, environment: Environment, totals: Counters) -> None:
        self.endpoint = environment.endpoint
        self.region = environment.region
        self.max_attempts = options.max_attempts or 5
        self._totals = totals
        self._backend = environment.backend
        find = environment.find_credentials
        self._credentials = CredentialCache(find) if find else None
        self._timeouts = Timeouts(options.connect_timeout, *[options.read_timeout] * 2)
        self._limiter = Limiter(options.max_concurrency)
        self._routes: dict[str | None, Route] = {}
        self._signers: dict[str, Signer] = {}
        self._clock_offset = 0.0
        self._unquotes_etags = False
        self._closed = False

    @property
    def is_idle(self) -> bool:
        return self._limiter.all_free

    async def aclose(self) -> None:
        """Calls that are still under way fail at their next request, but may clean up."""
        self._closed = True
        if self._credentials is not None:
            await self._credentials.aclose()
        await self._backend.aclose()

    async def call(self, request: Request, root: str | None = None) -> responses.Response:
        """Send a request whose reply is small: headers alone, or the XML document `root`."""
        return await self.exchange(
            request, lambda reply: responses.read_response(request, reply, root)
        )

    async def exchange(
        self, request: Request, consume: Callable[[Reply], Awaitable[T]], *, once: bool = False
    ) -> T:
        """Send until `consume` has taken a 2xx reply. What it raises is retried like any failure.

        With `once`, a request is sent again only if the server has refused it unread,
        for something that `_correct` puts right.
        """
        corrected: set[str] = set()
        while True:
            # Signed only once it may go, so that waiting ages no signature.
            await self._limiter.acquire(urgent=request.urgent)
            route = self.route(request.bucket)
            offset, unquoted = self._clock_offset, self._unquotes_etags
            try:
                if self._closed and not request.urgent:
                    raise request.error(ClosedError, "the client was closed in mid-call")
                reply = await self._send(request, route)
                try:
                    if reply.status >= 300:
                        secret = self._credentials.session_token if self._credentials else None
                        raise await responses.read_refusal(request, reply, secret)
                    return await consume(reply)
                finally:
                    await reply.aclose()
            except httpx.TransportError as failure:
                request.sent = not responses.was_never_sent(failure)
                if request.sent and request.method not in ("GET", "HEAD"):
                    request.in_doubt = True
                error = responses.translate(request, route.origin, failure)
            except httpx.InvalidURL as failure:  # A huge prefix, or a server's marker.
                raise request.error(InvalidArgumentError, f"cannot be sent: {failure}") from None
            except S3RdmaError as refusal:
                if refusal.status and retry.may_have_taken_effect(refusal):
                    request.in_doubt = request.method not in ("GET", "HEAD")
                error = refusal
            finally:
                self._limiter.release()
                if self._closed and self.is_idle:
                    await self._backend.aclose()

            correction = self._correct(error, route, offset)
            if not unquoted and _may_want_bare_etag(request, error):
                self._unquotes_etags, correction = True, "ETag"
            if correction is None and not once and retry.is_stale(error):
                correction = "stale connection"
            if correction is not None and correction not in corrected:
                corrected.add(correction)
                self._totals.count_retry()
            elif once:
                raise error
            else:
                await self.back_off(request, error)

    async def back_off(self, request: Request, error: S3RdmaError) -> None:
        """Wait until the next attempt is due, or raise `error` if there is to be none."""
        request.failures += 1
        if request.failures >= self.max_attempts or not retry.is_transient(error):
            raise error
        self._totals.count_retry()
        logger.debug("attempt %d failed, retrying: %s", request.failures, error)
        await asyncio.sleep(retry.delay_after(error, request.failures))

    async def presign(
        self,
        method: str,
        bucket: str,
        key: str,
        query: Sequence[tuple[str, str]],
        headers: Mapping[str, str],
        expires_in: int,
    ) -> str:
        route = self.route(bucket)
        path = f"{route.path}/{encode_path(key)}"
        if self._credentials is None:
            signed_query = encode_query(query)
        else:
            signed_query = self._signer(await self._credentials.get(), route).presign(
                method,
                path,
                query,
                {**headers, "host": route.authority},
                now=time.time() + self._clock_offset,
                expires_in=expires_in,
            )
        return f"{route.origin}{path}?{signed_query}".removesuffix("?")

    def route(self, bucket: str | None) -> Route:
        route = self._routes.get(bucket)
        if route is None:
            route = self._routes[bucket] = self.endpoint.route(bucket, self.region)
        return route

    async def _send(self, request: Request, route: Route) -> Reply:
        method, key = request.method, request.key
        path = (route.path or "/") if key is None else f"{route.path}/{encode_path(key)}"
        query = encode_query(request.query) if request.query else ""
        headers = {"host": route.authority, **request.headers}
        if self._unquotes_etags and method == "PUT" and "if-match" in headers:
            headers["if-match"] = bare_etag(headers["if-match"])
        if self._credentials is not None:
            credentials = self._credentials.peek() or await self._credentials.get()
            now = time.time() + self._clock_offset
            self._signer(credentials, route).sign(method, path, query, headers, now=now)
        headers.setdefault("user-agent", "s3rdma")
        headers.setdefault("accept-encoding", "identity")
        if method in ("PUT", "POST"):
            headers["content-length"] = str(len(request.body))
        self._totals.count_request()
        request.sent = True
        target = f"{path}?{query}" if query else path
        return await self._backend.send(
            route.origin, method, target, headers, request.body, self._timeouts
        )

    def _signer(self, credentials: Credentials, route: Route) -> Signer:
        signer = self._signers.get(route.region)
        if signer is None or signer.credentials is not credentials:
            signer = self._signers[route.region] = Signer(credentials, route.region)
        return signer

    def _correct(self, error: S3RdmaError, route: Route, clock_offset: float) -> str | None:
        """Learn from a refusal how to sign. Returns what was put right, if anything was."""
        region = error.headers.get("x-amz-bucket-region", route.region)
        if error.status in (301, 307, 400) and region != route.region:
            if REGION_NAME.fullmatch(region):
                # The host comes from our own endpoint, never from the reply's Location.
                self._routes[error.bucket] = self.endpoint.route(error.bucket, region)
                return "region"
        # A HEAD's refusal has no body, and so no code.
        elif error.code == "RequestTimeTooSkewed" or (error.status == 403 and not error.code):
            date = parse_http_date(error.headers.get("date"))
            offset = date.timestamp() - time.time() if date else clock_offset
            believable = abs(offset) < _MAX_SKEW_SECONDS
            if believable and abs(offset - clock_offset) > _NOTICEABLE_SKEW_SECONDS:
                self._clock_offset = offset
                return "clock"
        elif error.code in ("ExpiredToken", "TokenRefreshRequired") and self._credentials:
            self._credentials.distrust()
            return "credentials"
        return None


def _may_want_bare_etag(request: Request, error: S3RdmaError) -> bool:
    """Ceph 16 fails a PUT whose If-Match is in quotes, even when it matches."""
    return (
        error.status == 412
        and request.method == "PUT"
        and request.headers.get("if-match", "").count('"') == 2
        and _CEPH_REQUEST_ID.match(error.request_id or "") is not None
    )
