"""A real S3 server for tests, on loopback, in a thread. Needs the `server` extra.

For pytest, put `pytest_plugins = ["s3rdma.testing"]` in conftest.py and ask for `s3rdma_server`.
"""

import asyncio
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, Self

try:
    from starlette.types import ASGIApp

    from s3rdma.server.app import ReceivedRequest
    from s3rdma.server.service import DEFAULT_CREDENTIALS, Service
except ModuleNotFoundError as error:
    error.add_note("s3rdma.testing needs the server extra: pip install 's3rdma[server]'")
    raise

from s3rdma._util.validation import check_choice
from s3rdma.client import Client
from s3rdma.errors import InvalidArgumentError, InvalidTypeError
from s3rdma.server.behaviour import Behaviour
from s3rdma_signing import Credentials

__all__ = ["Behaviour", "ReceivedRequest", "Server"]


class Server:
    """Serves from `with` until its block ends.

    `behaviour` may be changed at any time. `requests` lists what has been received. `middleware`
    wraps the ASGI application, which is the place to inject faults. With `data`, objects are kept
    in that folder and not in memory; with `store`, a redis:// URL, in a Valkey or Redis that other
    servers may share. With `certificate`, a PEM file, it speaks https.
    """

    def __init__(
        self,
        behaviour: str = "accepts",
        *,
        buckets: Sequence[str] = (),
        rdma: str = "shm",
        data: str | Path | None = None,
        store: str | None = None,
        credentials: Credentials = DEFAULT_CREDENTIALS,
        certificate: str | Path | None = None,
        private_key: str | Path | None = None,
        middleware: Callable[[ASGIApp], ASGIApp] | None = None,
    ) -> None:
        if isinstance(buckets, str):
            raise InvalidTypeError(f"buckets must be a list of names, such as [{buckets!r}]")
        self._service = Service(
            behaviour=behaviour,
            buckets=buckets,
            rdma=rdma,
            data=None if data is None else Path(data),
            store=store,
            credentials=credentials,
            certificate=None if certificate is None else Path(certificate),
            private_key=None if private_key is None else Path(private_key),
            middleware=middleware,
        )
        self.endpoint_url = self._service.endpoint_url
        self.credentials = credentials
        self.requests: list[ReceivedRequest] = []
        self._service.app.on_request = self.requests.append
        self._thread = threading.Thread(target=self._run, name="s3rdma server", daemon=True)

    def __enter__(self) -> Self:
        if self._thread.ident is not None:
            raise InvalidArgumentError("a Server runs once; make another, with the same data=")
        self._thread.start()
        return self

    def __exit__(self, *exc_info: object) -> None:
        self._service.stop()
        self._thread.join()

    @property
    def behaviour(self) -> str:
        return self._service.app.behaviour

    @behaviour.setter
    def behaviour(self, name: str) -> None:
        check_choice("behaviour", name, [member.value for member in Behaviour])
        self._service.app.behaviour = Behaviour(name)

    def client(self, **options: Any) -> Client:
        """A client for this server. It takes `Client`'s options, such as `rdma="shm"`."""
        return Client(self.endpoint_url, **{"credentials": self.credentials, **options})

    def _run(self) -> None:
        asyncio.run(self._service.serve())


if "pytest" in sys.modules:
    import pytest

    @pytest.fixture
    def s3rdma_server() -> Iterator[Server]:
        """A running `Server` of the test's own, with an empty bucket named "bucket"."""
        with Server(buckets=["bucket"]) as server:
            yield server
