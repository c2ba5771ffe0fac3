"""Attaching to a boto client, and sending each call its way."""

import asyncio
import copy
import functools
import inspect
import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any
from urllib.parse import urlsplit

from s3rdma.boto.call import Call, Result, register_hooks
from s3rdma.boto.counts import Counts
from s3rdma.boto.engine import Engine, Settings
from s3rdma.boto.get import Get
from s3rdma.boto.put import Put
from s3rdma.boto.runtime import Asynchronous, Blocking, Gate, Runtime
from s3rdma.boto.uploads import Uploads
from s3rdma.http.wire import Origin, default_port
from s3rdma.models import Stats

_MANAGED_TRANSFERS = ("upload_file", "upload_fileobj", "download_file", "download_fileobj")


@dataclass(slots=True)
class _Process:
    """A forked child starts afresh, with none of its parent's registrations or locks."""

    counts: Counts
    starting: Gate
    engine: Engine | None = None


class Accelerator:
    def __init__(self, client: Any, settings: Settings) -> None:
        self.settings = settings
        self._endpoint = client._endpoint
        self._is_async = inspect.iscoroutinefunction(client._make_api_call)
        self._runtime: Runtime = Asynchronous() if self._is_async else Blocking()
        self._config = client.meta.config
        url = urlsplit(client.meta.endpoint_url)
        self._origin = Origin(url.scheme, url.hostname or "", url.port or default_port(url.scheme))
        engine = self._start()
        self._provider = engine.provider.name if engine.provider else None
        self._processes: dict[int, _Process] = {}
        self._process().engine = engine
        self._uploads = Uploads()
        self._routes = {"GetObject": self._get, "PutObject": self._put, "UploadPart": self._put}
        if self._provider is not None:
            self._routes |= {
                "CreateMultipartUpload": self._uploads.create,
                "CompleteMultipartUpload": self._uploads.complete,
                "AbortMultipartUpload": self._uploads.abort,
            }
        self._attach(client, active=not engine.negotiator.is_idle)

    def stats(self) -> Stats:
        return self._process().counts.snapshot()

    def _attach(self, client: Any, *, active: bool) -> None:
        register_hooks(client.meta.events)
        client.meta.events.register("request-created.s3", self._count_request)
        # No event spans a request, and none fires on a cancellation, when a token must be revoked.
        self._endpoint.make_request = self._make_request
        connections = self._endpoint.http_session
        closer = "__aexit__" if self._is_async else "close"
        setattr(connections, closer, functools.partial(self._close, getattr(connections, closer)))
        if active and not self._is_async:
            for name in _MANAGED_TRANSFERS:
                if hasattr(client, name):
                    setattr(client, name, _without_crt(getattr(client, name)))

    def _make_request(self, operation_model: Any, request_dict: dict[str, Any]) -> Any:
        endpoint = self._endpoint
        route = self._routes.get(operation_model.name)
        if route is None or not Call.has_arguments(request_dict):
            return type(endpoint).make_request(endpoint, operation_model, request_dict)
        call = Call(self._runtime, endpoint, operation_model, request_dict)
        return self._runtime.expose(route(call))

    async def _get(self, call: Call) -> Result:
        get = Get(self._here, *await self._here(), call, self.settings.range_bytes)
        return await get.run(self._obstacle())

    async def _put(self, call: Call) -> Result:
        return await Put(*await self._here(), self._uploads, call).run(self._obstacle())

    def _obstacle(self) -> str | None:
        if self._config.signature_version == "s3":
            return "a token needs Signature Version 4; drop signature_version='s3'"
        if self._is_async:
            try:
                asyncio.get_running_loop()
            except RuntimeError:
                return "use asyncio, not trio"
        return None

    def _process(self) -> _Process:
        pid = os.getpid()
        return self._processes.get(pid) or self._processes.setdefault(
            pid, _Process(Counts(self._provider), self._runtime.gate(1))
        )

    async def _here(self) -> tuple[Engine, Counts]:
        process = self._process()
        engine = process.engine
        if engine is None:
            async with process.starting():
                engine = process.engine = process.engine or await self._runtime.offload(self._start)
        return engine, process.counts

    def _start(self) -> Engine:
        width = max(self._config.max_pool_connections or 10, 1)
        return Engine(self.settings, self._origin, self._runtime, width)

    def _count_request(self, request: Any, **_: Any) -> None:
        attempt = request.context.get("retries", {}).get("attempt", 1)
        self._process().counts.request(retry=attempt > 1)

    def _close(self, close_connections: Callable[..., Any], *exc_info: object) -> Any:
        """A boto client can be used again after it is closed, so the next call starts anew."""
        process = self._process()
        engine, process.engine = process.engine, None
        if engine is not None:
            engine.memory.drop_idle()
        return close_connections(*exc_info)


def _without_crt(transfer: Callable[..., Any]) -> Callable[..., Any]:
    """The CRT transfer manager, which boto3 may pick by itself, does not use the client."""
    from boto3.s3.transfer import TransferConfig

    signature = inspect.signature(transfer)

    @functools.wraps(transfer)
    def classic(*args: Any, **kwargs: Any) -> Any:
        bound = signature.bind(*args, **kwargs)
        config = copy.copy(bound.arguments.get("Config") or TransferConfig())
        config.preferred_transfer_client = "classic"
        bound.arguments["Config"] = config
        return transfer(*bound.args, **bound.kwargs)

    return classic
