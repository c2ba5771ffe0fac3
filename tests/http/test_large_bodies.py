"""Large bodies are delivered in batches, and on some processors through a stage."""

import asyncio
import mmap
import socket
import struct
from contextlib import asynccontextmanager

import httpx
import pytest

from s3rdma.http import DirectTransport, staging
from tests.http.direct import fetch, send
from tests.http.scripted import OK, Scripted, scripted
from tests.support.data import MIB, noise

SIZE = 6 * MIB + 123
HEAD = b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n" % SIZE


@pytest.fixture(params=[False, True], ids=["in place", "staged"])
async def transport(request, monkeypatch):
    stagings, room = [], staging.room
    monkeypatch.setattr(staging, "_HAS_SLOW_COPY", request.param)
    monkeypatch.setattr(staging, "room", lambda *span: stagings.append(span) or room(*span))
    async with DirectTransport() as transport:
        yield transport
    assert bool(stagings) == request.param


def like_a_bytearray(size):
    return memoryview(mmap.mmap(-1, 16 + size))[16:]


async def test_bodies_that_arrive_together_each_land_whole(transport):
    bodies = [noise(SIZE + 8)[shift:][:SIZE] for shift in range(8)]
    views = [like_a_bytearray(SIZE) for _ in bodies]

    async def script(peer):
        _, number = await peer.request()
        body = bodies[int(number)]
        await peer.send(HEAD, *(body[at : at + 700_001] for at in range(0, SIZE, 700_001)))

    async with scripted(script) as server:
        await asyncio.gather(
            *(fetch(transport, server, view, b"%d" % number) for number, view in enumerate(views))
        )
    assert [bytes(view) == body for view, body in zip(views, bodies, strict=True)] == [True] * 8


async def test_a_stalled_body_keeps_the_bytes_of_an_unfinished_batch(transport):
    async def stall(peer):
        await peer.request()
        await peer.send(HEAD)
        await asyncio.sleep(0.1)
        await peer.send(noise(100_000))
        await peer.until_closed()

    view = like_a_bytearray(SIZE)
    async with scripted(stall) as server:
        reply = await send(transport, server, timeout=1)
        assert await reply.readinto(view) == 100_000
        with pytest.raises(httpx.ReadTimeout):
            await reply.readinto(view)
        await reply.aclose()
    assert view[:100_000] == noise(100_000)


async def test_a_small_reply_after_a_large_one_is_not_held_back(transport):
    async def script(peer):
        await peer.request()
        await peer.send(HEAD, noise(SIZE))
        await peer.request()
        await peer.send(OK)
        await peer.until_closed()

    async with scripted(script) as server:
        assert await fetch(transport, server, like_a_bytearray(SIZE)) == SIZE
        assert await fetch(transport, server, memoryview(bytearray(2)), timeout=5) == 2
        assert len(server.connections) == 1


@asynccontextmanager
async def answered_by_hand(transport, head):
    """A reply and the server's blocking socket, so that a test acts between turns of the loop."""
    loop = asyncio.get_running_loop()
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.setblocking(False)
        server = Scripted(f"http://127.0.0.1:{listener.getsockname()[1]}")
        sending = asyncio.ensure_future(send(transport, server, timeout=5))
        peer, _ = await loop.sock_accept(listener)
    with peer:
        await loop.sock_recv(peer, 4096)
        peer.settimeout(5)
        peer.sendall(head)
        reply = await sending
        try:
            yield server, peer, reply
        finally:
            await reply.aclose()


async def test_a_reset_is_not_taken_for_the_end_of_a_body_with_no_length():
    async with (
        DirectTransport() as transport,
        answered_by_hand(transport, b"HTTP/1.1 200 OK\r\n\r\n") as (_, peer, reply),
    ):
        peer.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        peer.close()
        with pytest.raises(httpx.ReadError, match="reset"):
            await reply.readinto(like_a_bytearray(SIZE))


async def test_the_request_after_a_large_body_needs_no_turn_of_the_loop(transport):
    async with answered_by_hand(transport, HEAD) as (server, peer, reply):
        view = like_a_bytearray(SIZE)
        await asyncio.gather(reply.readinto(view), asyncio.to_thread(peer.sendall, noise(SIZE)))
        await reply.aclose()
        sending = asyncio.ensure_future(send(transport, server))
        await asyncio.sleep(0)  # The task's first step, and nothing that it schedules.
        assert peer.recv(4096).startswith(b"PUT / ")
        peer.sendall(OK)
        await (await sending).aclose()
