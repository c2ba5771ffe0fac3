"""Middleware that makes the embedded server misbehave, and the ways in which it can.

A fault is an async function of a `Call`. It returns the `Reply` to send, or None if it has dealt
with the connection itself.
"""

import asyncio
import math
import time
from dataclasses import dataclass, field
from urllib.parse import parse_qsl, unquote

from s3rdma_signing import Signer, encode_query

TOKEN = "x-amz-rdma-token"
REPORT = "x-amz-rdma-reply"
COUNT = "x-amz-rdma-bytes-transferred"
GET, PUT, HEAD, PART = "GetObject", "PutObject", "HeadObject", "UploadPart"
CREATE, COMPLETE, ABORT = "CreateMultipartUpload", "CompleteMultipartUpload", "AbortMultipartUpload"
COPY, LIST, LIST_PARTS = "CopyObject", "ListObjects", "ListParts"


@dataclass
class Reply:
    """Content-Length is the body's, unless the headers give one or the reply is `chunked`."""

    status: int = 200
    headers: dict = field(default_factory=dict)
    body: bytes = b""
    chunked: bool = False

    def edit(self, changes):
        """Set headers, or remove those given as None."""
        self.headers = _merged(self.headers, changes)
        return self


def _merged(headers, changes):
    return {name: value for name, value in {**headers, **changes}.items() if value is not None}


class Call:
    """One request that the server has received."""

    def __init__(self, injector, scope, receive, send):
        self._injector, self._scope, self._receive, self._send = injector, scope, receive, send
        self.method, self.peer = scope["method"], scope["client"]
        self.headers = {name.decode(): value.decode("latin-1") for name, value in scope["headers"]}
        self.query = dict(parse_qsl(scope["query_string"].decode(), keep_blank_values=True))
        self.bucket, _, self.key = unquote(scope["raw_path"].decode())[1:].partition("/")
        self.proposed = TOKEN in self.headers
        self.is_probe = ".s3rdma-probe-" in self.key
        self.number = int(self.query.get("partNumber", 0))
        self.operation = self._name()
        self.transport = send.__self__.transport  # uvicorn's; ASGI cannot break a connection.
        self._body = None

    def __repr__(self):
        return f"{'probe ' if self.is_probe else ''}{self.operation}{'+token' * self.proposed}"

    def _name(self):
        copying = "x-amz-copy-source" in self.headers
        if not self.key:
            return LIST if "list-type" in self.query else f"{self.method} bucket"
        if "uploadId" in self.query:
            part = "UploadPartCopy" if copying else PART
            return {"PUT": part, "GET": LIST_PARTS, "POST": COMPLETE, "DELETE": ABORT}[self.method]
        put = COPY if copying else PUT
        return {"PUT": put, "GET": GET, "HEAD": HEAD, "POST": CREATE}.get(self.method, "Delete")

    async def body(self):
        if self._body is None:
            pieces, message = [], {"more_body": True}
            while message.get("more_body"):
                message = await self._receive()
                if message["type"] == "http.disconnect":
                    raise ConnectionResetError
                pieces.append(message["body"])
            self._body = b"".join(pieces)
        return self._body

    async def forward(self, changes=None, body=None):
        """The real server's reply. With `changes` to its headers, the request is signed again."""
        scope, changes = self._scope, dict(changes or {})
        received = await self.body()
        if body is not None:
            changes["content-length"] = str(len(body))
        if changes:
            headers = _merged(self.headers, changes)
            path, query = scope["raw_path"].decode(), encode_query(list(self.query.items()))
            self._injector.signer.sign(self.method, path, query, headers, now=time.time())
            scope = {**scope, "headers": _encoded(headers), "query_string": query.encode()}
        unread = [{"type": "http.request", "body": received if body is None else body}]
        reply, pieces = Reply(), []

        async def receive():
            return unread.pop() if unread else await asyncio.Future()

        async def send(message):
            if message["type"] == "http.response.start":
                reply.status = message["status"]
                reply.headers = {n.decode(): v.decode("latin-1") for n, v in message["headers"]}
            else:
                pieces.append(message.get("body", b""))

        await self._injector.app(scope, receive, send)
        reply.body = b"".join(pieces)
        return reply if self.method == "HEAD" else reply.edit({"content-length": None})

    async def answer(self, reply, *, only=None):
        """Send a reply, or its head and `only` so many bytes of its body."""
        length = {} if reply.chunked else {"content-length": str(len(reply.body))}
        headers = _encoded({**length, **reply.headers})
        await self._send(
            {"type": "http.response.start", "status": reply.status, "headers": headers}
        )
        body = {"body": reply.body[:only], "more_body": only is not None}
        await self._send({"type": "http.response.body", **body})

    def write(self, data):
        """Put bytes on the wire as they are."""
        self.transport.write(data)

    async def hang_up(self):
        self.transport.close()
        await self.wait_for_hang_up()

    async def wait_for_hang_up(self):
        while (await self._receive())["type"] != "http.disconnect":
            pass


