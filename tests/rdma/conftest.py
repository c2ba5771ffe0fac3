import pytest

from s3rdma.rdma.verbs import abi


@pytest.fixture(autouse=True)
def no_libibverbs(monkeypatch):
    """So these tests come out alike on a host that has it."""
    monkeypatch.setattr(abi, "verbs", lambda: abi.load("libibverbs-absent.so.1", {}))
