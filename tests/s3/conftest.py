from contextlib import AsyncExitStack

import pytest

from s3rdma.s3 import retry
from s3rdma.testing import Server
from tests.s3.nodes import Relay


@pytest.fixture(scope="module")
def store():
    with Server(buckets=["bucket"]) as server:
        yield server


@pytest.fixture
async def new_node(store):
    async with AsyncExitStack() as stack:

        async def start(*address):
            relay = await Relay(store, *address).start()
            stack.push_async_callback(relay.stop)
            return relay

        yield start


@pytest.fixture
def default_retries(isolated_environment, monkeypatch):
    """As a user has them, but with short delays."""
    monkeypatch.delenv("AWS_MAX_ATTEMPTS", raising=False)
    monkeypatch.setattr(retry, "_FIRST_DELAY_SECONDS", 0.001)
