"""What only the direct transport promises: no copies, and nothing left behind by a cancel."""

import asyncio
import os
import ssl
import tracemalloc

import httpx
import pytest
from hypothesis import given
from hypothesis import strategies as st

from s3rdma.http import DirectTransport
from s3rdma.http.base import StaleConnectionError
from tests.http.direct import fetch, send
from tests.http.scripted import OK, replying, scripted
from tests.support.data import MIB, noise


@pytest.fixture
async def transport(certificates):
    async with DirectTransport(ssl_context=ssl.create_default_context(cafile=certificates[0])) as t:
        yield t


async def test_neither_direction_copies_the_body(transport):
    data, received = memoryview(noise(24 * MIB)), memoryview(bytearray(24 * MIB))

    async def script(peer):
        await peer.head()
        missing = len(data)
        while missing:
            missing -= len(await peer.reader.read(min(missing, 65536)))
        await peer.send(b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n" % len(data))
        await peer.send(*(data[at : at + 65536] for at in range(0, len(data), 65536)))

    async with scripted(script) as server:
        tracemalloc.start()
        try:
            await fetch(transport, server, received, data)
            _, peak = tracemalloc.get_traced_memory()
        finally:
            tracemalloc.stop()
    assert received.obj == data.obj
    assert peak < 2 * MIB


async def test_a_reply_is_never_written_past_the_view(transport):
    memory = bytearray(b"....")
    async with scripted(replying(OK.replace(b": 2", b": 4") + b"!!")) as server:
        assert await fetch(transport, server, memoryview(memory)[:2]) == 2
    assert memory == b"ok.."


async def test_bytes_after_a_reply_are_never_taken_for_the_next_reply(transport):
    async with scripted(replying(OK + OK.replace(b"ok", b"no"))) as server:
        for _ in range(2):
            view = memoryview(bytearray(2))
            await fetch(transport, server, view)
            assert view == b"ok"
        assert len(server.connections) == 2


async def test_a_reused_connection_that_dies_unanswered_is_called_stale(transport):
    async def script(peer):
        await peer.request()
        await peer.send(OK)
        await peer.request()

    async with scripted(script) as server:
        await fetch(transport, server, memoryview(bytearray(2)))
        with pytest.raises(StaleConnectionError):
            await send(transport, server)


@pytest.mark.parametrize("then", ["close", "stop reading"])
async def test_an_early_refusal_stops_the_upload(transport, serve, then):
    async def refuse(peer):
        await peer.head()
        await peer.send(b"HTTP/1.1 403 Forbidden\r\nContent-Length: 0\r\n\r\n")
        if then == "close":
            peer.writer.transport.abort()
        await asyncio.Event().wait()

    body = memoryview(bytes(64 * MIB))
    async with serve(refuse) as server:
        for _ in range(10):
            reply = await send(transport, server, body)
            await reply.aclose()
            assert reply.status == 403


@pytest.mark.parametrize("framing", [b"", b"Content-Length: 200000\r\n"])
async def test_a_late_reader_gets_all_that_came_before_the_close(transport, serve, framing):
    head = b"HTTP/1.1 200 OK\r\nConnection: close\r\n%b\r\n" % framing
    async with serve(replying(head + noise(200_000), close=True)) as server:
        reply = await send(transport, server)
        await server.all_closed()
        received = b""
        while piece := await reply.read_some():
            received += piece
            await asyncio.sleep(0.01)
        await reply.aclose()
    assert received == noise(200_000)


async def test_an_upload_that_drains_slowly_is_no_stall(transport):
    async def sip(peer):
        await peer.head()
        for _ in range(32):
            await peer.reader.readexactly(MIB // 16)
            await asyncio.sleep(0.07)
        await peer.send(OK)

    async with scripted(sip) as server:
        assert await fetch(transport, server, memoryview(bytearray(2)), bytes(2 * MIB), timeout=1.5)


async def test_a_slow_body_is_no_stall(transport):
    async def trickle(peer):
        await peer.request()
        await peer.send(b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n" % (4 * MIB))
        for _ in range(15):
            await asyncio.sleep(0.1)
            await peer.send(b"x")
        await peer.send(bytes(4 * MIB - 15))

    async with scripted(trickle) as server:
        assert await fetch(transport, server, memoryview(bytearray(4 * MIB)), timeout=1) == 4 * MIB


async def test_a_cut_body_gives_what_arrived_and_then_the_error(transport):
    reply = b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n" % (4 * MIB) + noise(300_000)
    view = memoryview(bytearray(4 * MIB))
    async with scripted(replying(reply, close=True)) as server:
        exchange = await send(transport, server)
        assert await exchange.readinto(view) == 300_000
        with pytest.raises(httpx.RemoteProtocolError, match="mid-reply"):
            await exchange.readinto(view)
        await exchange.aclose()
    assert view[:300_000] == noise(300_000)


@pytest.mark.parametrize("value", ["a\r\nx-injected: 1", "a\nb", "a\rb"])
async def test_a_line_break_in_a_header_is_refused(transport, value):
    async with scripted(replying(OK)) as server:
        with pytest.raises(httpx.LocalProtocolError):
            await send(transport, server, headers={"x": value})


async def test_a_cancel_at_any_turn_of_the_loop_leaves_nothing_behind(transport, serve):
    """It lands in turn on connecting, the handshake, sending, waiting and receiving."""
    size = 300_000
    head = b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n" % size
    script = replying(head[:10], head[10:], noise(size)[:1000], noise(size)[1000:])
    async with serve(script) as server:
        fds = len(os.listdir("/dev/fd"))
        for turns in range(100_000):
            source, target = bytearray(size), bytearray(size)
            with memoryview(source) as body, memoryview(target) as view:
                task = asyncio.create_task(fetch(transport, server, view, body))
                for _ in range(turns):
                    await asyncio.sleep(0)
                finished = not task.cancel()
                await asyncio.wait([task])
            if finished:
                break
            source.clear()  # BufferError if anything still holds the caller's memory.
            target.clear()
        assert turns > 5
        assert (task.result(), target) == (size, noise(size))

        await transport.aclose()
        await server.all_closed()
        await asyncio.sleep(0.05)
        assert len(os.listdir("/dev/fd")) <= fds


FRAGMENTS = [
    *(b"HTTP/1.1 %d X\r\n" % status for status in (100, 101, 200, 204, 206, 999)),
    b"HTTP/1.0 200\r\n",
    b"Content-Length: 2\r\n",
    b"Content-Length: 99999999999999999999999\r\n",
    b"Content-Length:\r\n",
    b"Transfer-Encoding: chunked\r\n",
    b"Transfer-Encoding: gzip, chunked\r\n",
    b"Connection: upgrade\r\nUpgrade: h2c\r\n",
    b"Connection: close\r\n",
    b"\r\n",
    b"\n",
    b" folded\r\n",
    b"2\r\nok\r\n",
    b"ffffffffffffffffff\r\n",
    b"0\r\n\r\n",
]


@given(
    st.sampled_from([b"", b"HTTP/1.1 200 OK\r\n"]),
    st.lists(st.sampled_from(FRAGMENTS) | st.binary(max_size=8), max_size=10),
    st.sampled_from([b"", b"\r\n", b"\r\nok", b"\r\n2\r\nok\r\n0\r\n\r\n"]),
)
def test_any_reply_gives_a_response_or_a_transport_error(start, middle, end):
    async def check():
        script = replying(start, *middle, end, close=True)
        async with scripted(script) as server, DirectTransport() as transport:
            try:
                return await fetch(transport, server, memoryview(bytearray(64)))
            except httpx.TransportError as error:
                return error

    outcome = asyncio.run(check())
    assert not isinstance(outcome, httpx.TimeoutException)
    assert isinstance(outcome, httpx.TransportError) or outcome <= len(b"".join([*middle, end]))
