"""One boto call, caught between its serialization and its first attempt.

botocore has no public way in at this point, so this one file uses its private names. Requests go
through the client's own signer, hooks and connections, so its credentials, certificates, proxies
and time-outs hold for them.
"""

import copy
import inspect
import logging
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from botocore import exceptions
from botocore.hooks import first_non_none_response
from botocore.httpchecksum import AwsChunkedWrapper

from s3rdma._util.concurrency import Runtime
from s3rdma.boto.patched_response import PatchedResponse, is_aiohttp
from s3rdma.boto.runtime import resolve
from s3rdma.negotiation.verdicts import Answer
from s3rdma.s3 import xml

# Changes an AWSRequest after every other hook has seen it, just before it is signed.
Edit = Callable[[Any], None]
# botocore's HTTP response, and the dictionary parsed from it.
Result = tuple[Any, dict[str, Any]]

NETWORK_ERRORS = (exceptions.HTTPClientError, exceptions.ConnectionError)

_ARGUMENTS, _EDIT = "s3rdma_arguments", "s3rdma_edit"
_RDMA_HEADERS = ("x-amz-rdma-", "x-amz-rc-rdma-")
_TOKEN = re.compile(r"(?<=rdma-token:)[0-9a-f:]+")


@dataclass(slots=True, repr=False)
class Attempt:
    """One request on the wire, and its unparsed response or its failure."""

    request: Any
    response: Any = None
    error: Exception | None = None
    answer: Answer = field(default_factory=lambda: Answer(0))
    content: bytes = b""  # Unless it is an object's data.
    result: Result | None = None

    async def discard(self) -> None:
        if self.response is not None:
            await close_stream(self.response.raw)

    async def drain(self) -> None:
        """Keep the connection of a GET whose data went out of band."""
        if self.answer.headers.get("content-length", "0") == "0":
            with suppress(Exception):
                await resolve(self.response.content)
                return
        await self.discard()


class Call:
    def __init__(self, runtime: Runtime, endpoint: Any, model: Any, request: dict[str, Any]):
        self.runtime = runtime
        self.request = request
        self.context: dict[str, Any] = request["context"]
        self.arguments: Mapping[str, Any] = self.context[_ARGUMENTS]
        self.operation: str = model.name
        self.bucket: str = self.arguments.get("Bucket", "")
        self.key: str = self.arguments.get("Key", "")
        self.headers = lower_case(request["headers"])
        self.signed_headers = self.headers  # Once hooks have had their say, but for the token.
        self._endpoint = endpoint
        self._model = model
        self._attempts = 1

    @staticmethod
    def has_arguments(request: Mapping[str, Any]) -> bool:
        return _ARGUMENTS in request["context"]

    def derive(self, operation: str | None = None, **changes: Any) -> "Call":
        """A further call with this one's routing, but its own retries and no checksum rules."""
        context = {
            name: dict(value) if isinstance(value, dict) else value
            for name, value in self.context.items()
            if name not in ("checksum", "retries", _EDIT)
        }
        model = self._model.service_model.operation_model(operation or self.operation)
        request = {**self.request, "context": context, **changes}
        return Call(self.runtime, self._endpoint, model, request)

    async def over_http(self, edit: Edit | None = None) -> Result:
        """Make the call as a stock client does, with all its retries."""
        if edit is not None:
            self.context[_EDIT] = edit
        endpoint = self._endpoint
        result: Result = await resolve(
            type(endpoint).make_request(endpoint, self._model, self.request)
        )
        return result

    async def attempt(self) -> Attempt:
        attempt = await self.sign()
        await self.transmit(attempt)
        return attempt

    async def sign(self, edit: Edit | None = None) -> Attempt:
        """Build a request and show it to the hooks, one of which may answer it."""
        endpoint = self._endpoint
        endpoint._update_retries_context(self.context, self._attempts)
        self.context[_EDIT] = edit
        try:
            attempt = Attempt(await resolve(endpoint.create_request(self.request, self._model)))
        finally:
            del self.context[_EDIT]
        event = f"before-send.s3.{self.operation}"
        try:
            answers = await resolve(endpoint._event_emitter.emit(event, request=attempt.request))
            attempt.response = first_non_none_response(answers)
        except NETWORK_ERRORS as error:
            attempt.error = error
        return attempt

    async def transmit(self, attempt: Attempt) -> None:
        try:
            if attempt.response is None and attempt.error is None:
                attempt.response = await resolve(self._endpoint._send(attempt.request))
        except NETWORK_ERRORS as error:
            attempt.error = error
        if attempt.error is None:
            await self._read_answer(attempt)
        _hide_token(attempt)

    async def should_retry(self, attempt: Attempt) -> bool:
        """Ask the client's retry rules. They also do the waiting, and follow redirects."""
        result = None if attempt.error else await self.present(attempt)
        again = await resolve(
            self._endpoint._needs_retry(
                self._attempts, self._model, self.request, result, attempt.error
            )
        )
        self._attempts += bool(again)
        return bool(again)

    async def conclude(self, attempt: Attempt) -> Result | None:
        """Retry hooks see successes too. None if one wants the call made again."""
        return None if await self.should_retry(attempt) else await self.present(attempt)

    async def present(self, attempt: Attempt) -> Result:
        """Have botocore parse the attempt's response, as if it had just come in."""
        if attempt.error is not None:
            raise attempt.error
        if attempt.result is None:
            headers = attempt.response.headers
            for name in [name for name in headers if name.lower().startswith(_RDMA_HEADERS)]:
                del headers[name]
            if is_aiohttp(attempt.response.raw):
                attempt.response.raw = PatchedResponse(attempt.response)
            stage = copy.copy(self._endpoint)
            stage._event_emitter = _Replay(self.runtime, stage._event_emitter, attempt.response)
            result, _ = await resolve(
                stage._get_response(attempt.request, self._model, self.context)
            )
            result[1]["ResponseMetadata"]["RetryAttempts"] = self._attempts - 1
            attempt.result = result
        return attempt.result

    async def _read_answer(self, attempt: Attempt) -> None:
        status, code = attempt.response.status_code, None
        if status >= 300 or not self._model.has_streaming_output:
            attempt.content = await resolve(attempt.response.content)
        if b"<Error" in attempt.content:
            with suppress(ValueError):
                code = xml.parse(attempt.content).findtext("Code")
        if code is not None and status == 200:
            status = 500  # S3 also fails with 200, and this is how botocore takes it.
        attempt.answer = Answer(status, lower_case(attempt.response.headers), code)


