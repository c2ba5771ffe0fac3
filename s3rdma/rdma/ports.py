"""A host's RDMA ports, and the choice among them. Does no I/O."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

from s3rdma.config.rdma import RdmaSettings
from s3rdma.errors import RdmaUnavailableError
from s3rdma.rdma.addresses import Address, from_128_bits

NO_DEVICE = (
    "this host has no RDMA device; load its driver and install ibverbs-providers, or in a "
    "container pass in /dev/infiniband"
)
LINK_REMEDY = "check the cable and `ip link`, and on InfiniBand that a subnet manager runs"
_PRIORITIES = 8


class GidKind(StrEnum):
    INFINIBAND = "InfiniBand"
    ROCE_V1 = "RoCE v1"
    ROCE_V2 = "RoCE v2"


@dataclass(frozen=True, slots=True)
class Gid:
    index: int
    bits: int
    kind: GidKind

    @property
    def address(self) -> Address | None:
        """The IP address that it stands for, if it is one that other hosts can reach."""
        address = from_128_bits(self.bits)
        is_automatic = address.version == 6 and address.is_link_local
        return None if self.kind is GidKind.INFINIBAND or is_automatic else address

    @property
    def is_usable(self) -> bool:
        """RoCE v1 has the same bytes as v2, but crosses no router. On InfiniBand, the link-local
        prefix is the ordinary one."""
        if self.kind is GidKind.INFINIBAND:
            return True
        return self.kind is GidKind.ROCE_V2 and self.address is not None

    def __str__(self) -> str:
        return f"GID {self.index} ({from_128_bits(self.bits)}, {self.kind})"


class PortId(NamedTuple):
    device: str
    number: int

    def __str__(self) -> str:
        return f"{self.device} port {self.number}"


@dataclass(frozen=True, slots=True, kw_only=True)
class Port:
    id: PortId
    is_mlx5: bool
    is_active: bool
    is_infiniband: bool
    lid: int
    mtu: int
    gids: Sequence[Gid]
    is_bonded: bool = False
    pkey_count: int = 1


class PortGid(NamedTuple):
    """Where on the fabric a provider is."""

    port: Port
    gid: Gid

    def __str__(self) -> str:
        return f"{self.port.id}, {self.gid}"


def _named_devices(settings: RdmaSettings) -> list[str]:
    names = settings.device or os.environ.get("S3RDMA_DEVICE", "")
    return [name.strip() for name in names.split(",") if name.strip()]


def usable_ports(
    ports: Sequence[Port], settings: RdmaSettings, *, needs_mlx5: bool = False
) -> list[PortGid]:
    """All that the settings allow. With none, the error tells what ruled out the last."""
    if not ports:
        raise RdmaUnavailableError(NO_DEVICE)
    if names := _named_devices(settings):
        # A device that is named is tried whatever its maker: its driver has the last word.
        ports = _keep(
            [port for name in names for port in ports if port.id.device == name],
            f"there is no RDMA device {' or '.join(names)}, only {_devices(ports)}; "
            "correct the device setting or S3RDMA_DEVICE",
        )
    elif needs_mlx5:
        ports = _keep(
            [port for port in ports if port.is_mlx5],
            f"dc needs an mlx5 device (ConnectX-4 or later), and this host has {_devices(ports)}; "
            "use rdma='rc' if the server has that scheme",
        )
    ports = _keep(
        [port for port in ports if settings.port in (None, port.id.number)],
        f"there is no port {settings.port}, only {_ids(ports)}; correct the port setting",
    )
    ports = _keep(
        [port for port in ports if port.is_active],
        f"the link is down on {_ids(ports)}; {LINK_REMEDY}",
    )
    return _with_gids(_fit_for(ports, settings), settings.gid_index)


def nearest_first(
    candidates: Sequence[PortGid], source: Address | None, exit_port: PortId | None
) -> list[PortGid]:
    """One place on each port. First comes the one that has `source`, the address that routes to
    the endpoint; then one on that address's port; then those of its IP version, or else of IPv4."""
    version = 4 if source is None or source.is_loopback else source.version

    def closeness(port_gid: PortGid) -> tuple[bool, ...]:
        address = port_gid.gid.address
        return (
            address is not None and address == source,
            port_gid.port.id == exit_port,
            address is None or address.version == version,
        )

    best: dict[PortId, PortGid] = {}
    for port_gid in sorted(candidates, key=closeness, reverse=True):
        best.setdefault(port_gid.port.id, port_gid)
    return list(best.values())


