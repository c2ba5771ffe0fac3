"""`dc`, through each binding, on the stand-in for the mlx5 driver."""

import ctypes
import errno
import mmap
import os
from contextlib import closing

import pytest

from interop.endpoint import assert_same
from interop.verbs import standin
from interop.verbs.support import BUCKET, LOOPBACK, ServerProcess, doctor, holdings, rails_of
from s3rdma import RdmaSettings, RdmaUnavailableError
from s3rdma.memory.block import borrow
from s3rdma.rdma.provider import Access, DmaBuf, RegistrationError
from s3rdma.rdma.tokens import DcToken
from s3rdma.rdma.verbs import dc
from s3rdma.rdma.verbs.abi import MrAccess, QpMask
from tests.support.data import MIB, noise

pytestmark = pytest.mark.guest

GUEST_GID = 0xFFFF_C000_0201  # ::ffff:192.0.2.1


def start(**settings):
    return closing(dc.DcProvider(RdmaSettings(**settings), LOOPBACK))


async def write(token, data, **options):
    initiator = standin.DcInitiator(**options)
    try:
        async with initiator.open(token, "127.0.0.1") as window:
            await window.write(0, data)
    finally:
        await initiator.aclose()


@pytest.mark.parametrize("mtu", [1024, 4096])
async def test_the_token_leads_a_peer_to_the_memory(mlx5, binding, mtu):
    memory, data = bytearray(10_000), noise(9_000)
    with start(mtu=mtu) as provider:
        text = borrow(provider, memoryview(memory)[1_000:], Access.WRITE).token

        await write(text, data, mtu=mtu)

    token = DcToken.decode(text)
    assert (token.size, token.lid, token.gid) == (9_000, 0, GUEST_GID)
    assert memory == bytes(1_000) + data


@pytest.mark.parametrize(
    ("settings", "key", "traffic_class", "service_level", "mtu"),
    [
        ({}, 0xFFEEDDCC, 0, 0, 5),
        (
            {"dc_key": 1 << 63, "traffic_class": 106, "service_level": 3, "mtu": 512},
            1 << 63,
            106,
            3,
            2,
        ),
    ],
)
def test_what_the_driver_is_asked_for(
    mlx5, binding, settings, key, traffic_class, service_level, mtu
):
    """The numbers are those of verbs.h."""
    with start(**settings):
        init, ready, path = mlx5.init, mlx5.rtr, mlx5.rtr.ah_attr

        assert mlx5.dc_key == key
        assert (init.qp_access_flags, init.port_num, init.pkey_index) == (2 | 4, 1, 0)
        assert (ready.path_mtu, ready.min_rnr_timer) == (mtu, 12)
        assert (path.port_num, path.is_global, path.sl) == (1, 1, service_level)
        assert (path.grh.sgid_index, path.grh.hop_limit) == (1, 64)
        assert path.grh.traffic_class == traffic_class


@pytest.mark.parametrize("is_relaxed", [True, False])
def test_relaxed_ordering_is_asked_for_unless_turned_off(mlx5, is_relaxed):
    with start(**{} if is_relaxed else {"relaxed_ordering": False}) as provider:
        provider.register(memoryview(b"data"), Access.READ)

    assert mlx5.access == MrAccess.REMOTE_READ | (MrAccess.RELAXED_ORDERING if is_relaxed else 0)


@pytest.mark.parametrize("name", ["_INIT_MASK", "_RTR_MASK"])
def test_the_stand_in_refuses_a_mask_that_the_driver_would(mlx5, monkeypatch, name):
    monkeypatch.setattr(dc, name, getattr(dc, name) | QpMask.RQ_PSN)
    before = holdings()

    with pytest.raises(RdmaUnavailableError, match=r"Invalid argument\); look .* `dmesg`"):
        start()

    assert holdings() == before


def test_the_real_call_is_refused_cleanly(binding):
    before = holdings()

    with pytest.raises(RdmaUnavailableError, match=r"not supported\); dc needs an mlx5") as refusal:
        start(device="rxe0", dc_key=123456789)

    assert "123456789" not in str(refusal.value)
    assert holdings() == before


