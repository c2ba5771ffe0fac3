"""HTTP/1.1, asked alike of the direct transport and of httpx's own."""

import asyncio
import ssl

import httpx
import pytest

from tests.http.scripted import OK, replying, scripted
from tests.support.data import MIB, noise

CHUNKED = b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n"


@pytest.fixture
async def http(new_transport, certificates):
    transport = new_transport(ssl.create_default_context(cafile=certificates[0]))
    async with httpx.AsyncClient(transport=transport, timeout=30, trust_env=False) as client:
        yield client


@pytest.mark.parametrize("size", [0, 5, 16385, 9 * MIB + 1])
async def test_bodies_go_both_ways_on_one_connection(http, serve, size):
    async def echo(peer):
        while True:
            _, body = await peer.request()
            await peer.send(b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n" % len(body), body)

    async with serve(echo) as server:
        for _ in range(2):
            assert (await http.put(server.url, content=noise(size))).content == noise(size)
        assert len(server.connections) == 1


@pytest.mark.parametrize(
    "reply",
    [
        pytest.param(OK, id="length"),
        pytest.param(CHUNKED + b"1\r\no\r\n1;x=y\r\nk\r\n0\r\n\r\n", id="chunked"),
        pytest.param(CHUNKED + b"2\r\nok\r\n0\r\nX-Trailer: 1\r\n\r\n", id="trailer"),
        pytest.param(b"HTTP/1.1 100 Continue\r\n\r\n" + OK, id="100"),
        pytest.param(b"HTTP/1.1 103 Early Hints\r\nX-Trailer: 1\r\n\r\n" * 2 + OK, id="103"),
        pytest.param(OK.replace(b" OK", b" "), id="no reason"),
    ],
)
@pytest.mark.parametrize("byte_by_byte", [False, True])
async def test_framings(http, reply, byte_by_byte):
    pieces = [bytes([byte]) for byte in reply] if byte_by_byte else [reply]
    async with scripted(replying(*pieces)) as server:
        for _ in range(2):
            response = await http.get(server.url)
            assert (response.status_code, response.content) == (200, b"ok")
            assert "x-trailer" not in response.headers
        assert len(server.connections) == 1


async def test_a_large_chunked_body(http, serve):
    data = noise(MIB)
    chunks = [data[at : at + 70_000] for at in range(0, MIB, 70_000)]
    framed = b"".join(b"%x\r\n%b\r\n" % (len(chunk), chunk) for chunk in [*chunks, b""])
    async with serve(replying(CHUNKED + framed)) as server:
        assert (await http.get(server.url)).content == data


@pytest.mark.parametrize(
    "reply",
    [
        b"HTTP/1.1 200 OK\r\nConnection: close\r\n\r\nok",
        b"HTTP/1.0 200 OK\r\nContent-Length: 2\r\n\r\nok",
        b"HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: 2\r\n\r\nok",
    ],
)
async def test_a_connection_that_ends_with_its_reply_is_not_reused(http, serve, reply):
    async with serve(replying(reply, close=True)) as server:
        for _ in range(2):
            assert (await http.get(server.url)).content == b"ok"
            await server.all_closed()
        assert len(server.connections) == 2


@pytest.mark.parametrize(("method", "status"), [("HEAD", 200), ("GET", 304), ("GET", 204)])
async def test_replies_that_have_no_body(http, method, status):
    reply = b"HTTP/1.1 %d X\r\nContent-Length: 50\r\n\r\n" % status
    async with scripted(replying(reply)) as server:
        for _ in range(2):
            response = await http.request(method, server.url)
            assert (response.status_code, response.content) == (status, b"")
        assert len(server.connections) == 1


async def test_repeated_headers_are_joined(http):
    reply = OK.replace(b"\r\n", b"\r\nX-A: 1\r\nx-a:  2 \r\n", 1)
    async with scripted(replying(reply)) as server:
        assert (await http.get(server.url)).headers["x-a"] == "1, 2"


@pytest.mark.parametrize("byte_by_byte", [False, True])
async def test_a_folded_header_is_unfolded(http, byte_by_byte):
    reply = OK.replace(b"\r\n", b"\r\nX-A: 1\r\nX-B: one\r\n  two\r\n\tthree\r\n", 1)
    pieces = [bytes([byte]) for byte in reply] if byte_by_byte else [reply]
    async with scripted(replying(*pieces)) as server:
        response = await http.get(server.url)
    assert response.headers["x-b"].split() == ["one", "two", "three"]
    assert (response.headers["x-a"], response.content) == ("1", b"ok")


async def test_a_streamed_request_is_chunked(http):
    received = []

    async def script(peer):
        await peer.head()
        received.append(await peer.reader.readuntil(b"0\r\n\r\n"))
        await peer.send(OK)

    async def pieces():
        for piece in (b"ab", b"", b"c"):
            yield piece

    async with scripted(script) as server:
        await http.put(server.url, content=pieces())
    assert received == [b"2\r\nab\r\n1\r\nc\r\n0\r\n\r\n"]


async def test_the_target_extension_is_sent_as_it_is(http):
    heads = []

    async def script(peer):
        heads.append(await peer.head())
        await peer.send(OK)

    async with scripted(script) as server:
        await http.get(server.url, extensions={"target": b"/a/../b"})
    assert heads[0].startswith(b"GET /a/../b HTTP/1.1\r\n")


async def test_a_connection_closed_while_idle_is_replaced(http, serve):
    async with serve(replying(OK, close=True)) as server:
        await http.get(server.url)
        await server.all_closed()
        await asyncio.sleep(0.05)
        assert (await http.get(server.url)).content == b"ok"


async def test_an_error_in_mid_upload_is_heard(http):
    async def refuse(peer):
        await peer.head()
        await peer.send(b"HTTP/1.1 403 Forbidden\r\nContent-Length: 2\r\n\r\nno")
        await peer.until_closed()

    async with scripted(refuse) as server:
        response = await http.put(server.url, content=bytes(16 * MIB))
    assert (response.status_code, response.content) == (403, b"no")


@pytest.mark.parametrize(
    "reply",
    [
        pytest.param(b"", id="nothing"),
        pytest.param(b"SSH-2.0-OpenSSH\r\n\r\n", id="not HTTP"),
        pytest.param(OK[:20], id="cut in the head"),
        pytest.param(OK[:-1], id="cut in the body"),
        pytest.param(CHUNKED + b"2\r\nok\r\n", id="cut between chunks"),
        pytest.param(CHUNKED + b"zz\r\nok\r\n", id="bad chunk size"),
        pytest.param(OK.replace(b": 2", b": -2"), id="negative length"),
        pytest.param(OK.replace(b": 2", b": 2\r\nContent-Length: 3"), id="two lengths"),
        pytest.param(CHUNKED.replace(b"chunked", b"gzip") + b"ok", id="unknown coding"),
        pytest.param(b"HTTP/1.1 200 OK\r\nX: " + b"x" * MIB, id="endless header"),
    ],
)
async def test_a_broken_reply_is_an_error(http, reply):
    async with scripted(replying(reply, close=True)) as server:
        with pytest.raises(httpx.TransportError):
            await http.get(server.url)


@pytest.mark.parametrize("sent", [b"", OK[:-1]])
async def test_a_stalled_reply_times_out(http, serve, sent):
    async with serve(replying(sent)) as server:
        with pytest.raises(httpx.ReadTimeout):
            await http.get(server.url, timeout=httpx.Timeout(30, read=0.05))


async def test_a_stalled_upload_times_out(http, serve):
    async with serve(lambda peer: asyncio.Event().wait()) as server:
        with pytest.raises(httpx.WriteTimeout):
            await http.put(
                server.url, content=bytes(32 * MIB), timeout=httpx.Timeout(30, write=0.1)
            )


async def test_a_stalled_handshake_times_out(http):
    async with scripted(lambda peer: peer.until_closed()) as server:
        with pytest.raises(httpx.ConnectTimeout):
            await http.get(server.url.replace("http", "https"), timeout=0.05)


async def test_no_server(http):
    async with scripted(replying(OK)) as server:
        pass
    with pytest.raises(httpx.ConnectError):
        await http.get(server.url)


async def test_an_untrusted_certificate_is_refused(new_transport, certificates):
    transport = new_transport(ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT))
    async with scripted(replying(OK), certificates[1]) as server, transport:
        with pytest.raises(httpx.ConnectError, match="CERTIFICATE_VERIFY_FAILED"):
            await transport.handle_async_request(httpx.Request("GET", server.url))


async def test_a_host_name_is_resolved(http):
    async with scripted(replying(OK)) as server:
        assert (await http.get(server.url.replace("127.0.0.1", "localhost"))).content == b"ok"
