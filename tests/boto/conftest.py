import itertools

import pytest

from s3rdma.boto import accelerate
from s3rdma.testing import Server
from tests.boto.clients import FLAVOURS, RANGE, blocking_client, open_client


class Faults:
    """ASGI middleware. `handler(app, scope, receive, send)` stands in for the server while set."""

    handler = None

    def __call__(self, app):
        async def serve(scope, receive, send):
            if self.handler is None:
                return await app(scope, receive, send)
            return await self.handler(app, scope, receive, send)

        return serve


@pytest.fixture(autouse=True)
def small_ranges(monkeypatch):
    monkeypatch.setattr("s3rdma.boto.state._RANGE_BYTES", RANGE)


@pytest.fixture(scope="package")
def shared_server():
    faults = Faults()
    with Server(buckets=["bucket"], middleware=faults) as server:
        server.faults = faults
        yield server


@pytest.fixture
def server(shared_server):
    shared_server.behaviour = "accepts"
    shared_server.faults.handler = None
    shared_server.requests.clear()
    return shared_server


@pytest.fixture(scope="package")
def counter():
    return itertools.count()


@pytest.fixture
def key(counter):
    return f"key-{next(counter)}"


@pytest.fixture
def witness(server):
    return blocking_client(server)


@pytest.fixture
def boto(server):
    return accelerate(blocking_client(server), rdma="shm", rdma_threshold=1)


@pytest.fixture(params=FLAVOURS[:2])
def flavour(request):
    return request.param


@pytest.fixture
async def client(server, flavour):
    """No retries, which the fallback must not depend on."""
    async with open_client(flavour, server, retries={"total_max_attempts": 1}) as client:
        yield accelerate(client, rdma="shm", rdma_threshold=1)
