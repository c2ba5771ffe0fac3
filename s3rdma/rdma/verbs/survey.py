"""Finding this host's ports."""

from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path

from s3rdma.errors import RdmaUnavailableError
from s3rdma.rdma.ports import Gid, GidKind, Port, PortId
from s3rdma.rdma.verbs import abi
from s3rdma.rdma.verbs.binding import Device, find_binding
from s3rdma.rdma.verbs.failures import OPEN_REMEDY, or_unavailable

_MELLANOX = (0x02C9, 0x15B3)  # Its OUI, and its PCI vendor number.
_GID_KINDS = (GidKind.INFINIBAND, GidKind.ROCE_V1, GidKind.ROCE_V2)  # As libibverbs numbers them.
_SYSFS = Path("/sys/class")


def find_ports() -> list[Port]:
    """Those of every device that opens. If there are devices and none does, it raises."""
    binding = find_binding()
    try:
        names = sorted(binding.device_names())
    except OSError:
        return []  # The kernel has no RDMA at all.
    ports: list[Port] = []
    refusal = None
    for name in names:
        try:
            with (
                or_unavailable(f"cannot open {name}", OPEN_REMEDY),
                closing(binding.open(name)) as device,
            ):
                ports.extend(_ports_of(name, device))
        except RdmaUnavailableError as error:
            refusal = error
    if refusal and not ports:
        raise refusal
    return ports


def is_bonded(port: PortId) -> bool:
    """mlx5 shows the ports of a bond as one device, whose name says so unless udev changed it."""
    with suppress(OSError):
        gids = _SYSFS / f"infiniband/{port.device}/ports/{port.number}/gid_attrs"
        if (_SYSFS / "net" / (gids / "ndevs/0").read_text().strip() / "bonding").exists():
            return True
    return "bond" in port.device


def _ports_of(name: str, device: Device) -> Iterator[Port]:
    info = device.query()
    ports = {number: device.query_port(number) for number in range(1, info.phys_port_cnt + 1)}
    capacity = sum(port.gid_tbl_len for port in ports.values())
    gids = device.query_gids(capacity) if capacity else []
    for number, port in ports.items():
        yield Port(
            id=PortId(name, number),
            is_mlx5=info.vendor_id in _MELLANOX,
            is_active=port.state == abi.PORT_ACTIVE,
            is_infiniband=port.link_layer != abi.LINK_LAYER_ETHERNET,
            is_bonded=is_bonded(PortId(name, number)),
            lid=port.lid,
            mtu=abi.mtu_bytes(port.active_mtu),
            pkey_count=port.pkey_tbl_len,
            gids=[
                Gid(gid.gid_index, gid.bits, _GID_KINDS[gid.gid_type])
                for gid in gids
                if gid.port_num == number and gid.bits
            ],
        )
