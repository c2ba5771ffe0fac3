"""Putting the application on a socket."""

import ipaddress
import socket
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from pathlib import Path

import uvicorn
from starlette.types import ASGIApp

from s3rdma._util.validation import check_choice, check_text
from s3rdma.config.rdma import parse_networks
from s3rdma.errors import ConfigurationError, InvalidArgumentError
from s3rdma.http.base import Origin
from s3rdma.server.app import App
from s3rdma.server.behaviour import Behaviour
from s3rdma.server.errors import S3Error
from s3rdma.server.rdma.initiator import Initiator
from s3rdma.server.rdma.shm import ShmInitiator
from s3rdma.server.store.kv import KeyValueStore, MemoryStore
from s3rdma.server.store.objects import ObjectStore
from s3rdma.server.store.sqlite import SqliteStore
from s3rdma.server.web import BoundedProtocol, WebServer
from s3rdma_signing import Credentials

DEFAULT_CREDENTIALS = Credentials("s3rdma", "s3rdma-secret")


class Service:
    """Listens from the moment that it is made, and answers while `serve` runs."""

    def __init__(
        self,
        *,
        host: str = "127.0.0.1",
        port: int = 0,
        data: Path | None = None,
        store: str | None = None,
        credentials: Credentials = DEFAULT_CREDENTIALS,
        behaviour: str = Behaviour.ACCEPTS,
        rdma: str = "shm",
        also_dial: Sequence[str] = (),
        buckets: Sequence[str] = (),
        certificate: Path | None = None,
        private_key: Path | None = None,
        middleware: Callable[[ASGIApp], ASGIApp] | None = None,
    ) -> None:
        check_choice("behaviour", behaviour, [member.value for member in Behaviour])
        address = _resolve(host)
        self.is_loopback = ipaddress.ip_address(address).is_loopback
        if not self.is_loopback and credentials.secret_key == DEFAULT_CREDENTIALS.secret_key:
            raise ConfigurationError(
                f"{address} is reachable from other machines, so choose a secret key of your own"
            )
        initiators = self._initiators(rdma, also_dial)
        with ExitStack() as stack:
            self._socket = stack.enter_context(_listen(address, port))
            port = self._socket.getsockname()[1]
            self.endpoint_url = str(Origin("https" if certificate else "http", address, port))
            objects = ObjectStore(stack.enter_context(closing(_open_store(data, store))))
            _create_buckets(objects, buckets)
            self.app = App(objects, credentials, Behaviour(behaviour), initiators)
            app = middleware(self.app) if middleware else self.app
            self._server = WebServer(_configure(app, certificate, private_key))
            self._resources = stack.pop_all()

    async def serve(self) -> None:
        """Answer requests until `stop`, then release everything."""
        with self._resources:
            try:
                await self._server.serve([self._socket])
            finally:
                for initiator in self.app.initiators:
                    await initiator.aclose()

    def stop(self) -> None:
        """Safe to call from another thread, or a signal handler."""
        self._server.stop()

    def _initiators(self, rdma: str, also_dial: Sequence[str]) -> list[Initiator]:
        check_choice("rdma", rdma, ("shm", "rc", "off"))
        networks = parse_networks("also_dial", also_dial)
        if rdma == "rc":
            from s3rdma.server.rdma.rc import RcInitiator

            return [RcInitiator(networks)]
        if networks:
            raise InvalidArgumentError("only an rc server dials; choose rc, or name no networks")
        # A token from elsewhere must never open the memory of a process here.
        return [ShmInitiator()] if rdma == "shm" and self.is_loopback else []


def _resolve(host: str) -> str:
    """The one address to listen on, so that what is checked is what is bound."""
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        found = socket.getaddrinfo(host or None, 0, family, flags=socket.AI_PASSIVE)
    except (OSError, UnicodeError) as error:
        raise ConfigurationError(f"cannot listen on {host}: {error}") from error
    return str(found[0][4][0])


def _listen(host: str, port: int) -> socket.socket:
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        listener = socket.create_server((host, port), family=family, backlog=2048)
    except (OSError, OverflowError) as error:
        raise ConfigurationError(f"cannot listen on {host} port {port}: {error}") from error
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def _open_store(data: Path | None, url: str | None) -> KeyValueStore:
    if url is None:
        return MemoryStore() if data is None else SqliteStore(data)
    if data is not None:
        raise InvalidArgumentError("give a data folder or a store, not both")
    check_text("store", url)
    from s3rdma.server.store.valkey import ValkeyStore

    return ValkeyStore(url)


def _create_buckets(store: ObjectStore, buckets: Sequence[str]) -> None:
    for bucket in buckets:
        try:
            store.create_bucket(bucket)
        except S3Error as refusal:
            raise ConfigurationError(f"cannot create bucket {bucket!r}: {refusal}") from None


def _configure(app: ASGIApp, certificate: Path | None, private_key: Path | None) -> uvicorn.Config:
    config = uvicorn.Config(
        app,
        interface="asgi3",
        lifespan="off",
        http=BoundedProtocol,
        ws="none",
        log_config=None,
        access_log=False,
        server_header=False,
        proxy_headers=False,  # The peer's address decides what a token may do.
        timeout_keep_alive=60,
        ssl_certfile=certificate,
        ssl_keyfile=private_key,
    )
    try:
        config.load()
    except OSError as error:
        raise ConfigurationError(f"cannot load the certificate {certificate}: {error}") from error
    return config