def test_an_empty_p_key_is_refused(mlx5, binding, monkeypatch):
    """SoftRoCE has only the default partition, so here its key is hidden."""
    with start() as provider:
        device = rails_of(provider)[0].domain.device
        assert device.query_pkey(1, 0) == 0xFFFF
    monkeypatch.setattr(type(device), "query_pkey", lambda *_: 0x0080)

    with pytest.raises(RdmaUnavailableError, match="P_Key 0 of rxe0 port 1 is empty; set pkey_"):
        start()


async def test_device_memory_is_reached_through_a_dma_buf_or_its_pointer(mlx5):
    """Host memory plays the device's."""
    fd = os.memfd_create("device")
    os.ftruncate(fd, MIB)
    with start() as provider, mmap.mmap(fd, MIB) as memory:
        address = ctypes.addressof(ctypes.c_char.from_buffer(memory))
        exported = provider.register_device_memory(1 << 46, 9, Access.WRITE, DmaBuf(fd, 5_000))
        os.close(fd)
        pointed_at = provider.register_device_memory(address + 5_009, 5, Access.WRITE)

        await write(exported.token(2, 7), b"dma-buf")
        await write(pointed_at.token(0, 5), b" peer")

        assert memory[5_000:5_015] == b"\0\0dma-buf peer\0"


def test_device_memory_that_is_refused_has_a_remedy(provider):
    with pytest.raises(RegistrationError, match="takes no dma-buf"):
        provider.register_device_memory(1 << 46, MIB, Access.READ, DmaBuf(0, 0))
    with pytest.raises(RegistrationError, match=f"{os.strerror(errno.EFAULT)}.*nvidia-peermem"):
        provider.register_device_memory(1 << 46, MIB, Access.READ)


async def test_auto_falls_back_and_says_why(server):
    async with server.client(rdma="auto") as client:
        assert (await client.put(BUCKET, "auto", noise(MIB))).fallbacks == {"no_provider": 1}
    async with server.client(rdma="auto", require_rdma=True) as client:
        with pytest.raises(RdmaUnavailableError, match=r"needs an mlx5 device.*has rxe0"):
            await client.put(BUCKET, "auto", noise(MIB))


async def test_auto_picks_dc_and_a_server_without_it_declines(mlx5, server, monkeypatch):
    monkeypatch.setenv("S3RDMA_DEVICE", "mlx5_7,rxe0")
    async with server.client(rdma="auto") as client:
        result = await client.put(BUCKET, "auto", noise(MIB))

        assert (client.stats.provider, result.fallbacks) == ("dc", {"declined": 1})


@pytest.fixture(scope="module")
def dc_server():
    with closing(ServerProcess(dc=True)) as server:
        yield server


async def test_a_wrong_dc_key_ends_in_http(mlx5, dc_server):
    async with dc_server.client(rdma="auto", rdma_settings=RdmaSettings(dc_key=1)) as client:
        await client.put(BUCKET, "key", noise(MIB))
        assert_same(await client.get(BUCKET, "key"), noise(MIB))

        assert (client.stats.provider, client.stats.path) == ("dc", "http")


def test_doctor_verifies_dc_and_names_the_binding(mlx5, binding, dc_server):
    status, checks = doctor(f"s3://{BUCKET} --verify --endpoint-url {dc_server.url}")

    assert (status, checks["verify"]["status"]) == (0, "ok"), checks
    assert checks["pyverbs"]["summary"].startswith(f"using {binding}")
    assert checks["provider"]["summary"].startswith("dc on rxe0 port 1, GID 1")


@pytest.mark.parametrize(
    ("flags", "check", "step"),
    [
        (f"--dc-key 1 s3://{BUCKET}", "write", "DC key"),
        ("--pkey-index 1", "provider", "always 0 on RoCE"),
        ("--service-level 9", "provider", "lower service_level"),
    ],
)
def test_doctor_has_a_remedy(mlx5, dc_server, flags, check, step):
    status, checks = doctor(f"{flags} --endpoint-url {dc_server.url}")

    assert (status, checks[check]["status"]) == (6, "failed")
    assert step in checks[check]["next_step"]
