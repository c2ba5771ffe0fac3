"""All of `dc` that runs without an mlx5 device. An RC queue pair stands in for the DC target."""

import time
from contextlib import closing

import pytest
from pyverbs.addr import GID, AHAttr, GlobalRoute
from pyverbs.cq import CQ
from pyverbs.qp import QP, QPAttr, QPCap, QPInitAttr
from pyverbs.wr import SGE, SendWR
from s3rdma.rdma.verbs.library import ibv

from interop.verbs.support import BUCKET, LOOPBACK, PATIENCE, holdings
from s3rdma import RdmaSettings, RdmaUnavailableError
from s3rdma.memory.block import borrow
from s3rdma.rdma.provider import Access
from s3rdma.rdma.tokens import DcToken
from s3rdma.rdma.verbs import mlx5
from s3rdma.rdma.verbs.dc import DcProvider
from tests.support.data import MIB, noise

pytestmark = pytest.mark.guest

GUEST_GID = 0xFFFF_C000_0201  # ::ffff:192.0.2.1


class StandIn:
    """Takes what `Mlx5QP` takes. Like a DC target, it has no number until it can receive."""

    made = None

    def __init__(self, context, attributes, vendor):
        StandIn.made, self.attributes, self.vendor, self.qp_num = self, attributes, vendor, 0
        self.completions = CQ(context, 2)
        shape = QPInitAttr(ibv.QPT_RC, None, self.completions, self.completions, None, QPCap())
        self.qp, self.peer = QP(attributes.pd, shape), QP(attributes.pd, shape)

    def to_rtr(self, attributes):
        self.receiving = attributes
        attributes.dest_qp_num = self.peer.qp_num
        self.qp.to_rtr(attributes)
        self.qp_num = self.qp.qp_num

    def write(self, token, source):
        """As a server would, knowing only the token."""
        attributes = QPAttr(path_mtu=self.receiving.path_mtu)
        attributes.dest_qp_num = token.target
        gid = GID(token.gid.to_bytes(16).hex(":", 2))
        attributes.ah_attr = AHAttr(dlid=token.lid, is_global=1, gr=GlobalRoute(gid, sgid_index=1))
        self.peer.to_rts(attributes)
        piece = SGE(source.addresses.start, token.size, source.lkey)
        request = SendWR(opcode=ibv.WR_RDMA_WRITE, num_sge=1, sg=[piece])
        request.set_wr_rdma(token.rkey, token.address)
        self.peer.post_send(request)
        deadline = time.monotonic() + PATIENCE
        while not (done := self.completions.poll(1)[1]):
            assert time.monotonic() < deadline
        return done[0].status

    def close(self):
        for each in (self.qp, self.peer, self.completions):
            each.close()


@pytest.fixture
def start(monkeypatch):
    monkeypatch.setattr(mlx5, "Mlx5QP", StandIn)
    return lambda **given: closing(DcProvider(RdmaSettings(device="rxe0", **given), LOOPBACK))


def test_the_token_leads_a_peer_to_the_memory(start):
    memory, data = bytearray(10_000), noise(9_000)
    with start() as provider:
        token = DcToken.decode(borrow(provider, memoryview(memory)[1_000:], Access.WRITE).token)

        status = StandIn.made.write(token, provider.domain.register(memoryview(data), 0))

    assert (token.size, token.lid, token.gid) == (9_000, 0, GUEST_GID)
    assert (status, memory) == (ibv.WC_SUCCESS, bytes(1_000) + data)


@pytest.mark.parametrize(
    ("settings", "key", "traffic_class"),
    [({}, 0xFFEEDDCC, 0), ({"dc_key": 1 << 63, "traffic_class": 106}, 1 << 63, 106)],
)
def test_what_the_driver_is_asked_for(start, settings, key, traffic_class):
    """The numbers are those of verbs.h and mlx5dv.h."""
    with start(**settings):
        created, vendor = StandIn.made.attributes, StandIn.made.vendor
        ready = StandIn.made.receiving
        path = ready.ah_attr

        assert (created.qp_type, created.comp_mask) == (0xFF, 1)  # DRIVER; PD and nothing else.
        assert None not in (created.srq, created.send_cq, created.recv_cq)
        assert (vendor.comp_mask, vendor.dc_type, vendor.dct_access_key) == (2, 1, key)  # DC; DCT.
        assert (ready.qp_access_flags, ready.path_mtu, ready.min_rnr_timer) == (2 | 4, 5, 12)
        assert (ready.port_num, ready.pkey_index, path.port_num, path.is_global) == (1, 0, 1, 1)
        assert (path.sgid_index, path.hop_limit, path.traffic_class) == (1, 64, traffic_class)


def test_the_real_call_is_refused_cleanly():
    before = holdings()

    with pytest.raises(RdmaUnavailableError, match=r"not supported\); dc needs an mlx5") as refusal:
        DcProvider(RdmaSettings(device="rxe0", dc_key=123456789), LOOPBACK)

    assert "123456789" not in str(refusal.value)
    assert holdings() == before


async def test_auto_falls_back_and_says_why(server):
    async with server.client(rdma="auto") as client:
        assert (await client.put(BUCKET, "auto", noise(MIB))).fallbacks == {"no_provider": 1}
    async with server.client(rdma="auto", require_rdma=True) as client:
        with pytest.raises(RdmaUnavailableError, match=r"needs an mlx5 device.*has rxe0"):
            await client.put(BUCKET, "auto", noise(MIB))


async def test_auto_picks_dc_and_a_server_without_it_declines(server, start, monkeypatch):
    monkeypatch.setenv("S3RDMA_DEVICE", "mlx5_7,rxe0")
    async with server.client(rdma="auto") as client:
        result = await client.put(BUCKET, "auto", noise(MIB))

        assert (client.stats.provider, result.fallbacks) == ("dc", {"declined": 1})
