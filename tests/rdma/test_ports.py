"""Choosing a device, a port and a GID."""

import pickle
from ipaddress import ip_address, ip_network

import pytest

from s3rdma import InvalidArgumentError, InvalidTypeError, RdmaSettings, RdmaUnavailableError
from s3rdma.cli.commands.doctor.host import judge_ports
from s3rdma.http.base import Origin
from s3rdma.rdma.addresses import find_route, to_128_bits
from s3rdma.rdma.ports import (
    Gid,
    GidKind,
    Port,
    PortId,
    listening_ports,
    nearest_first,
    usable_ports,
)
from s3rdma.rdma.verbs import survey
from s3rdma.server.rdma.reach import may_dial


def roce(device, *addresses, number=1, is_mlx5=True, is_active=True):
    """As the kernel lists them: link-local first, and each as v1 and then v2."""
    entries = [(a, k) for a in ("fe80::1", *addresses) for k in (GidKind.ROCE_V1, GidKind.ROCE_V2)]
    gids = [Gid(n, to_128_bits(ip_address(a)), kind) for n, (a, kind) in enumerate(entries)]
    traits = {"is_mlx5": is_mlx5, "is_active": is_active, "is_infiniband": False}
    return Port(id=PortId(device, number), lid=0, mtu=1024, gids=gids, **traits)


def infiniband(device):
    gids = [Gid(0, int(ip_address("fe80::2:c903:0:1")), GidKind.INFINIBAND)]
    traits = {"is_mlx5": True, "is_active": True, "is_infiniband": True}
    return Port(id=PortId(device, 1), lid=7, mtu=4096, gids=gids, **traits)


TWO_NICS = [roce("mlx5_0", "fd00::5", "10.0.0.5"), roce("mlx5_1", "10.0.1.5", "10.0.2.5")]
TWO_HCAS = [infiniband("ibp1"), infiniband("ibp2")]


def for_dc(ports, source=None, exit_device=None, **settings):
    candidates = usable_ports(ports, RdmaSettings(**settings), needs_mlx5=True)
    port, gid = nearest_first(candidates, source and ip_address(source), PortId(exit_device, 1))[0]
    return port.id.device, gid.index


def rails_for_rc(ports, source, exit_device=None, **given):
    settings = RdmaSettings(**given)
    candidates = usable_ports(ports, settings)
    places = listening_ports(candidates, settings, ip_address(source), PortId(exit_device, 1))
    return [(port_gid.port.id.device, str(address)) for port_gid, address in places]


def for_rc(*route, **given):
    return rails_for_rc(*route, **given)[0]


@pytest.mark.parametrize(
    ("ports", "route", "settings", "chosen"),
    [
        (TWO_NICS, ("10.0.0.5", "mlx5_0"), {}, ("mlx5_0", 5)),
        (TWO_NICS, ("fd00::5", "mlx5_0"), {}, ("mlx5_0", 3)),
        (TWO_NICS, ("10.0.2.5", "mlx5_1"), {}, ("mlx5_1", 5)),
        (TWO_NICS, ("10.0.2.5", None), {}, ("mlx5_1", 5)),
        (TWO_NICS, ("172.16.0.9", None), {}, ("mlx5_0", 5)),
        (TWO_NICS, ("::1", None), {}, ("mlx5_0", 5)),
        (TWO_NICS, (), {}, ("mlx5_0", 5)),
        (TWO_NICS, ("10.0.0.5", "mlx5_0"), {"device": "mlx5_1"}, ("mlx5_1", 3)),
        (TWO_NICS, (), {"device": "mlx5_1, mlx5_0"}, ("mlx5_1", 3)),
        (TWO_NICS, ("10.0.0.5", "mlx5_0"), {"device": "mlx5_1,mlx5_0"}, ("mlx5_0", 5)),
        (TWO_NICS, ("10.0.1.5", "mlx5_1"), {"gid_index": 0}, ("mlx5_1", 0)),
        (TWO_HCAS, (), {}, ("ibp1", 0)),
        (TWO_HCAS, ("10.0.1.5", "ibp2"), {}, ("ibp2", 0)),
        ([roce("a", "10.0.0.5", is_active=False), *TWO_HCAS], (), {}, ("ibp1", 0)),
        ([roce("a", "10.0.0.5", is_mlx5=False), *TWO_HCAS], ("10.0.0.5", "a"), {}, ("ibp1", 0)),
        ([roce("a", "10.0.0.5"), roce("b", "10.0.1.5", number=2)], (), {"port": 2}, ("b", 3)),
        ([*TWO_NICS, *TWO_HCAS], ("10.0.0.5", "mlx5_0"), {"mtu": 4096}, ("ibp1", 0)),
        ([*TWO_NICS, *TWO_HCAS], ("10.0.0.5", "mlx5_0"), {"service_level": 15}, ("ibp1", 0)),
    ],
)
def test_the_place_for_dc(ports, route, settings, chosen):
    assert for_dc(ports, *route, **settings) == chosen