def _encoded(headers):
    return [(name.encode(), value.encode("latin-1")) for name, value in headers.items()]


@dataclass
class Rule:
    fault: object
    applies: object
    times: float
    hits: int = 0


class Injector:
    """Pass it as a `Server`'s `middleware`. `calls` is what has come in, faulted or not."""

    def __init__(self, credentials):
        self.signer = Signer(credentials, "us-east-1")
        self.rules, self.calls = [], []
        self.records = True
        self.busy = self.most_busy = 0

    def __call__(self, app):
        self.app = app
        return self._serve

    def add(self, fault, *operations, times=1, where=None, is_probe=False, **attributes):
        """Fault the next `times` calls (None: all) that have these attributes. The first rule that
        applies wins. An attribute given as None may be anything."""

        def applies(call):
            wanted = {"is_probe": is_probe, **attributes}
            return (
                (not operations or call.operation in operations)
                and all(v is None or getattr(call, name) == v for name, v in wanted.items())
                and (where is None or where(call))
            )

        self.rules.append(Rule(fault, applies, math.inf if times is None else times))
        return self.rules[-1]

    def seen(self, *operations):
        """The calls so far, as text."""
        return [repr(c) for c in self.calls if not operations or c.operation in operations]

    async def _serve(self, scope, receive, send):
        call = Call(self, scope, receive, send)
        if self.records:
            self.calls.append(call)
        rule = next((r for r in self.rules if r.hits < r.times and r.applies(call)), None)
        self.busy += 1
        self.most_busy = max(self.most_busy, self.busy)
        try:
            if rule is None:
                return await self.app(scope, receive, send)
            rule.hits += 1
            if reply := await rule.fault(call):
                await call.answer(reply)
        except ConnectionResetError:
            pass
        finally:
            call._body = None
            self.busy -= 1


def error_reply(status, code=None, headers=None, message="injected"):
    body = f"<Error><Code>{code}</Code><Message>{message}</Message></Error>" if code else ""
    return Reply(status, dict(headers or {}), body.encode())


def answer(reply):
    """Do nothing, and say this."""

    async def fault(call):
        await call.body()
        return reply

    return fault


def refuse(status, code=None, headers=None):
    return answer(error_reply(status, code, headers))


def rewrite(request=None, reply=None, status=None):
    """Change headers on the way in or out, as a proxy or a careless server would."""

    async def fault(call):
        real = (await call.forward(request)).edit(reply or {})
        real.status = status or real.status
        return real

    return fault


def edit_body(edit):
    async def fault(call):
        reply = await call.forward()
        reply.body = edit(reply.body)
        return reply

    return fault


async def unaware(call):
    """Overlook the token and the checksum."""
    return await call.forward({TOKEN: None, "x-amz-checksum-crc32c": None})


async def decline(call):
    """As the specification has it."""
    if call.operation == GET:
        return (await call.forward({TOKEN: None})).edit({REPORT: "501"})
    return error_reply(200, "RDMANotSupported", {REPORT: "501"})


def store_short(count, claim=None):
    """Store `count` bytes for a proposal and call it a success, of `claim` bytes if given."""

    async def fault(call):
        reply = await call.forward({TOKEN: None, "x-amz-checksum-crc32c": None}, bytes(count))
        return reply.edit({REPORT: "200", COUNT: str(claim or count)})

    return fault


async def lose_request(call):
    await call.hang_up()


async def lose_reply(call):
    await call.forward()
    await call.hang_up()


async def stall(call):
    await call.wait_for_hang_up()


def cut(after, *, stalls=False):
    """Send only so many bytes of the body."""

    async def fault(call):
        reply = await call.forward()
        if len(reply.body) <= after:
            return reply
        await call.answer(reply, only=after)
        return await (call.wait_for_hang_up() if stalls else call.hang_up())

    return fault


class Gate:
    """A fault that holds calls until `open`, and then hands them to `then`."""

    def __init__(self, then=Call.forward):
        self.waiting = 0
        self._then, self._open = then, False

    async def __call__(self, call):
        self.waiting += 1
        await until(lambda: self._open)
        return await self._then(call)

    def open(self):
        self._open = True

    async def reached(self, count=1):
        await until(lambda: self.waiting >= count)


async def until(condition):
    """Poll, since the server and the test are on different loops."""
    async with asyncio.timeout(60):
        while not condition():
            await asyncio.sleep(0.002)
