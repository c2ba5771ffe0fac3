"""The conformance suite's transfers again: over `dc`, and in a Python that has no pyverbs.

Each kind runs once, since the guest is slow. The server uses the same binding as the client.
"""

from contextlib import closing
from dataclasses import replace

import boto3
import pytest

from interop import test_transfers as suite
from interop.endpoint import THRESHOLD
from interop.verbs.support import ServerProcess, use_binding
from tests.support.data import KIB, PART, noise


@pytest.fixture(
    scope="module",
    params=[
        pytest.param(("dc", "pyverbs"), marks=pytest.mark.guest),
        pytest.param(("dc", "ctypes"), marks=pytest.mark.guest),
        ("rc", "ctypes"),
    ],
    ids="-".join,
)
def endpoint(endpoint, request):
    provider, binding = request.param
    with pytest.MonkeyPatch.context() as patch:
        use_binding(binding, patch)
        if provider == "dc":
            patch.setenv("STANDIN_DEVICES", "rxe0")
        with closing(ServerProcess(dc=provider == "dc")) as server:
            boto = boto3.client("s3", endpoint_url=server.url, config=endpoint.boto.meta.config)
            with closing(boto):
                yield replace(endpoint, url=server.url, rdma=provider, boto=boto)


@pytest.fixture(scope="module")
def workplace(endpoint):
    with endpoint.scratch(None) as place:
        yield place


@pytest.fixture
async def client(endpoint):
    async with endpoint.client() as client:
        yield client


@pytest.fixture
def place(endpoint, client, scratch, bucket, key):
    return endpoint, client, scratch, bucket, key


@pytest.mark.parametrize("size", [THRESHOLD, PART + 1])
async def test_put(place, size):
    await suite.test_put(*place, size)


async def test_get_into(place):
    await suite.test_get_into(*place, THRESHOLD + 1)


async def test_get_and_a_range(endpoint, client, scratch, bucket, key):
    scratch.write(key, noise(suite.LARGE))

    await suite.test_get(endpoint, client, bucket, key)
    await suite.test_range(endpoint, client, bucket, key, 4 * KIB + 1, THRESHOLD + 3)


async def test_registered_memory_both_ways(place):
    await suite.test_registered_memory_both_ways(*place)
