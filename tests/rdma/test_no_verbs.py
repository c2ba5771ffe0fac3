import logging
import sys

import pytest

from s3rdma import ConfigurationError, InvalidArgumentError, RdmaUnavailableError
from s3rdma.rdma.verbs import abi
from s3rdma.rdma.verbs.binding import find_binding
from s3rdma.server.service import Service
from tests.support.data import MIB, noise

REMEDY = "libibverbs cannot be loaded .*; install rdma-core"


async def test_auto_uses_http_and_says_why(server, caplog):
    caplog.set_level(logging.INFO, "s3rdma")
    async with server.client(rdma="auto") as client:
        result = await client.put("bucket", "key", noise(MIB))

    assert (result.path, result.fallbacks) == ("http", {"no_provider": 1})
    assert "libibverbs cannot be loaded" in caplog.text


async def test_require_rdma_gives_the_remedy_and_stores_nothing(server):
    async with server.client(rdma="auto", require_rdma=True) as client:
        with pytest.raises(RdmaUnavailableError, match=REMEDY):
            await client.put("bucket", "key", noise(MIB))

    assert server.requests == []


@pytest.mark.parametrize("name", ["dc", "rc"])
async def test_a_provider_named_outright_fails_at_once(server, name):
    with pytest.raises(RdmaUnavailableError, match=REMEDY):
        async with server.client(rdma=name):
            pass


def test_without_pyverbs_ctypes_serves_unless_pyverbs_is_demanded(monkeypatch):
    monkeypatch.setattr(abi, "verbs", object)
    monkeypatch.setattr(abi, "pinning", object)
    monkeypatch.setitem(sys.modules, "pyverbs.device", None)
    assert find_binding().name == "ctypes"

    monkeypatch.setenv("S3RDMA_VERBS", "pyverbs")
    with pytest.raises(RdmaUnavailableError, match=r"pyverbs cannot be imported .*; unset"):
        find_binding()
    monkeypatch.setenv("S3RDMA_VERBS", "cffi")
    with pytest.raises(ConfigurationError, match="set it to pyverbs or ctypes"):
        find_binding()


def test_a_library_that_lacks_a_function_is_too_old():
    with pytest.raises(OSError, match="too old to have ibv_of_the_future"):
        abi.load("libc.so.6", {"ibv_of_the_future": (None,)})


def test_the_rc_server_gives_the_remedy():
    with pytest.raises(RdmaUnavailableError, match=REMEDY):
        Service(rdma="rc")


@pytest.mark.parametrize(("rdma", "network"), [("shm", "10.0.0.0/8"), ("rc", "nonsense")])
def test_networks_to_dial_are_checked(rdma, network):
    with pytest.raises(InvalidArgumentError, match="networks"):
        Service(rdma=rdma, also_dial=[network])
