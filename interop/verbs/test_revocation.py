"""What a token lets a server do, and for how long."""

import asyncio
from contextlib import AsyncExitStack
from dataclasses import replace

import pytest

from interop.endpoint import assert_same
from interop.verbs.support import BUCKET, domain_of
from s3rdma import NotFoundError
from s3rdma.memory.block import borrow
from s3rdma.rdma.provider import Access
from s3rdma.rdma.tokens import RcToken
from s3rdma.server.errors import S3Error
from tests.support.data import MIB, noise

DATA = noise(MIB)
REFUSED = "remote access error"


@pytest.fixture
async def stored(server):
    async with server.client(rdma="off") as client:
        await client.put(BUCKET, "held", DATA)
        await client.put(BUCKET, "free", DATA)


async def test_a_write_that_is_only_slow_lands(server, client, stored):
    buffer = bytearray(MIB)
    reading = asyncio.create_task(client.get_into(BUCKET, "held", buffer))
    await server.has_held_one()

    status, _ = await server.release()

    assert (status, (await reading).path) == (206, "rc")
    assert_same(buffer, DATA)


@pytest.mark.parametrize("kind", ["bytearray", "allocation"])
async def test_a_write_after_a_cancel_is_refused(server, client, stored, kind):
    async with AsyncExitStack() as stack:
        buffer = bytearray(MIB)
        if kind == "allocation":
            buffer = await stack.enter_async_context(client.allocate(MIB))
        await cancel_once_held(server, client.get_into(BUCKET, "held", buffer))
        # The same memory is registered anew, and still the old token must not open it.
        assert (await client.get_into(BUCKET, "free", buffer)).path == "rc"
        buffer[:] = bytes(MIB)

        status, body = await server.release()

        assert (status, REFUSED in body) == (500, True)
        assert_same(buffer, bytes(MIB))


async def test_a_write_after_a_cancel_misses_the_pool(server, client, stored, tmp_path):
    await cancel_once_held(server, client.download_file(BUCKET, "held", tmp_path / "file"))
    assert (await client.download_file(BUCKET, "free", tmp_path / "file")).path == "rc"

    assert REFUSED in (await server.release())[1]


async def test_a_write_after_a_time_out_is_refused(server, stored):
    buffer = bytearray(MIB)
    async with server.client(read_timeout=3, max_attempts=20) as client:
        result = await client.get_into(BUCKET, "held", buffer)
        assert result.fallbacks == {"no_reply": 1}
        assert_same(buffer, DATA)
        buffer[:] = bytes(MIB)
        await server.has_held_one()

        assert REFUSED in (await server.release())[1]
    assert_same(buffer, bytes(MIB))


async def test_a_read_after_a_cancel_stores_nothing(server, client):
    await client.delete(BUCKET, "held")
    await cancel_once_held(server, client.put(BUCKET, "held", DATA))

    assert REFUSED in (await server.release())[1]
    with pytest.raises(NotFoundError):
        await client.head(BUCKET, "held")


async def cancel_once_held(server, call):
    task = asyncio.create_task(call)
    await server.has_held_one()
    task.cancel()
    with pytest.raises(asyncio.CancelledError):
        await task


async def test_a_window_for_a_put_cannot_be_written(provider, initiator):
    memory = bytearray(b"mine")
    async with initiator.open(
        borrow(provider, memoryview(memory), Access.READ).token, "::1"
    ) as window:
        assert await window.read(0, 4) == b"mine"
        with pytest.raises(OSError, match=REFUSED):
            await window.write(0, b"evil")
    assert memory == b"mine"


async def test_a_window_for_a_get_cannot_be_read(provider, initiator):
    memory = bytearray(4)
    token = borrow(provider, memoryview(memory), Access.WRITE).token
    async with initiator.open(token, "::1") as window:
        await window.write(0, b"data")
        with pytest.raises(OSError, match=REFUSED):
            await window.read(0, 4)
    assert memory == b"data"


@pytest.mark.parametrize("offset", [-1, 1])
async def test_the_bytes_beside_a_window_are_out_of_reach(provider, initiator, offset):
    memory = bytearray(12)
    token = borrow(provider, memoryview(memory)[4:8], Access.WRITE).token
    async with initiator.open(token, "::1") as window:
        with pytest.raises(OSError, match=REFUSED):
            await window.write(offset, b"evil")
    assert memory == bytes(12)


def test_a_buffer_is_locked_while_it_is_registered_and_no_longer(provider):
    memory = bytearray(8)
    with memoryview(memory) as view:
        window = borrow(provider, view, Access.WRITE)
    with pytest.raises(BufferError):
        memory.clear()

    window.close(settled=True)

    memory.clear()


@pytest.mark.parametrize("settled", [True, False])
async def test_an_ended_token_misses_even_if_its_key_is_reused(
    binding, provider, initiator, settled
):
    """SoftRoCE seldom repeats a key, so the old token is given the new key, as mlx5 would."""
    memory = bytearray(4)
    ended = borrow(provider, memoryview(memory), Access.WRITE)
    ended.close(settled=settled)
    current = borrow(provider, memoryview(memory), Access.WRITE).token
    stale = replace(RcToken.decode(ended.token), rkey=RcToken.decode(current).rkey)

    async with initiator.open(current, "::1") as window:
        await window.write(0, b"good")
    async with initiator.open(stale.encode(), "::1") as window:
        with pytest.raises(OSError, match=REFUSED):
            await window.write(0, b"late")

    assert memory == b"good"


def test_a_key_in_quarantine_is_not_handed_out(provider, monkeypatch):
    """SoftRoCE seldom repeats a key, so here the first two are made to count as revoked."""
    offered = []
    monkeypatch.setattr(
        domain_of(provider)._quarantine,
        "forbids",
        lambda key, _: offered.append(key) or len(offered) < 3,
    )

    token = RcToken.decode(borrow(provider, memoryview(bytearray(8)), Access.WRITE).token)

    assert len(set(offered)) == 3
    assert token.rkey == offered[-1]


def test_an_unsettled_window_puts_its_key_in_quarantine(provider):
    for settled in (True, False):
        window = borrow(provider, memoryview(bytearray(8)), Access.WRITE)
        token = RcToken.decode(window.token)
        window.close(settled=settled)
        addresses = range(token.address, token.address + token.size)
        assert domain_of(provider)._quarantine.forbids(token.rkey, addresses) is not settled


@pytest.mark.parametrize(
    ("change", "peer"),
    [({}, "198.51.100.9"), ({"size": 1 << 40}, "::1"), ({"address": (1 << 64) - 1}, "::1")],
)
async def test_the_server_refuses_a_token_without_dialling(provider, initiator, change, peer):
    token = RcToken.decode(borrow(provider, memoryview(b"data"), Access.READ).token)

    with pytest.raises(S3Error) as refusal:
        async with initiator.open(replace(token, **change).encode(), peer):
            pass

    assert refusal.value.code == "InvalidRDMAToken"
