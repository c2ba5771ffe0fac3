"""The ASGI application: authenticate, route, answer."""

import secrets
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response
from starlette.types import Receive, Scope, Send

from s3rdma.server.behaviour import Behaviour
from s3rdma.server.call import Call, locate, read_headers, read_target
from s3rdma.server.rdma.mover import Mover
from s3rdma.server.rdma.offer import Offer
from s3rdma.server.refusal import Refusal
from s3rdma.server.routes import route
from s3rdma.server.store.objects import ObjectStore
from s3rdma_signing import Credentials, SignatureError, verify


@dataclass(frozen=True, slots=True)
class ReceivedRequest:
    """A request that was properly signed. `proposed` says that it carried an RDMA token."""

    operation: str
    bucket: str
    key: str
    proposed: bool
    query: Mapping[str, str] = field(repr=False)
    headers: Mapping[str, str] = field(repr=False)


@dataclass
class App:
    store: ObjectStore
    credentials: Credentials
    behaviour: Behaviour
    movers: Sequence[Mover]
    on_request: Callable[[ReceivedRequest], None] | None = None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        request = Request(scope, receive)
        try:
            response = await self._respond(request)
        except Refusal as refusal:
            response = refusal.response()
            if "expect" in request.headers:  # The client may never send the body it announced.
                response.headers["connection"] = "close"
        except ClientDisconnect:
            return
        response.headers["x-amz-request-id"] = secrets.token_hex(8)
        response.headers["server"] = "NooBaa/5" if self.behaviour is Behaviour.NOOBAA else "s3rdma"
        await response(scope, receive, send)

    async def _respond(self, request: Request) -> Response:
        path, parameters = read_target(request)
        headers = read_headers(request)
        try:
            lookup = {self.credentials.access_key: self.credentials}.get
            verify(request.method, path, parameters, headers, lookup=lookup, now=time.time())
        except SignatureError as error:
            raise Refusal(error.code, str(error)) from None
        bucket, key = locate(path, headers["host"])
        peer = request.client.host if request.client else ""
        offer = Offer(headers, peer, self.behaviour, self.movers)
        query = dict(parameters)
        call = Call(request, bucket, key, query, headers, self.store, self.behaviour, offer)
        operation, handler = route(call)
        if self.on_request is not None:
            self.on_request(ReceivedRequest(operation, bucket, key, offer.made, query, headers))
        return await handler(call)
