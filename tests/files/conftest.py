import asyncio
import itertools

import pytest

from s3rdma.testing import Server
from tests.files.support import Store, Tap

_numbers = itertools.count()


@pytest.fixture(scope="package")
def shared_server():
    with Server() as server:
        yield server


@pytest.fixture
def server(shared_server):
    shared_server.behaviour = "accepts"
    shared_server.requests.clear()
    return shared_server


@pytest.fixture
def tap():
    return Tap()


@pytest.fixture
async def client(server, tap):
    async with server.client(rdma="shm", part_size=5 << 20, transport=tap.transport) as client:
        yield client


@pytest.fixture
async def store(server, client):
    """An empty bucket of the test's own. Afterwards, no upload or task may be left."""
    store = Store(server, client, f"bucket{next(_numbers)}")
    await client.create_bucket(store.bucket)
    server.requests.clear()
    yield store
    assert await store.uploads() == []
    assert asyncio.all_tasks() == {asyncio.current_task()}
