"""The client's listener, and the server's use of it."""

import asyncio
from contextlib import closing, suppress

import pytest

from interop.verbs.support import BUCKET, LOOPBACK, domain_of, eventually, holdings, listener_of
from s3rdma import RdmaSettings, RdmaUnavailableError
from s3rdma.memory.block import borrow
from s3rdma.rdma.addresses import from_128_bits
from s3rdma.rdma.provider import Access
from s3rdma.rdma.tokens import RcToken
from s3rdma.rdma.verbs.rc import RcProvider
from s3rdma.server.rdma.link import Link

DATA = b"some bytes"


def listening(endpoint=LOOPBACK, **settings):
    return closing(RcProvider(RdmaSettings(**settings), endpoint))


def token_of(provider):
    return borrow(provider, memoryview(DATA), Access.READ).token


async def read(initiator, token):
    async with initiator.open(token, "127.0.0.1") as window:
        return await window.read(0, window.size)


async def dial(provider):
    token = RcToken.decode(token_of(provider))
    target = (from_128_bits(token.host), token.port)
    return closing(await Link.dial(target, lambda _: domain_of(provider)))


@pytest.mark.guest
async def test_only_the_endpoint_and_named_peers_may_connect(initiator, caplog):
    elsewhere = LOOPBACK._replace(host="192.0.2.77")
    with listening(elsewhere) as provider, pytest.raises(OSError, match="REJECTED"):
        await read(initiator, token_of(provider))
    assert "from 192.0.2.1: it is not the endpoint" in caplog.text

    with listening(elsewhere, rc_peers=["192.0.2.0/30"]) as provider:
        assert await read(initiator, token_of(provider)) == DATA
    with listening(LOOPBACK._replace(host="192.0.2.1")) as provider:
        assert await read(initiator, token_of(provider)) == DATA


@pytest.mark.guest
async def test_every_node_may_connect(initiator):
    nodes = [LOOPBACK._replace(host=host) for host in ("192.0.2.77", "192.0.2.1")]
    with closing(RcProvider(RdmaSettings(service_level=3, traffic_class=106), *nodes)) as provider:
        assert await read(initiator, token_of(provider)) == DATA


async def test_connections_are_capped():
    with listening(rc_max_connections=2) as provider, await dial(provider):
        with await dial(provider), pytest.raises(OSError, match="REJECTED"):
            await dial(provider)

        await eventually(lambda: len(listener_of(provider)._connections) == 1)
        with await dial(provider) as link:
            assert link.is_open


async def test_an_idle_connection_is_dropped_and_the_server_dials_again(initiator):
    with listening(rc_idle_timeout=1) as provider:
        token = token_of(provider)
        await read(initiator, token)
        with await dial(provider) as link:
            await eventually(lambda: not link.is_open)
        await eventually(lambda: not listener_of(provider)._connections)

        assert await read(initiator, token) == DATA


async def test_a_read_counts_as_use_of_a_connection(binding, provider, initiator):
    token = token_of(provider)
    await read(initiator, token)
    (connection,) = listener_of(provider)._connections.values()
    before = connection.pair.packets_received()

    await read(initiator, token)

    assert connection.pair.packets_received() != before


async def test_the_server_keeps_its_connection(server):
    async with server.client(rdma_threshold=1) as client:
        await client.put(BUCKET, "kept", DATA)
        connections = listener_of((await client._lifetime.running()).provider)._connections
        first = [connection.pair.qp.qp_num for connection in connections.values()]
        for _ in range(5):
            await client.get(BUCKET, "kept", 0, len(DATA))

        assert client.stats.path == "rc"
        assert [connection.pair.qp.qp_num for connection in connections.values()] == first != []


async def test_many_connections_at_once(provider, initiator):
    token = token_of(provider)

    assert await asyncio.gather(*(read(initiator, token) for _ in range(24))) == [DATA] * 24


def test_the_listener_needs_no_event_loop(server):
    """boto3 blocks this thread, and no loop runs, all the while that the server dials and reads."""
    import boto3

    from s3rdma.boto import accelerate

    s3 = accelerate(boto3.client("s3", endpoint_url=server.url), rdma="rc", require_rdma=True)
    data = DATA * 200_000

    s3.put_object(Bucket=BUCKET, Key="boto", Body=data)

    assert s3.get_object(Bucket=BUCKET, Key="boto")["Body"].read() == data
    s3.close()


async def test_a_finalizer_may_close_the_provider_on_the_listeners_own_thread(provider, initiator):
    listener_of(provider)._check_welcome = lambda peer: provider.close()

    with suppress(OSError):
        await read(initiator, token_of(provider))

    await eventually(lambda: not domain_of(provider)._resources)
    assert listener_of(provider).failure is None


def test_a_port_that_is_taken_is_a_clear_error(provider):
    taken, before = RcToken.decode(token_of(provider)).port, holdings()

    with pytest.raises(RdmaUnavailableError, match=r"cannot listen.*in use.*rc_port"):
        listening(rc_port=taken)

    assert holdings() == before
