import itertools
import os
from functools import partial

import pytest
from botocore.config import Config
from botocore.exceptions import ClientError
from valkey import Valkey

from s3rdma.testing import Server
from tests.server import raw
from tests.support.boto import stock_boto3

_numbers = itertools.count()


@pytest.fixture(scope="module")
def shared():
    """In memory or, under `make test-stores`, on Valkey."""
    if store := os.environ.get("S3RDMA_TEST_VALKEY"):
        with Valkey.from_url(store) as valkey:
            valkey.flushdb()
    with Server(store=store) as server:
        yield server


@pytest.fixture(scope="module")
def boto_clients():
    return {}


@pytest.fixture
def s3(shared, boto_clients, certificates):
    """Made inside a test, where the environment is isolated, and kept because it is slow."""
    if shared not in boto_clients:
        # It would try a BadDigest again, for seconds.
        config = Config(signature_version="s3v4", retries={"total_max_attempts": 1})
        boto_clients[shared] = stock_boto3(shared, config=config, verify=str(certificates[0]))
    return boto_clients[shared]


@pytest.fixture
def bucket(shared, s3):
    shared.behaviour = "accepts"
    name = f"bucket-{next(_numbers)}"
    s3.create_bucket(Bucket=name)
    return name


@pytest.fixture
def at(bucket):
    return {"Bucket": bucket, "Key": "k"}


@pytest.fixture
def send(shared):
    return partial(raw.send, shared)


@pytest.fixture
def refusal():
    """Makes a boto3 call that must fail, and gives its code."""

    def call(method, **arguments):
        with pytest.raises(ClientError) as caught:
            method(**arguments)
        return caught.value.response["Error"]["Code"]

    return call
