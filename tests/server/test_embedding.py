import asyncio
import ipaddress
import socket
import threading
from urllib.parse import urlsplit

import pytest

import s3rdma.testing
from s3rdma import ConfigurationError, Credentials, S3RdmaError
from s3rdma.cli.app import run
from s3rdma.cli.server_process import server_process
from s3rdma.server import service
from s3rdma.testing import Server
from tests.server import raw


def test_public_names():
    assert s3rdma.testing.__all__ == ["Behaviour", "ReceivedRequest", "Server"]


async def test_the_fixture(s3rdma_server):
    assert urlsplit(s3rdma_server.endpoint_url).hostname == "127.0.0.1"
    async with s3rdma_server.client() as client:
        await client.put("bucket", "k", b"data", metadata={"a": "b"})
    [request] = s3rdma_server.requests
    assert (request.operation, request.bucket, request.key) == ("PutObject", "bucket", "k")
    assert request.headers["x-amz-meta-a"] == "b"
    assert "Signature" not in repr(request)


def test_serve_listens_on_loopback_and_says_what_it_is_for():
    with server_process() as (url, process):
        assert urlsplit(url).hostname == "127.0.0.1"
        assert "not for production" in process.stdout.readline()
        process.terminate()
        assert process.wait() == 0


@pytest.fixture
def asked_to_listen(monkeypatch):
    """Notes the address that is asked for, and listens on loopback whatever it is."""
    asked = []

    def listen(host, port):
        asked.append(host)
        return socket.create_server(("127.0.0.1", 0))

    monkeypatch.setattr(service, "_listen", listen)
    return asked


@pytest.mark.parametrize("host", ["0.0.0.0", "::", ""])
def test_the_known_secret_never_listens_beyond_loopback(asked_to_listen, capsys, host):
    assert run(["serve", "--host", host, "--access-key", "another"]) == 8
    assert "secret key of your own" in capsys.readouterr().err
    assert asked_to_listen == []


async def test_shm_tokens_are_not_taken_beyond_loopback(asked_to_listen):
    exposed = service.Service(host="0.0.0.0", credentials=Credentials("a", "private"))
    exposed.stop()
    await exposed.serve()
    assert not ipaddress.ip_address(asked_to_listen[0]).is_loopback
    assert not exposed.app.initiators


def test_stopping_ends_idle_connections_and_stuck_requests(monkeypatch):
    monkeypatch.setattr("s3rdma.server.web._GRACE_SECONDS", 0.01)
    arrived = threading.Event()

    async def stuck(scope, receive, send):
        arrived.set()
        await asyncio.Event().wait()

    with Server(middleware=lambda app: stuck) as server:
        idle, busy = raw.connect(server), raw.connect(server)
        busy.sendall(raw.head(server, "GET", "/"))
        arrived.wait()
    with idle, busy:
        assert idle.recv(1) == busy.recv(1) == b""
    with pytest.raises(S3RdmaError, match="runs once"):
        server.__enter__()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"behaviour": "rude"}, "'accepts'"),
        ({"buckets": "bucket"}, "list of names"),
        ({"buckets": ["No"]}, "lower-case"),
        ({"certificate": "missing.pem"}, "missing.pem"),
        ({"data": __file__}, "cannot open"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(S3RdmaError, match=message):
        Server(**options)


def test_a_port_that_is_taken(s3rdma_server):
    with pytest.raises(ConfigurationError, match="cannot listen"):
        service.Service(port=urlsplit(s3rdma_server.endpoint_url).port)
