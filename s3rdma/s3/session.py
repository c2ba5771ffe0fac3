"""Sending requests: wait under the limit, choose a node, sign, send, and try again."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeVar

import httpx

from s3rdma._util.concurrency import Limiter
from s3rdma._util.counters import Counters
from s3rdma.config.options import Options
from s3rdma.errors import ClosedError, InvalidArgumentError, S3RdmaError
from s3rdma.http.base import Reply, Timeouts
from s3rdma.http.transport import DirectTransport
from s3rdma.s3 import refusals, responses, retry
from s3rdma.s3.credentials import CredentialCache
from s3rdma.s3.endpoint import Route
from s3rdma.s3.environment import REGION_NAME, Environment
from s3rdma.s3.headers import bare_etag
from s3rdma.s3.nodes import Node
from s3rdma.s3.request import Request
from s3rdma.s3.routing import Router, Routes
from s3rdma_signing import Credentials, Signer, encode_path, encode_query

T = TypeVar("T")
logger = logging.getLogger("s3rdma")

_NEVER_ACCELERATED = frozenset({"CreateBucket", "DeleteBucket"})


@dataclass(slots=True)
class _Failure:
    """An attempt that failed, and what it was made with."""

    error: S3RdmaError
    routes: Routes
    node: Node
    region: str
    credentials: Credentials | None
    clock_offset: float
    unquoted_etag: bool


class Session:
    def __init__(self, options: Options, environment: Environment, totals: Counters) -> None:
        self.endpoint = environment.endpoint
        self.region = environment.region
        self.on_outage: Callable[[Node], None] = lambda node: None
        self._totals = totals
        self._backend = environment.backend
        self._router = Router(
            environment.endpoints,
            environment.region,
            options.connect_timeout,
            resolves=isinstance(self._backend, DirectTransport),
        )
        totals.node_stats = self._router.stats
        self._retries = retry.RetryPolicy(environment.max_attempts, options.retry_timeout)
        find = environment.find_credentials
        self._credentials = CredentialCache(find) if find else None
        self._timeouts = Timeouts(options.connect_timeout, *[options.read_timeout] * 2)
        self._limiter = Limiter(options.max_concurrency)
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

    async def pick_node(self, bucket: str | None, avoid: Sequence[Node] = ()) -> Node:
        """A node for `Request.node`. Among several, it is one that takes connections, if any do.

        It is one to `avoid` only if no other is left.
        """
        routes = self._router.peek(bucket) or await self._router.find(bucket)
        if routes.only:
            return routes.only[0]
        tried = list(avoid)
        while True:
            node, route = routes.choose(tried, ahead=True)
            is_known_up = node.is_up and node.last_success
            if is_known_up or node in tried or not isinstance(self._backend, DirectTransport):
                return node
            try:
                await self._backend.open_connection(route.origin, self._timeouts_for(routes, tried))
            except httpx.TransportError as failure:
                node.failed(responses.translate(Request("Connect", "GET"), route.origin, failure))
                self.on_outage(node)
                tried.append(node)
            else:
                return node

    def forget_region(self, bucket: str) -> None:
        """A bucket that is made anew need not be where its namesake was."""
        self._router.move(bucket, self.region)

    def credit(self, node: Node, nbytes: int) -> None:
        """Count bytes that went out of band toward the node's share."""
        node.rdma_bytes += nbytes

    async def call(self, request: Request, root: str | None = None) -> responses.Response:
        """Send a request whose reply is small: headers alone, or the XML document `root`."""
        return await self.exchange(
            request, lambda reply: responses.read_response(request, reply, root)
        )

    async def exchange(
        self, request: Request, consume: Callable[[Reply], Awaitable[T]], *, once: bool = False
    ) -> T:
        """Send until `consume` has taken a 2xx reply. What it raises is retried like any failure.

        With `once`, a request is sent again only if it has reached no server, or one has refused
        it unread for something that `_correct` puts right.
        """
        corrected: set[str] = set()
        tried: list[Node] = []  # Since the last wait.
        while True:
            outcome = await self._attempt(request, consume, tried)
            if not isinstance(outcome, _Failure):
                return outcome
            correction = await self._correct(request, outcome, corrected)
            if correction is None and not once and retry.is_stale(outcome.error):
                correction = "stale connection"
            if correction is not None and correction not in corrected:
                corrected.add(correction)
                self._totals.count_retry()
            elif not self._fail_over(request, outcome, tried, once):
                if once:
                    raise outcome.error
                tried.clear()
                await self.back_off(request, outcome.error)

    async def back_off(self, request: Request, error: S3RdmaError) -> None:
        """Wait until the next attempt is due, or raise `error` if there is to be none."""
        self._retries.count_failure(request)
        if request.node is not None and retry.is_outage(error):
            routes = self._router.peek(request.bucket)
            if routes is not None and routes.has_another_up(request.node):
                raise error  # Its sender does better to pick another node.
        delay = self._retries.delay(request, error, patient=not self._closed)
        if delay is None:
            raise error
        self._totals.count_retry()
        logger.debug("attempt %d failed, retrying: %s", request.failures, error)
        await asyncio.sleep(delay)

    def count_attempt(self, request: Request, error: S3RdmaError) -> None:
        """Before going to another node at once. Raises `error` if `max_attempts` forbids that."""
        self._retries.count_failure(request)
        if self._retries.is_used_up(request):
            raise error

    async def presign(
        self,
        method: str,
        bucket: str,
        key: str,
        query: Sequence[tuple[str, str]],
        headers: Mapping[str, str],
        expires_in: int,
    ) -> str:
        route = self._router.route_for_others(bucket)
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

    async def _attempt(
        self, request: Request, consume: Callable[[Reply], Awaitable[T]], tried: list[Node]
    ) -> T | _Failure:
        # Routed and signed only once it may go, so that waiting ages neither choice nor signature.
        await self._limiter.acquire(urgent=request.urgent)
        node = None
        try:
            if self._closed and not request.urgent:
                raise request.error(ClosedError, "the client was closed in mid-call")
            routes = self._router.peek(request.bucket) or await self._router.find(request.bucket)
            cache = self._credentials
            credentials = None if cache is None else cache.peek() or await cache.get()
            if routes.only and request.key is not None and request.node is None:
                (node, route), timeouts = routes.only, self._timeouts
            else:
                node, route = self._choose(request, routes, tried)
                timeouts = self._timeouts_for(routes, tried)
            node.in_flight += 1
            node.requests += 1
            offset, unquoted = self._clock_offset, self._unquotes_etags
            try:
                reply = await self._send(request, route, credentials, timeouts)
                try:
                    if reply.status < 500:
                        self._retries.note_answer()
                    if reply.status >= 300:
                        secret = credentials.session_token if credentials else None
                        raise await responses.read_refusal(request, reply, secret)
                    result = await consume(reply)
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
            else:
                node.succeeded()
                node.http_bytes += _object_bytes(request, reply)
                return result
            return _Failure(error, routes, node, route.region, credentials, offset, unquoted)
        finally:
            if node is not None:
                node.in_flight -= 1
            self._limiter.release()
            if self._closed and self.is_idle:
                await self._backend.aclose()

    def _choose(self, request: Request, routes: Routes, tried: list[Node]) -> tuple[Node, Route]:
        node = request.node
        if node is None and request.first_choice is not None and not tried:
            node = request.first_choice
        if node is None:
            node, route = routes.choose(tried)
        else:
            route = routes.by_node.get(node) or self._router.route_on(node, request.bucket)
        if request.operation in _NEVER_ACCELERATED:
            route = self._router.route_on(node, request.bucket, accelerated=False)
        return node, route

    def _timeouts_for(self, routes: Routes, tried: list[Node]) -> Timeouts:
        """A node that swallows packets must not hold up a request that others could serve."""
        connect = self._timeouts.connect
        if connect is None or len(tried) + 1 >= len(routes.by_node):
            return self._timeouts
        return self._timeouts._replace(connect=connect / 3)

    def _send(
        self, request: Request, route: Route, credentials: Credentials | None, timeouts: Timeouts
    ) -> Awaitable[Reply]:
        method, key = request.method, request.key
        path = (route.path or "/") if key is None else f"{route.path}/{encode_path(key)}"
        query = encode_query(request.query) if request.query else ""
        headers = {"host": route.authority, **request.headers}
        if self._unquotes_etags and method == "PUT" and "if-match" in headers:
            headers["if-match"] = bare_etag(headers["if-match"])
        if credentials is not None:
            now = time.time() + self._clock_offset
            self._signer(credentials, route).sign(method, path, query, headers, now=now)
        headers.setdefault("user-agent", "s3rdma")
        headers.setdefault("accept-encoding", "identity")
        if method in ("PUT", "POST"):
            headers["content-length"] = str(len(request.body))
        self._totals.count_request()
        request.sent = True
        target = f"{path}?{query}" if query else path
        return self._backend.send(route.origin, method, target, headers, request.body, timeouts)

    def _signer(self, credentials: Credentials, route: Route) -> Signer:
        signer = self._signers.get(route.region)
        if signer is None or signer.credentials is not credentials:
            signer = self._signers[route.region] = Signer(credentials, route.region)
        return signer

    def _fail_over(
        self, request: Request, failure: _Failure, tried: list[Node], once: bool
    ) -> bool:
        """Judge the node. Whether the request goes to another at once.

        `in_doubt` stays as it is, so that the next node's refusal is read in its light.
        """
        error, node = failure.error, failure.node
        if retry.blames_node(error):
            node.failed(error)
            if retry.is_unreachable(error):
                self.on_outage(node)
        else:
            node.succeeded()
            if not refusals.may_lag(request, error):
                return False
        tried.append(node)
        others = [other for other in failure.routes.by_node if other not in tried]
        if not others and not request.sent:
            self._router.look_up_again(failure.routes)
        if node.is_up:  # Its answer stands, unless a node that is up has a better one.
            others = [other for other in others if other.is_up]
        if not others or request.node is not None or (once and request.sent):
            return False
        if request.sent:  # A connection that was never made is no attempt.
            self.count_attempt(request, error)
        self._totals.count_retry()
        logger.debug("trying another node than %s: %s", node, error)
        return True

    async def _correct(self, request: Request, failure: _Failure, done: set[str]) -> str | None:
        """Learn from a refusal how to sign. Returns what was put right, if anything was."""
        error = failure.error
        if error.status in (301, 302, 307, 400):
            region = error.headers.get("x-amz-bucket-region")
            if not region and "region" not in done and refusals.may_be_elsewhere(request, error):
                region = await self._ask_region(request)
            if region and region != failure.region and REGION_NAME.fullmatch(region):
                self._router.move(request.bucket, region)
                return "region"
        if (offset := refusals.clock_offset(error, failure.clock_offset)) is not None:
            self._clock_offset = offset
            return "clock"
        cache = self._credentials
        if cache and "credentials" not in done and refusals.may_blame_credentials(error):
            fresh = await cache.renew(failure.credentials)
            if fresh != failure.credentials or refusals.has_expired(error):
                return "credentials"
        if not failure.unquoted_etag and refusals.may_want_bare_etag(request, error):
            self._unquotes_etags = True
            return "ETag"
        return None

    async def _ask_region(self, request: Request) -> str | None:
        """HeadBucket names the bucket's region, even as it refuses."""
        asking = Request("HeadBucket", "HEAD", request.bucket, urgent=True, node=request.node)
        outcome = await self._attempt(
            asking, lambda reply: responses.read_response(asking, reply), []
        )
        answer = outcome.error if isinstance(outcome, _Failure) else outcome
        return answer.headers.get("x-amz-bucket-region")


def _object_bytes(request: Request, reply: Reply) -> int:
    if request.operation == "GetObject":
        length = reply.headers.get("content-length", "")
        return int(length) if length.isdecimal() and len(length) < 20 else 0
    return len(request.body) if request.operation in ("PutObject", "UploadPart") else 0
