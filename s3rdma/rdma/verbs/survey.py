"""Finding this host's ports."""

from collections.abc import Iterator
from ipaddress import IPv6Address
from typing import Any

from pyverbs.device import Context, get_device_list

from s3rdma.errors import RdmaUnavailableError
from s3rdma.rdma.ports import Gid, GidKind, Port, PortId
from s3rdma.rdma.verbs.library import FAILURES, ibv, or_unavailable

OPEN_REMEDY = "check that this user, or container, may read and write /dev/infiniband/*"

_MELLANOX = (0x02C9, 0x15B3)  # Its OUI, and its PCI vendor number.
_GID_KINDS = {
    ibv.GID_TYPE_IB: GidKind.INFINIBAND,
    ibv.GID_TYPE_ROCE_V1: GidKind.ROCE_V1,
    ibv.GID_TYPE_ROCE_V2: GidKind.ROCE_V2,
}


def find_ports() -> list[Port]:
    """Those of every device that opens. If there are devices and none does, it raises."""
    try:
        names = sorted(device.name.decode() for device in get_device_list())
    except FAILURES:
        return []  # The kernel has no RDMA at all.
    ports: list[Port] = []
    refusal = None
    for name in names:
        try:
            with or_unavailable(f"cannot open {name}", OPEN_REMEDY), Context(name=name) as context:
                ports.extend(_ports_of(name, context))
        except RdmaUnavailableError as error:
            refusal = error
    if refusal and not ports:
        raise refusal
    return ports


def _ports_of(name: str, context: Any) -> Iterator[Port]:
    device = context.query_device()
    ports = {number: context.query_port(number) for number in range(1, device.phys_port_cnt + 1)}
    # One table holds the GIDs of all ports, and asking for too few of them is an error.
    capacity = sum(port.gid_tbl_len for port in ports.values())
    entries = context.query_gid_table(capacity) if capacity else []
    for number, port in ports.items():
        gids = [_gid(entry) for entry in entries if entry.port_num == number]
        yield Port(
            id=PortId(name, number),
            is_mlx5=device.vendor_id in _MELLANOX,
            is_active=port.state == ibv.PORT_ACTIVE,
            is_infiniband=port.link_layer != ibv.LINK_LAYER_ETHERNET,
            lid=port.lid,
            mtu=128 << port.active_mtu,
            gids=[gid for gid in gids if gid.bits],
        )


def _gid(entry: Any) -> Gid:
    return Gid(entry.gid_index, int(IPv6Address(entry.gid_str())), _GID_KINDS[entry.gid_type])
