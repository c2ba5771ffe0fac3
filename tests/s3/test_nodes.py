"""Several nodes of one store: sharing the work, failing over, and coming back."""

import asyncio
import pickle
import socket

import httpx
import pytest

import s3rdma
from s3rdma.client import lifetime_of
from s3rdma.http import DirectTransport
from s3rdma.s3 import nodes as health
from s3rdma.s3 import routing
from s3rdma.s3.request import Request
from tests.s3.nodes import refusal
from tests.support.data import MIB, PART, noise

pytestmark = pytest.mark.usefixtures("default_retries")


@pytest.fixture
async def nodes(new_node, monkeypatch):
    monkeypatch.setattr(health, "_FIRST_REST_SECONDS", 600)
    return [await new_node() for _ in range(3)]


@pytest.fixture
def dns(monkeypatch):
    """The addresses of store.test. No other name resolves."""
    addresses, real = [], socket.getaddrinfo

    def resolve(host, port, *args, **kwargs):
        if host != "store.test" or not addresses:
            return real(host, port, type=socket.SOCK_STREAM, flags=socket.AI_NUMERICHOST)
        return [entry for address in addresses for entry in resolve(address, port)]

    monkeypatch.setattr(socket, "getaddrinfo", resolve)
    return addresses


def client_of(nodes, **options):
    return s3rdma.Client([node.url for node in nodes], **{"rdma": "off", **options})


def shares(client, field):
    return [getattr(node, field) for node in client.stats.nodes.values()]


async def session_of(client):
    return (await lifetime_of(client).running()).session


async def test_parts_and_ranges_are_spread_and_the_shares_add_up(nodes):
    data = noise(2 * PART + MIB)
    async with client_of(nodes, part_size=PART) as client:
        await client.put("bucket", "spread", data)
        assert sorted(shares(client, "http_bytes")) == [MIB, PART, PART]
        assert await client.get("bucket", "spread") == data
    assert list(client.stats.nodes) == [node.url for node in nodes]
    assert sum(shares(client, "http_bytes")) == client.stats.http_bytes == 2 * len(data)
    assert sum(shares(client, "requests")) == client.stats.requests


@pytest.mark.parametrize(
    "fault", ["stopped", "hangs up", "loses reply", refusal(500, "InternalError"), refusal(503)]
)
async def test_no_call_fails_while_one_node_is_up(new_node, monkeypatch, fault):
    monkeypatch.setattr(health, "_FIRST_REST_SECONDS", 600)
    nodes = [await new_node() for _ in range(7)]  # More than there are attempts.
    for node in nodes[:-1]:
        node.fault = fault
        if fault == "stopped":
            await node.stop()
    async with client_of(nodes, retry_timeout=0) as client:
        await client.put("bucket", "key", b"data")
        for _ in range(10):
            assert await client.get("bucket", "key") == b"data"
    assert shares(client, "failures") == [1] * 6 + [0]
    assert shares(client, "is_up") == [False] * 6 + [True]


async def test_a_failed_node_gets_one_trial_after_its_rest(nodes):
    nodes[0].fault = "hangs up"
    async with client_of(nodes) as client:
        await client.list_buckets()
        failed = (await session_of(client))._router.nodes[0]
        failed.rests_until = 0
        await asyncio.gather(*(client.list_buckets() for _ in range(8)))
        assert (failed.requests, failed.is_up) == (2, False)
        nodes[0].fault, failed.rests_until = None, 0
        for _ in range(7):
            await client.list_buckets()
    assert (failed.requests, failed.is_up) == (5, True)


async def test_a_write_in_doubt_stays_in_doubt_on_the_next_node(nodes):
    nodes[0].fault = "loses reply"
    async with client_of(nodes) as client:
        with pytest.raises(s3rdma.OutcomeUnknownError):
            await client.put("bucket", "doubtful", b"data", if_none_match="*")


async def test_a_write_that_was_never_sent_is_not_in_doubt_and_uses_no_attempt(nodes, store):
    await nodes[0].stop()
    async with store.client() as other, client_of(nodes, max_attempts=1) as client:
        await other.put("bucket", "taken", b"old")
        with pytest.raises(s3rdma.AlreadyExistsError):
            await client.put("bucket", "taken", b"new", if_none_match="*")


async def test_max_attempts_holds_across_nodes(nodes):
    for node in nodes:
        node.fault = "hangs up"
    async with client_of(nodes, max_attempts=2) as client:
        with pytest.raises(s3rdma.TransportError):
            await client.list_buckets()
    assert client.stats.requests == 2


async def test_a_refusal_is_not_taken_to_other_nodes(nodes):
    async with client_of(nodes) as client:
        with pytest.raises(s3rdma.NotFoundError):
            await client.get("bucket", "absent")
    assert (client.stats.requests, shares(client, "is_up")) == (1, [True] * 3)


async def test_a_node_that_lacks_the_version_or_the_upload_is_passed_over(nodes):
    async with client_of(nodes) as client:
        etag = (await client.put("bucket", "key", b"data")).etag
        upload = await client.create_multipart_upload("bucket", "parts")
        nodes[0].fault, nodes[1].fault = refusal(412), refusal(404, "NoSuchKey")
        for _ in nodes:
            assert await client.get("bucket", "key", if_match=etag) == b"data"
        nodes[0].fault = nodes[1].fault = refusal(404, "NoSuchUpload")
        for _ in nodes:
            assert await client.list_parts(upload) == []
        await client.abort_multipart_upload(upload)
        with pytest.raises(s3rdma.NotFoundError):
            await client.list_parts(upload)


