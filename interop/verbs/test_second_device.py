"""A host with several devices."""

import asyncio
import subprocess
from contextlib import closing

import pytest

from interop.endpoint import assert_same
from interop.verbs.support import (
    BUCKET,
    LOOPBACK,
    ServerProcess,
    eventually,
    in_child,
    listener_of,
    shell,
)
from s3rdma import Credentials, RdmaSettings, RdmaUnavailableError
from s3rdma.rdma.verbs.rc import RcProvider
from tests.support.data import MIB, noise

pytestmark = pytest.mark.guest

ADDRESSES = ["198.51.100.1", "2001:db8::1"]
CREDENTIALS = Credentials("guest", "not-the-default")
DATA = noise(MIB)


@pytest.fixture(scope="module", autouse=True)
def rxe1():
    """Tests use it in child processes: librdmacm never closes a device, which then cannot go.
    The last test removes it."""
    shell("ip link add dummy1 mtu 9000 up type dummy")
    shell(f"ip address add {ADDRESSES[0]}/24 dev dummy1")
    shell(f"ip address add {ADDRESSES[1]}/64 dev dummy1 nodad")
    shell("rdma link add rxe1 type rxe netdev dummy1")


async def round_trip(server, **options):
    async with server.client(credentials=CREDENTIALS, **options) as client:
        await client.put(BUCKET, "key", DATA)
        assert_same(await client.get(BUCKET, "key"), DATA)
        return client.stats, str((await client._lifetime.running()).provider)


@pytest.mark.parametrize("address", ADDRESSES)
def test_the_device_that_routes_to_the_endpoint_is_taken(address):
    def check():
        stats, port_gid = asyncio.run(round_trip(server))
        assert (stats.path, port_gid) == ("rc", f"rxe1 port 1, listening on {address}")

    with closing(ServerProcess(host=address, credentials=CREDENTIALS)) as server:
        in_child(check)


@pytest.mark.parametrize(("also_dial", "path"), [([], "http"), (["198.51.100.0/24"], "rc")])
def test_the_server_dials_another_address_only_if_told_to(also_dial, path):
    def check():
        settings = RdmaSettings(device="rxe1", rc_peers=[ADDRESSES[0]])
        stats, _ = asyncio.run(round_trip(server, rdma_settings=settings))
        assert stats.path == path

    options = {"host": "192.0.2.1", "credentials": CREDENTIALS, "also_dial": also_dial}
    with closing(ServerProcess(**options)) as server:
        in_child(check)


def test_a_port_that_is_down_is_named():
    shell("ip link add dummy2 type dummy && rdma link add rxe2 type rxe netdev dummy2")

    with pytest.raises(RdmaUnavailableError, match="the link is down on rxe2 port 1; check"):
        RcProvider(RdmaSettings(device="rxe2"), LOOPBACK)


def test_transfers_go_on_over_http_when_the_device_is_removed():
    async def check():
        async with server.client(rdma_settings=RdmaSettings(device="rxe1")) as client:
            assert (await client.put(BUCKET, "key", DATA)).path == "rc"
            listener = listener_of((await client._lifetime.running()).provider)
            subprocess.Popen(["rdma", "link", "delete", "rxe1"])  # It waits for this process.
            await eventually(lambda: listener.failure)

            result = await client.put(BUCKET, "key", DATA[::-1])

            assert (result.path, result.fallbacks) == ("http", {"no_provider": 1})
            assert_same(await client.get(BUCKET, "key"), DATA[::-1])

    with closing(ServerProcess()) as server:
        in_child(lambda: asyncio.run(check()))
