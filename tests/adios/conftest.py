import pytest

from s3rdma import adios
from tests.adios.datasets import BUCKET, write


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    """Keys come from the path as typed."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("ADIOS2_AWS_BUCKET", raising=False)


@pytest.fixture
def sim():
    return write("sim.bp")


@pytest.fixture
async def offloaded(sim, client):
    """With no local data."""
    await adios.offload(sim, BUCKET, remove_local=True, client=client)
    return sim
