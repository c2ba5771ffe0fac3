"""Settings of the verbs providers."""

import ipaddress
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from s3rdma._util.validation import check_integer, check_text
from s3rdma.errors import InvalidArgumentError, InvalidTypeError

Network = ipaddress.IPv4Network | ipaddress.IPv6Network

_OPTIONAL_RANGES = {"port": (1, 255), "gid_index": (0, 255), "traffic_class": (0, 255)}
_RANGES = {
    "rails": (1, 64),
    "service_level": (0, 15),
    "pkey_index": (0, 65535),
    "dc_key": (0, (1 << 64) - 1),
    "rc_port": (0, 65535),
    "rc_max_connections": (1, 65535),
}
_MTUS = (256, 512, 1024, 2048, 4096)


@dataclass(frozen=True, slots=True, kw_only=True, repr=False)
class RdmaSettings:
    """How `dc` and `rc` use the hardware. The defaults suit InfiniBand and RoCE v2."""

    device: str | None = None
    """A name such as "mlx5_0", or several with commas. By default $S3RDMA_DEVICE, else any. Of
    several, the one that routes to the endpoint is taken first."""

    port: int | None = None
    """The device's port, from 1."""

    rails: int = 1
    """How many ports to use at once. Requests take turns among those that are up."""

    gid_index: int | None = None
    """By default the RoCE v2 GID of the address that routes to the endpoint; 0 on InfiniBand."""

    traffic_class: int | None = None
    """Of the packets that this host sends; on RoCE, four times the DSCP. By default 0 for `dc`,
    and the server's choice for `rc`."""

    service_level: int = 0
    """Of the packets that this host sends: 0 to 15 on InfiniBand, or a priority up to 7 on RoCE.
    With 0, `rc` keeps the server's choice."""

    pkey_index: int = 0
    """Where the server's partition is in an InfiniBand port's P_Key table. For `dc`; `rc` is in
    the partition of its IP address."""

    mtu: int | None = None
    """256, 512, 1024, 2048 or 4096 bytes; by default the port's. For `dc`, where it must be the
    server's too; `rc` agrees on one as it connects."""

    relaxed_ordering: bool = True
    """Let the device reorder its PCIe accesses to registered memory, which some hosts need for
    full speed. A kernel or device without it ignores this."""

    dc_key: int = 0xFFEEDDCC
    """The key that a server needs to reach the DC target. The default is cuObject's."""

    rc_address: str | None = None
    """The IP address to listen on. By default the one that routes to the endpoint."""

    rc_port: int = 0
    """The port to listen on, in the RDMA connection manager's own space. 0 takes a free one."""

    rc_peers: Sequence[str] = ()
    """Addresses or networks that may connect, besides the endpoint's own addresses."""

    rc_max_connections: int = 256
    """Connections beyond this many are rejected."""

    rc_idle_timeout: float = 60.0
    """A connection that has carried nothing for this many seconds is dropped."""

    def __post_init__(self) -> None:
        for name, (least, most) in (_RANGES | _OPTIONAL_RANGES).items():
            if name in _RANGES or getattr(self, name) is not None:
                number = check_integer(name, getattr(self, name), least, most)
                object.__setattr__(self, name, number)
        if self.mtu is not None:
            object.__setattr__(self, "mtu", check_integer("mtu", self.mtu, _MTUS[0], _MTUS[-1]))
            if self.mtu not in _MTUS:
                raise InvalidArgumentError(f"mtu must be one of {_MTUS}, not {self.mtu}")
        if not isinstance(self.relaxed_ordering, bool):
            raise InvalidTypeError(
                f"relaxed_ordering must be True or False, not {self.relaxed_ordering!r}"
            )
        if self.device is not None:
            check_text("device", self.device)
        if self.rc_address is not None:
            _check_own_address(self.rc_address)
        peers = parse_networks("rc_peers", self.rc_peers)
        object.__setattr__(self, "rc_peers", tuple(map(str, peers)))
        timeout = self.rc_idle_timeout
        if not (isinstance(timeout, int | float) and 0 < timeout <= 86400):
            raise InvalidArgumentError(
                f"rc_idle_timeout must be seconds above 0, up to a day, not {timeout!r}"
            )

    def __repr__(self) -> str:
        """What differs from the defaults, but never the key."""
        changed = {
            name: "..." if name == "dc_key" else repr(getattr(self, name))
            for name, field in self.__dataclass_fields__.items()
            if getattr(self, name) != field.default
        }
        return f"RdmaSettings({', '.join(f'{name}={text}' for name, text in changed.items())})"


def parse_networks(name: str, texts: Iterable[str]) -> list[Network]:
    if isinstance(texts, str | bytes) or not isinstance(texts, Iterable):
        raise InvalidTypeError(f"{name} must be a list of addresses, not {type(texts).__name__}")
    networks = []
    for text in texts:
        check_text(f"each of {name}", text)
        try:
            networks.append(ipaddress.ip_network(text))
        except ValueError as error:
            raise InvalidArgumentError(
                f"{name} takes addresses and networks such as 10.0.0.0/24, but {error}"
            ) from None
    return networks


def _check_own_address(text: str) -> None:
    check_text("rc_address", text)
    try:
        is_specific = not ipaddress.ip_address(text).is_unspecified
    except ValueError:
        is_specific = False
    if not is_specific:
        raise InvalidArgumentError(f"rc_address must be one IP address of this host, not {text!r}")
