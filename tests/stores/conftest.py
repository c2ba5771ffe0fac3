"""What only a real Valkey can show. `make test-stores` starts one, and runs these."""

import os

import pytest
from valkey import Valkey

VALKEY = os.environ.get("S3RDMA_TEST_VALKEY")
collect_ignore_glob = [] if VALKEY else ["test_*.py"]


@pytest.fixture
def valkey():
    with Valkey.from_url(VALKEY) as valkey:
        valkey.flushdb()
        yield valkey
        valkey.config_set("maxmemory", 0, "maxmemory-policy", "noeviction")


@pytest.fixture
def store(valkey):
    return VALKEY
