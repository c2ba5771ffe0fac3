"""Leaks, limits, forks and a server that dies."""

import asyncio
import gc
import os
import resource
import threading
import weakref
from contextlib import closing, suppress

import pytest

from interop.endpoint import assert_same
from interop.verbs.support import (
    BUCKET,
    LOOPBACK,
    ServerProcess,
    domain_of,
    eventually,
    holdings,
    in_child,
    listener_of,
)
from s3rdma import NotFoundError, RdmaSettings, RdmaUnavailableError, TransportError
from s3rdma.rdma.provider import Access, RegistrationError
from s3rdma.rdma.verbs.rc import RcProvider
from tests.support.data import KIB, MIB, PART, noise

NOBODY = 65534


@pytest.fixture
def own_server():
    with closing(ServerProcess()) as server:
        yield server


async def test_nothing_leaks_in_100_transfers(binding, own_server, tmp_path):
    data = noise(64 * KIB)

    async def transfer(client, rounds):
        for _ in range(rounds):
            await client.put(BUCKET, "key", data)
            await client.get_into(BUCKET, "key", bytearray(len(data)))
            await client.download_file(BUCKET, "key", tmp_path / "file")
            await client.upload_file(tmp_path / "file", BUCKET, "key")
            with suppress(NotFoundError):
                await client.get_into(BUCKET, "absent", bytearray(len(data)))

    # librdmacm and the server each keep a device open after its first use.
    async with own_server.client(rdma_threshold=1) as client:
        await transfer(client, 1)
    await eventually(lambda: holdings(own_server.pid)["cm_id"] == 0)
    gc.collect()
    at_rest, server_at_rest = holdings(), holdings(own_server.pid)

    async with own_server.client(rdma_threshold=1) as client:
        await transfer(client, 1)
        at_work = holdings()
        await transfer(client, 25)
        assert holdings() == at_work
        assert (client.stats.rdma_bytes, client.stats.http_bytes) == (104 * len(data), 0)

    assert all(at_work[kind] > at_rest[kind] for kind in ("mr", "qp", "cm_id", "fd"))
    assert holdings() == at_rest
    assert not [thread for thread in threading.enumerate() if "listener" in thread.name]
    await eventually(lambda: holdings(own_server.pid) <= server_at_rest)


async def test_the_server_is_killed_in_mid_transfer(own_server):
    data = noise(2 * PART + MIB)
    buffer = bytearray(len(data))
    async with own_server.client(max_attempts=2) as client:
        await client.put(BUCKET, "key", data)
        registrations = holdings()["mr"]

        async def kill_once_the_second_range_arrives():
            while buffer[PART : PART + 64] != data[PART : PART + 64]:
                await asyncio.sleep(0)
            own_server.close()

        killing = asyncio.create_task(kill_once_the_second_range_arrives())
        with pytest.raises(TransportError):
            await client.get_into(BUCKET, "key", buffer)

        assert killing.done()
        assert holdings()["mr"] == registrations
        connections = listener_of((await client._lifetime.running()).provider)._connections
        await eventually(lambda: not connections)
    buffer.clear()  # Nothing holds it any more.


def test_a_low_memlock_limit_as_an_ordinary_user(server):
    async def transfer():
        async with server.client() as client:
            assert (await client.put(BUCKET, "small", noise(MIB))).path == "rc"
            result = await client.put(BUCKET, "large", noise(PART))
            assert (result.path, result.fallbacks) == ("http", {"memlock": 1})
            assert_same(await client.get(BUCKET, "large"), noise(PART))
        async with server.client(require_rdma=True) as client:
            buffer = bytearray(PART)
            with pytest.raises(RdmaUnavailableError, match=r"MEMLOCK is 4,096 KiB.*ulimit -l"):
                await client.get_into(BUCKET, "large", buffer)
            buffer.clear()

    def limited():
        resource.setrlimit(resource.RLIMIT_MEMLOCK, (4 * MIB, 4 * MIB))
        if os.getuid() == 0:
            os.setuid(NOBODY)
        asyncio.run(transfer())

    asyncio.run(put_and_get(server.client()))  # Imports what that user may be unable to read.
    in_child(limited)


async def put_and_get(client):
    async with client:
        await client.put(BUCKET, "forked", noise(MIB))
        assert_same(await client.get(BUCKET, "forked"), noise(MIB))
        assert client.stats.path == "rc"


async def test_a_forked_child_leaves_its_parents_registrations_alone(binding, initiator):
    provider = RcProvider(RdmaSettings(), LOOPBACK)
    memory = provider.allocate(4 * KIB)
    region = provider.register(memory, Access.WRITE)

    def misuse():
        nonlocal provider, region
        with pytest.raises(RegistrationError, match="fork"):
            region.token(0, 1)
        with pytest.raises(RegistrationError, match="fork"):
            provider.register(memory, Access.READ)
        assert os.readlink(f"/proc/self/fd/{domain_of(provider).device.cmd_fd}") == os.devnull
        region.close()
        provider.close()
        domain = weakref.ref(domain_of(provider))
        provider = region = None
        gc.collect()
        assert domain() is not None

    with closing(provider):
        await asyncio.to_thread(in_child, misuse)
        memory[0] = 1  # With copy-on-write, this would part the page from the device's.
        async with initiator.open(region.token(1, 5), "127.0.0.1") as window:
            await window.write(0, b"after")
    assert memory[:6] == b"\x01after"


async def test_one_client_serves_both_sides_of_a_fork(server, client):
    await client.put(BUCKET, "forked", noise(MIB))

    await asyncio.to_thread(in_child, lambda: asyncio.run(put_and_get(client)))

    await put_and_get(client)
