"""The conformance suite's transfers again: over `dc`, and in a Python that has no pyverbs.

The server uses the same binding as the client.
"""

from contextlib import closing
from dataclasses import replace

import boto3
import pytest

from interop.test_transfers import *  # noqa: F403
from interop.verbs.support import ServerProcess, use_binding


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
