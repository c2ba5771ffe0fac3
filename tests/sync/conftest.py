import itertools

import pytest

from s3rdma.sync import SyncClient
from s3rdma.testing import Server
from tests.support.data import PART
from tests.support.gate import Gate

names = (f"bucket-{number}" for number in itertools.count())


@pytest.fixture(scope="module")
def gated_server():
    gate = Gate()
    with Server(middleware=gate) as server:
        yield server, gate


@pytest.fixture
def server(gated_server):
    return gated_server[0]


@pytest.fixture(autouse=True)
def loopback_by_default(isolated_environment, server, monkeypatch):
    """A client that is given no endpoint by mistake must not go to AWS."""
    monkeypatch.setenv("AWS_ENDPOINT_URL", server.endpoint_url)


@pytest.fixture
def gate(gated_server):
    yield gated_server[1]
    gated_server[1].open()


@pytest.fixture
def client(server):
    with SyncClient(server.endpoint_url, rdma="shm", part_size=PART) as client:
        yield client


@pytest.fixture
def bucket(client):
    client.create_bucket(name := next(names))
    return name
