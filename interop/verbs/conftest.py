from contextlib import closing

import pytest

from interop.verbs import standin
from interop.verbs.support import LOOPBACK, ServerProcess, use_binding
from s3rdma import RdmaSettings
from s3rdma.rdma.verbs.rc import RcProvider
from s3rdma.server.rdma.rc import RcInitiator


@pytest.fixture(scope="session")
def server():
    with closing(ServerProcess()) as server:
        yield server


@pytest.fixture(params=["pyverbs", "ctypes"])
def binding(request, monkeypatch):
    use_binding(request.param, monkeypatch)
    return request.param


@pytest.fixture
def mlx5(monkeypatch):
    """Makes the guest's device pass for mlx5, and gives the stand-in's state."""
    monkeypatch.setenv("STANDIN_DEVICES", "rxe0")
    state = standin.state()
    yield state
    state.hold_from = state.gave_up = 0


@pytest.fixture
async def client(server):
    async with server.client() as client:
        yield client


@pytest.fixture
def provider():
    with closing(RcProvider(RdmaSettings(), LOOPBACK)) as provider:
        yield provider


@pytest.fixture
async def initiator():
    """The server's side alone, to use a token by hand."""
    initiator = RcInitiator()
    yield initiator
    await initiator.aclose()
