"""Two ports at once, and the next port when one fails. The device that this adds stays, so this
file's name sorts after those that expect the guest's one."""

import asyncio
from collections import Counter
from contextlib import closing
from pathlib import Path

import pytest

from interop.endpoint import assert_same
from interop.verbs.support import BUCKET, ServerProcess, doctor, eventually, rails_of, shell
from s3rdma import RdmaSettings
from tests.support.data import MIB, PART, noise

pytestmark = pytest.mark.guest

FIRST, SECOND = DEVICES = "rxe_bond", "rxe0"
BOTH = ",".join(DEVICES)
DATA = noise(MIB)
CARRIED = 200  # Packets. One MiB takes 256, and making a connection a few.


@pytest.fixture(scope="module")
def server():
    shell("ip link add rail mtu 9000 up type dummy && ip address add 203.0.113.1/24 dev rail")
    shell(f"rdma link add {FIRST} type rxe netdev rail")
    with closing(ServerProcess(dc=True)) as server:
        yield server
    shell("ip link set rail down")


@pytest.fixture(autouse=True)
def both_are_mlx5(server, monkeypatch):
    monkeypatch.setenv("STANDIN_DEVICES", BOTH)
    shell("ip link set rail up")


async def packets():
    await asyncio.sleep(0.05)  # The kernel caches a reading for 10 ms.
    counter = "/sys/class/infiniband/{}/ports/1/hw_counters/rcvd_pkts"
    return Counter({name: int(Path(counter.format(name)).read_text()) for name in DEVICES})


async def carriers(client, buffer=None):
    """The devices that carry a write and a read. Nothing may go by HTTP."""
    before, buffer = await packets(), bytearray(MIB) if buffer is None else buffer
    buffer[:] = DATA
    stored = await client.put(BUCKET, "key", buffer)
    buffer[:] = bytes(MIB)
    loaded = await client.get_into(BUCKET, "key", buffer)
    assert_same(buffer, DATA)
    assert stored.http_bytes == loaded.http_bytes == 0, client.stats.describe_path()
    return {name for name, count in (await packets() - before).items() if count > CARRIED}


async def set_link(client, state):
    rail = rails_of((await client._lifetime.running()).provider)[0]
    shell(f"ip link set rail {state}")
    await eventually(lambda: (rail.problem() is None) == (state == "up"))


@pytest.mark.parametrize("provider", ["rc", "dc"])
async def test_both_rails_carry_and_one_carries_on(server, provider):
    settings = RdmaSettings(device=BOTH, rails=2)
    async with (
        server.client(rdma=provider, rdma_settings=settings) as client,
        client.allocate(MIB) as allocation,
    ):
        assert await carriers(client) == await carriers(client, allocation) == set(DEVICES)

        await set_link(client, "down")
        assert await carriers(client) == await carriers(client, allocation) == {SECOND}

        if provider == "dc":  # rc makes no connection on SoftRoCE after this; see docs/rdma.md.
            await set_link(client, "up")
            assert await carriers(client) == await carriers(client, allocation) == set(DEVICES)


async def test_a_rail_goes_down_in_mid_transfer(server):
    data, seen = noise(4 * PART), []

    def cut(*progress):
        if not seen:
            seen.append(shell("ip link set rail down"))

    async with server.client(rdma="off") as client:
        await client.put(BUCKET, "large", data)
    settings = RdmaSettings(device=BOTH, rails=2)
    async with server.client(rdma_settings=settings, max_concurrency=2) as client:
        assert_same(await client.get(BUCKET, "large", progress=cut), data)

        assert client.stats.rdma_bytes >= 3 * PART
        assert await carriers(client) == {SECOND}


async def test_one_rail_moves_to_the_next_port_with_its_pool(server, tmp_path):
    async with server.client(rdma="dc", rdma_settings=RdmaSettings(device=BOTH)) as client:
        assert await carriers(client) == {FIRST}
        await client.download_file(BUCKET, "key", tmp_path / "before")

        await set_link(client, "down")

        assert await carriers(client) == {SECOND}
        assert (await client.download_file(BUCKET, "key", tmp_path / "after")).path == "dc"
    assert_same((tmp_path / "after").read_bytes(), DATA)


async def test_with_every_port_down_the_bytes_go_by_http_at_once(server):
    async with server.client(rdma_settings=RdmaSettings(device=FIRST)) as client:
        await set_link(client, "down")

        assert (await client.put(BUCKET, "key", DATA)).fallbacks == {"no_provider": 1}


def test_a_bond_that_takes_no_target_is_passed_over_and_named(server, monkeypatch):
    monkeypatch.setenv("STANDIN_NO_LAG_DCT", FIRST)

    status, checks = doctor(f"s3://{BUCKET} --device {BOTH} --endpoint-url {server.url}")

    assert (status, checks["write"]["status"]) == (0, "ok")
    assert checks["provider"]["summary"].startswith(f"dc on {SECOND}")
    assert checks["ports"]["summary"].startswith(f"{FIRST} port 1 cannot make a DC target")
    assert "lag_dct" in checks["ports"]["next_step"]


def test_doctor_tries_each_rail(server):
    status, checks = doctor(f"s3://{BUCKET} --device {BOTH} --rails 3 --endpoint-url {server.url}")

    assert (status, checks["rails"]["status"]) == (0, "warning")
    assert [checks[f"rail {number}"]["status"] for number in (1, 2)] == ["ok", "ok"]
