"""The ASGI application: authenticate, route, answer."""

import logging
import secrets
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response
from starlette.types import Receive, Scope, Send

from s3rdma.server.behaviour import Behaviour
from s3rdma.server.call import Call, as_signed, locate, read_headers, read_target
from s3rdma.server.conditions import check_write
from s3rdma.server.errors import S3Error
from s3rdma.server.rdma.initiator import Initiator
from s3rdma.server.rdma.offer import Offer
from s3rdma.server.routes import route
from s3rdma.server.store.kv import Conflict
from s3rdma.server.store.objects import ObjectStore
from s3rdma.server.web import MAX_HEAD_BYTES, head_too_large
from s3rdma_signing import Credentials, SignatureError, verify

logger = logging.getLogger("s3rdma.server")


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
    initiators: Sequence[Initiator]
    on_request: Callable[[ReceivedRequest], None] | None = None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        request = Request(scope, receive)
        try:
            response = await self._respond(request)
        except S3Error as refusal:
            response = refusal.response()
        except Conflict:
            response = S3Error("SlowDown", "another server changed it first; try again").response()
        except ClientDisconnect:
            return
        except Exception:
            logger.exception("a request failed")
            response = S3Error("InternalError", "the server failed; see its log").response()
        # After a refusal the client may never send the body that it announced.
        body_in_doubt = "expect" in request.headers and response.status_code >= 300
        if body_in_doubt or "upgrade" in request.headers:
            response.headers["connection"] = "close"
        response.headers["x-amz-request-id"] = secrets.token_hex(8)
        response.headers["server"] = self.behaviour.server_header
        await response(scope, receive, send)

    async def _respond(self, request: Request) -> Response:
        if _head_size(request.scope) > MAX_HEAD_BYTES:
            raise head_too_large()
        path, parameters = read_target(request)
        headers = read_headers(request)
        lookup, signed = {self.credentials.access_key: self.credentials}.get, as_signed(headers)
        try:
            verify(request.method, path, parameters, signed, lookup=lookup, now=time.time())
        except SignatureError as error:
            raise S3Error(error.code, str(error)) from None
        bucket, key = locate(path, headers["host"])
        peer = request.client.host if request.client else ""
        query = dict(parameters)
        is_part = request.method == "PUT" and "partNumber" in query
        offer = Offer(headers, peer, self.behaviour, self.initiators, is_part=is_part)
        store = self.store.for_request(partial(check_write, headers))
        call = Call(request, bucket, key, query, headers, store, self.behaviour, offer)
        operation, handler = route(call)
        if self.on_request is not None:
            self.on_request(ReceivedRequest(operation, bucket, key, offer.made, query, headers))
        return await handler(call)


def _head_size(scope: Scope) -> int:
    fields = sum(len(name) + len(value) for name, value in scope["headers"])
    return len(scope["raw_path"]) + len(scope["query_string"]) + fields