def test_the_variable_names_a_device_unless_the_setting_does(monkeypatch):
    monkeypatch.setenv("S3RDMA_DEVICE", "mlx5_1")
    assert for_dc(TWO_NICS)[0] == "mlx5_1"
    assert for_dc(TWO_NICS, device="mlx5_0")[0] == "mlx5_0"
    monkeypatch.setenv("S3RDMA_DEVICE", "")
    assert for_dc(TWO_NICS)[0] == "mlx5_0"


@pytest.mark.parametrize(
    ("ports", "settings", "message"),
    [
        ([], {}, "no RDMA device; load its driver"),
        (TWO_NICS, {"device": "mlx5_9"}, "no RDMA device mlx5_9, only mlx5_0, mlx5_1; correct"),
        ([roce("rxe0", "10.0.0.5", is_mlx5=False)], {}, "needs an mlx5 .* has rxe0; use rdma='rc'"),
        (TWO_NICS, {"port": 2}, "no port 2, only mlx5_0 port 1, mlx5_1 port 1"),
        ([roce("a", "10.0.0.5", is_active=False)], {}, "down on a port 1; check the cable"),
        ([roce("a")], {}, "no RoCE v2 GID on a port 1; give its interface an IP address"),
        (TWO_HCAS, {"gid_index": 3}, "no GID 3"),
        (TWO_NICS, {"mtu": 2048}, "MTU of .* is at most 1024; lower the mtu setting"),
        (TWO_NICS, {"pkey_index": 1}, "no P_Key 1 .*; correct pkey_index"),
        (TWO_NICS, {"service_level": 8}, "8 priorities; lower service_level"),
    ],
)
def test_no_place_is_explained(ports, settings, message):
    with pytest.raises(RdmaUnavailableError, match=message):
        for_dc(ports, **settings)


@pytest.mark.parametrize(
    ("ports", "route", "settings", "chosen"),
    [
        (TWO_NICS, ("10.0.2.5", "mlx5_1"), {}, ("mlx5_1", "10.0.2.5")),
        (TWO_NICS, ("127.0.0.1",), {}, ("mlx5_0", "10.0.0.5")),
        (TWO_NICS, ("172.16.0.9",), {"device": "mlx5_1"}, ("mlx5_1", "10.0.1.5")),
        (TWO_NICS, ("10.0.2.5", "mlx5_1"), {"gid_index": 3}, ("mlx5_1", "10.0.1.5")),
        (TWO_HCAS, ("10.0.1.5", "ibp2"), {}, ("ibp2", "10.0.1.5")),
        (TWO_HCAS, ("10.0.1.5", "ibp2"), {"gid_index": 0}, ("ibp2", "10.0.1.5")),
    ],
)
def test_the_address_for_rc(ports, route, settings, chosen):
    assert for_rc(ports, *route, **settings) == chosen


@pytest.mark.parametrize(
    ("ports", "source", "settings", "message"),
    [
        (TWO_NICS, "172.16.0.9", {}, "reached from 172.16.0.9, .* set rc_address"),
        (TWO_HCAS, "127.0.0.1", {}, "set rc_address"),
        (TWO_NICS, "127.0.0.1", {"rc_address": "127.0.0.1"}, "rc_address 127.0.0.1 is not on"),
    ],
)
def test_no_address_for_rc_is_explained(ports, source, settings, message):
    with pytest.raises(RdmaUnavailableError, match=message):
        for_rc(ports, source, **settings)


@pytest.mark.parametrize(
    ("settings", "has_second"),
    [
        ({}, False),
        ({"rails": 2}, True),
        ({"device": "mlx5_0,mlx5_1"}, True),
        ({"device": "mlx5_0,mlx5_1", "rc_address": "10.0.2.5"}, False),
    ],
)
def test_rc_listens_on_another_port_only_if_that_is_meant(settings, has_second):
    places = rails_for_rc(TWO_NICS, "10.0.2.5", "mlx5_1", **settings)

    assert places == [("mlx5_1", "10.0.2.5"), ("mlx5_0", "10.0.0.5")][: 1 + has_second]


