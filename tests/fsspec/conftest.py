import itertools
import sys

import httpx
import pytest

from s3rdma.fsspec import S3RdmaFileSystem
from s3rdma.sync import SyncClient
from s3rdma.testing import Server
from tests.support.data import PART
from tests.support.gate import Gate

names = (f"bucket-{number}" for number in itertools.count())


@pytest.fixture(scope="package")
def gated_server():
    gate = Gate()
    with Server(middleware=gate) as server:
        yield server, gate
    S3RdmaFileSystem.clear_instance_cache()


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
def options(server):
    return {"endpoint_url": server.endpoint_url, "rdma": "shm", "part_size": PART}


@pytest.fixture
def fs(options):
    return S3RdmaFileSystem(**options)


@pytest.fixture
def client(fs) -> SyncClient:
    """For what fsspec cannot see or make: open uploads and awkward keys."""
    return fs._sync


@pytest.fixture
def bucket(client):
    client.create_bucket(name := next(names))
    return name


@pytest.fixture
def store(client, bucket):
    def store(*keys):
        for key in keys:
            client.put(bucket, key, key.encode())

    return store


@pytest.fixture
def stored(client, bucket):
    return lambda: {
        entry.key: client.get(bucket, entry.key).decode() for entry in client.list(bucket)
    }


@pytest.fixture
def as_s3(monkeypatch):
    """Registered in s3fs's place."""
    monkeypatch.setitem(sys.modules["fsspec.registry"]._registry, "s3", S3RdmaFileSystem)


@pytest.fixture
def intercepted(options):
    """A file system whose requests go to `answer(request)` first. None lets one through."""

    def make(answer, **more):
        class Transport(httpx.AsyncHTTPTransport):
            async def handle_async_request(self, request):
                return answer(request) or await super().handle_async_request(request)

        given = options | {"rdma": "off", "transport": Transport(verify=False)} | more
        made.append(S3RdmaFileSystem(**given, skip_instance_cache=True))
        return made[-1]

    made = []
    yield make
    for fs in made:
        fs._sync.close()