def listening_ports(
    candidates: Sequence[PortGid], settings: RdmaSettings, source: Address, exit_port: PortId | None
) -> list[tuple[PortGid, Address]]:
    """For `rc`, which needs IP addresses that a server will dial. `source` is `rc_address`, or
    else the address that routes to the endpoint."""
    port_gid, *others = nearest_first(candidates, source, exit_port)
    # A server dials only where a request came from, so another address must be meant outright.
    is_chosen = _named_devices(settings) or settings.port or settings.gid_index is not None
    is_meant = settings.rails > 1 or (not settings.rc_address and (is_chosen or source.is_loopback))
    further = [(other, other.gid.address) for other in others if other.gid.address and is_meant]
    gid_decides = (
        settings.gid_index is not None and port_gid.gid.address and not settings.rc_address
    )
    if port_gid.port.id == exit_port and not gid_decides:
        return [(port_gid, source), *further]
    if settings.rc_address:
        raise RdmaUnavailableError(
            f"rc_address {source} is not on {_ids([each.port for each in candidates])}; correct it"
        )
    if port_gid.gid.address is None or not is_meant:
        raise RdmaUnavailableError(
            f"the endpoint is reached from {source}, which is not on {port_gid.port.id}; use the "
            "server's address on the RDMA network, or set rc_address and rc_peers"
        )
    return [(port_gid, port_gid.gid.address), *further]


def _fit_for(ports: Sequence[Port], settings: RdmaSettings) -> list[Port]:
    """Those that can have the MTU, the P_Key and the service level that are set."""
    ports = _keep(
        [port for port in ports if port.mtu >= (settings.mtu or 0)],
        f"the MTU of {_ids(ports)} is at most {max(port.mtu for port in ports)}; lower the mtu "
        "setting, or raise the MTU of the interface and the switches",
    )
    ports = _keep(
        [port for port in ports if settings.pkey_index < max(port.pkey_count, 1)],
        f"there is no P_Key {settings.pkey_index} on {_ids(ports)}; correct pkey_index, which is "
        "a place in the port's table and not the key itself, and is always 0 on RoCE",
    )
    return _keep(
        [port for port in ports if port.is_infiniband or settings.service_level < _PRIORITIES],
        f"{_ids(ports)} is Ethernet, which has {_PRIORITIES} priorities; lower service_level",
    )


def _with_gids(ports: Sequence[Port], index: int | None) -> list[PortGid]:
    candidates = [PortGid(port, gid) for port in ports for gid in port.gids]
    if index is None:
        candidates = [port_gid for port_gid in candidates if port_gid.gid.is_usable]
        problem = f"there is no RoCE v2 GID on {_ids(ports)}; give its interface an IP address"
    else:
        candidates = [port_gid for port_gid in candidates if port_gid.gid.index == index]
        problem = f"there is no GID {index} on {_ids(ports)}; `s3rdma doctor` lists them"
    if not candidates:
        raise RdmaUnavailableError(problem)
    return candidates


def _keep(ports: list[Port], problem: str) -> list[Port]:
    if not ports:
        raise RdmaUnavailableError(problem)
    return ports


def _devices(ports: Sequence[Port]) -> str:
    return ", ".join(dict.fromkeys(port.id.device for port in ports))


def _ids(ports: Sequence[Port]) -> str:
    return ", ".join(dict.fromkeys(str(port.id) for port in ports))