def test_a_bond_is_known_by_its_interface_or_its_name(tmp_path, monkeypatch):
    monkeypatch.setattr(survey, "_SYSFS", tmp_path)
    (tmp_path / "net/storage/bonding").mkdir(parents=True)
    for device, interface in [("rocep1", "storage"), ("rocep2", "eth2")]:
        interfaces = tmp_path / f"infiniband/{device}/ports/1/gid_attrs/ndevs"
        interfaces.mkdir(parents=True)
        (interfaces / "0").write_text(f"{interface}\n")

    found = [survey.is_bonded(PortId(name, 1)) for name in ("rocep1", "rocep2", "mlx5_bond_0")]

    assert found == [True, False, True]


def test_the_route_to_several_nodes_has_them_all():
    nodes = [Origin("http", host, 9000) for host in ("127.0.0.1", "127.0.0.2")]

    assert find_route(*nodes).destinations == {ip_address(node.host) for node in nodes}


def test_the_route_to_an_endpoint():
    here = ip_address("127.0.0.1")

    assert find_route(Origin("http", "127.0.0.1", 9000)) == (here, {here})


def test_doctor_lists_ports_and_gids():
    finding = judge_ports([infiniband("ibp1"), roce("rxe0", is_mlx5=False, is_active=False)])

    assert (finding.status, finding.summary) == ("ok", "ports that are up: 1 of 2")
    assert finding.details == [
        "ibp1 port 1: up, InfiniBand, LID 7, MTU 4096, mlx5",
        "  GID 0 (fe80::2:c903:0:1, InfiniBand)",
        "rxe0 port 1: down, Ethernet, MTU 1024, not mlx5",
        "  GID 0 (fe80::1, RoCE v1)",
        "  GID 1 (fe80::1, RoCE v2)",
    ]


@pytest.mark.parametrize(
    ("ports", "step"), [([], "load its driver"), ([roce("a", is_active=False)], "check the cable")]
)
def test_doctor_fails_with_no_port_up(ports, step):
    finding = judge_ports(ports)

    assert finding.status == "failed"
    assert step in finding.next_step


@pytest.mark.parametrize(
    ("target", "peer", "also", "allowed"),
    [
        ("192.0.2.5", "192.0.2.5", [], True),
        ("192.0.2.6", "192.0.2.5", [], False),
        ("192.0.2.6", "192.0.2.5", ["192.0.2.0/24"], True),
        ("2001:db8::1", "192.0.2.5", ["0.0.0.0/0"], False),
        ("127.0.0.1", "192.0.2.5", [], False),
        ("127.0.0.2", "127.0.0.1", [], True),
        ("0.0.0.0", "127.0.0.1", ["0.0.0.0/0"], False),
        ("224.0.0.1", "127.0.0.1", [], False),
    ],
)
def test_whom_the_server_dials(target, peer, also, allowed):
    networks = [ip_network(text) for text in also]

    assert may_dial(ip_address(target), ip_address(peer), networks) is allowed


@pytest.mark.parametrize(
    "setting",
    [
        {"device": 0},
        {"port": 0},
        {"rails": 0},
        {"mtu": 1500},
        {"service_level": 16},
        {"pkey_index": None},
        {"relaxed_ordering": "no"},
        {"gid_index": -1},
        {"traffic_class": 256},
        {"dc_key": "ffeeddcc"},
        {"dc_key": None},
        {"rc_address": "0.0.0.0"},
        {"rc_address": "storage.example"},
        {"rc_port": 65536},
        {"rc_peers": "10.0.0.1"},
        {"rc_peers": ["10.0.0.1/8"]},
        {"rc_peers": [1]},
        {"rc_max_connections": 0},
        {"rc_idle_timeout": float("nan")},
    ],
    ids=str,
)
def test_a_bad_setting_is_named(setting):
    with pytest.raises((InvalidArgumentError, InvalidTypeError), match=next(iter(setting))):
        RdmaSettings(**setting)


def test_settings_are_a_value_that_hides_its_key():
    settings = RdmaSettings(port=2, dc_key=123456, rc_peers=iter(["10.0.0.0/8"]))

    assert repr(settings) == "RdmaSettings(port=2, dc_key=..., rc_peers=('10.0.0.0/8',))"
    assert {pickle.loads(pickle.dumps(settings))} == {settings}
