"""Tests that need PyTorch or a C compiler. `make test-torch` runs them."""

import pytest

from s3rdma.server.service import DEFAULT_CREDENTIALS
from s3rdma.testing import Server
from tests.conftest import client, isolated_environment  # noqa: F401
from tests.faults.injector import Injector


@pytest.fixture
def faults():
    return Injector(DEFAULT_CREDENTIALS)


@pytest.fixture
def server(faults, isolated_environment, monkeypatch):  # noqa: F811
    with Server(buckets=["bucket"], middleware=faults) as server:
        monkeypatch.setenv("AWS_ENDPOINT_URL", server.endpoint_url)
        yield server