async def test_a_lagging_node_is_not_believed_because_a_better_one_failed(nodes):
    async with client_of(nodes) as client:
        etag = (await client.put("bucket", "key", b"data")).etag
        nodes[1].fault, nodes[2].fault = refusal(412), "hangs up"
        for _ in nodes:
            assert await client.get("bucket", "key", if_match=etag) == b"data"


async def test_a_pinned_request_goes_to_its_node_or_fails(nodes):
    await nodes[0].stop()
    async with client_of(nodes) as client:
        session = await session_of(client)
        picked = [await session.pick_node("bucket") for _ in range(4)]
        assert [str(node) for node in picked] == [nodes[1].url, nodes[2].url] * 2
        request = Request("HeadBucket", "HEAD", "bucket", node=picked[0])
        for _ in range(3):
            await session.call(request.without_body())
        assert shares(client, "requests") == [0, 3, 0]
        await nodes[1].stop()
        with pytest.raises(s3rdma.TransportError):
            await session.call(request)
        assert shares(client, "requests")[2] == 0


async def test_a_pick_that_is_not_used_takes_no_turn_and_no_trial(nodes):
    nodes[0].fault = "hangs up"
    async with client_of(nodes[:2]) as client:
        session = await session_of(client)
        await client.put("bucket", "key", b"data")
        nodes[0].fault, session._router.nodes[0].rests_until = None, 0
        for _ in range(5):
            await session.pick_node("bucket")
            await client.head("bucket", "key")
    assert (shares(client, "requests"), shares(client, "is_up")) == ([4, 3], [True, True])


async def test_the_addresses_of_a_name_are_nodes(new_node, dns):
    first = await new_node("127.0.0.2")
    await new_node("127.0.0.3", first.port)
    dns += ["127.0.0.2", "127.0.0.3"]
    url = f"http://store.test:{first.port}"
    async with s3rdma.Client(url, rdma="off", max_attempts=2) as client:
        for _ in range(4):
            await client.list_buckets()
        assert list(client.stats.nodes) == [f"{url} (127.0.0.2)", f"{url} (127.0.0.3)"]
        assert shares(client, "requests") == [2, 2]
    first.fault = "hangs up"
    async with client:
        await client.list_buckets()
        assert shares(client, "is_up") == [False, True]


async def test_the_transport_alone_tries_the_next_address_too(new_node, dns):
    first = await new_node("127.0.0.2")
    await new_node("127.0.0.3", first.port)
    first.fault = "hangs up"
    dns += ["127.0.0.2", "127.0.0.3"]
    url = f"http://store.test:{first.port}"
    async with httpx.AsyncClient(transport=DirectTransport(), trust_env=False) as http:
        with pytest.raises(httpx.TransportError):
            await http.get(url)
        assert (await http.get(url)).status_code == 403


async def test_the_kind_of_address_that_works_is_kept(new_node, dns, monkeypatch):
    monkeypatch.setattr(health, "_FIRST_REST_SECONDS", 1e-9)
    node = await new_node()
    dns += ["::ffff:127.0.0.2", "127.0.0.1"]
    async with s3rdma.Client(f"http://store.test:{node.port}", max_attempts=1) as client:
        for _ in range(5):
            await client.list_buckets()
    assert shares(client, "requests") == [1, 5]


async def test_a_server_that_comes_back_at_another_address_is_found(new_node, dns):
    old = await new_node("127.0.0.2")
    dns.append("127.0.0.2")
    async with s3rdma.Client(f"http://store.test:{old.port}", max_attempts=3) as client:
        await client.list_buckets()
        await old.stop()
        await new_node("127.0.0.3", old.port)
        dns[:] = ["127.0.0.3"]
        assert len(await client.list_buckets()) == 1


async def test_old_addresses_serve_while_dns_fails(new_node, dns, monkeypatch):
    monkeypatch.setattr(routing, "_LOOKUP_SECONDS", 0)
    node = await new_node()
    dns.append("127.0.0.1")
    async with s3rdma.Client(f"http://store.test:{node.port}", max_attempts=1) as client:
        await client.list_buckets()
        dns.clear()
        assert len(await client.list_buckets()) == 1


async def test_a_name_that_does_not_resolve_is_a_node_that_is_down(new_node, dns):
    node = await new_node()
    async with s3rdma.Client(["http://store.test", node.url], max_attempts=1) as client:
        await client.list_buckets()
        assert (await client.presign("bucket", "key")).startswith(node.url)
    assert shares(client, "is_up") == [False, True]


async def test_another_transport_fails_over_too_and_a_copy_keeps_the_nodes(nodes, new_transport):
    await nodes[0].stop()
    copy = pickle.loads(pickle.dumps(client_of(nodes)))
    for client in (copy, client_of(nodes, transport=new_transport())):
        async with client:
            await client.list_buckets()
        assert shares(client, "requests") == [1, 1, 0]


@pytest.mark.parametrize(
    ("urls", "kind"), [([], ValueError), (["http://a.test", None], TypeError), (b"a", TypeError)]
)
def test_bad_lists_of_endpoints(urls, kind):
    with pytest.raises(kind, match="endpoint_url"):
        s3rdma.Client(urls)
