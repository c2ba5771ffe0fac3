"""Attaching to a boto client, and sending each call its way."""

import asyncio
import copy
import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any
from urllib.parse import urlsplit

from s3rdma._util.concurrency import Runtime, Semaphore
from s3rdma._util.counters import Counters
from s3rdma._util.forks import PerProcess
from s3rdma.boto.call import Call, Result, endpoint_of, is_asynchronous, register_hooks
from s3rdma.boto.driver import BotoDriver
from s3rdma.boto.get import Get
from s3rdma.boto.part_tracker import PartTracker
from s3rdma.boto.put import Put
from s3rdma.boto.runtime import Blocking
from s3rdma.boto.state import HookState, Settings
from s3rdma.http.base import Origin, default_port
from s3rdma.models import Stats

_MANAGED_TRANSFERS = ("upload_file", "upload_fileobj", "download_file", "download_fileobj")


@dataclass(slots=True)
class _Process:
    """A forked child starts afresh, with none of its parent's registrations or locks."""

    counters: Counters
    starting: Semaphore
    state: HookState | None = None


class Accelerator:
    def __init__(self, client: Any, settings: Settings) -> None:
        self.settings = settings
        self._endpoint = endpoint_of(client)
        self._is_async = is_asynchronous(client)
        self._runtime = Runtime() if self._is_async else Blocking()
        self._config = client.meta.config
        url = urlsplit(client.meta.endpoint_url)
        self._origin = Origin(url.scheme, url.hostname or "", url.port or default_port(url.scheme))
        self._processes = PerProcess(self._new_process)
        self._provider: str | None = None
        self._processes.get().state = state = self._start()
        self._provider = state.counters.provider
        self._tracker = PartTracker()
        self._routes = {"GetObject": self._get, "PutObject": self._put, "UploadPart": self._put}
        if self._provider is not None:
            self._routes |= {
                "CreateMultipartUpload": self._tracker.create,
                "CompleteMultipartUpload": self._complete,
                "AbortMultipartUpload": self._tracker.abort,
            }
        self._attach(client, active=not state.policy.is_idle)

    def stats(self) -> Stats:
        return self._processes.get().counters.stats()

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
        step = self.settings.range_bytes
        return await Get(self._here, await self._here(), call, step, self._obstacle()).run()

    async def _put(self, call: Call) -> Result:
        return await Put(await self._here(), self._tracker, call, self._obstacle()).run()

    async def _complete(self, call: Call) -> Result:
        return await self._tracker.complete(BotoDriver(await self._here(), call))

    def _obstacle(self) -> str | None:
        if self._config.signature_version == "s3":
            return "a token needs Signature Version 4; drop signature_version='s3'"
        if self._is_async:
            try:
                asyncio.get_running_loop()
            except RuntimeError:
                return "use asyncio, not trio"
        return None

    def _new_process(self) -> _Process:
        return _Process(Counters(self._provider), self._runtime.semaphore(1))

    async def _here(self) -> HookState:
        process = self._processes.get()
        state = process.state
        if state is None:
            async with process.starting():
                state = process.state = process.state or await self._runtime.offload(self._start)
        return state

    def _start(self) -> HookState:
        width = max(self._config.max_pool_connections or 10, 1)
        return HookState(
            self.settings, self._origin, self._runtime, width, self._processes.get().counters
        )

    def _count_request(self, request: Any, **_: Any) -> None:
        counters = self._processes.get().counters
        counters.count_request()
        if request.context.get("retries", {}).get("attempt", 1) > 1:
            counters.count_retry()

    def _close(self, close_connections: Callable[..., Any], *exc_info: object) -> Any:
        """A boto client can be used again after it is closed, so the next call starts anew."""
        process = self._processes.get()
        state, process.state = process.state, None
        if state is not None:
            state.pool.drop_idle()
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