class _Replay:
    """An emitter that answers `before-send` itself, since the real hooks have had their turn."""

    def __init__(self, runtime: Runtime, emitter: Any, response: Any) -> None:
        self._runtime, self._emitter, self._response = runtime, emitter, response

    def emit(self, event: str, **arguments: Any) -> Any:
        if event.startswith("before-send."):
            return self._runtime.expose(resolve([(None, self._response)]))
        return self._emitter.emit(event, **arguments)


def endpoint_of(client: Any) -> Any:
    return client._endpoint


def is_asynchronous(client: Any) -> bool:
    return inspect.iscoroutinefunction(client._make_api_call)


def replace_body(response: Any, raw: Any) -> None:
    response.raw, response._content = raw, None


def unchunked(body: AwsChunkedWrapper) -> Any:
    return body._raw


def trailer_of(body: AwsChunkedWrapper, data: memoryview) -> dict[str, str]:
    """The checksum that would follow `data`, as a header."""
    checksum = body._checksum_cls()
    checksum.update(data)
    return {body._checksum_name: checksum.b64digest()}


def register_hooks(events: Any) -> None:
    # A hook on the bare event runs after those on any service or operation.
    events.register_last("before-parameter-build", _keep_arguments, unique_id=_ARGUMENTS)
    events.register_last("before-sign", _apply_edit, unique_id=_EDIT)
    logging.getLogger("botocore.auth").addFilter(_hide_token_in_log)


def lower_case(headers: Any) -> dict[str, str]:
    return {name.lower(): value for name, value in headers.items()}


def set_headers(headers: Any, wanted: Mapping[str, str]) -> None:
    """Make botocore's `headers` equal to `wanted`, and leave alone those that already are."""
    present = lower_case(headers)
    for name in present.keys() | wanted.keys():
        if present.get(name) != wanted.get(name):
            if name in present:
                del headers[name]
            if name in wanted:
                headers[name] = wanted[name]


def leave_payload_unsigned(request: Any) -> None:
    config = copy.copy(request.context["client_config"])
    config.s3 = {**(config.s3 or {}), "payload_signing_enabled": False}
    request.context = {**request.context, "client_config": config, "checksum": {}}


async def close_stream(stream: Any) -> None:
    await resolve(stream.aclose() if hasattr(stream, "aclose") else stream.close())


def _keep_arguments(params: Mapping[str, Any], context: dict[str, Any], **_: Any) -> None:
    context[_ARGUMENTS] = params


def _apply_edit(request: Any, **_: Any) -> None:
    if edit := request.context.get(_EDIT):
        edit(request)


def _hide_token(attempt: Attempt) -> None:
    """botocore logs the request, and a server's error may quote it."""
    headers = attempt.request.headers
    for name in [name for name in headers if name.lower().endswith("rdma-token")]:
        token = headers.pop(name)
        token = token.encode() if isinstance(token, str) else token
        if token in attempt.content:
            attempt.content = attempt.response._content = attempt.content.replace(token, b"hidden")


def _hide_token_in_log(record: logging.LogRecord) -> bool:
    if _TOKEN.search(message := record.getMessage()):
        record.msg, record.args = _TOKEN.sub("hidden", message), ()
    return True
