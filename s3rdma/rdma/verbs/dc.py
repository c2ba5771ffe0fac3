"""The `dc` provider: cuObject's token, for a DC target that every server connects to.

The target is passive. Nothing is posted or polled, and the HTTP reply is the completion.
"""

import errno
import socket
from ctypes import memmove
from functools import partial

from s3rdma.config.rdma import RdmaSettings
from s3rdma.errors import RdmaUnavailableError
from s3rdma.http.base import Origin
from s3rdma.rdma import memlock
from s3rdma.rdma.addresses import find_route
from s3rdma.rdma.ports import Port, PortGid, nearest_first, usable_ports
from s3rdma.rdma.schemes import CUOBJECT
from s3rdma.rdma.tokens import DcToken
from s3rdma.rdma.verbs.abi import MrAccess, QpAttr, QpMask, QpState, mtu_code
from s3rdma.rdma.verbs.cm import port_of
from s3rdma.rdma.verbs.failures import cause_of
from s3rdma.rdma.verbs.provider import VerbsProvider
from s3rdma.rdma.verbs.rails import Rail
from s3rdma.rdma.verbs.survey import find_ports

# The driver takes exactly these.
_INIT_MASK = QpMask.STATE | QpMask.PKEY_INDEX | QpMask.PORT | QpMask.ACCESS_FLAGS
_RTR_MASK = QpMask.STATE | QpMask.AV | QpMask.PATH_MTU | QpMask.MIN_RNR_TIMER
_HOP_LIMIT = 64
_RNR_TIMER = 12  # 0.64 ms
_PARTITION_BITS = 0x7FFF  # Of a P_Key. The top one is the kind of membership.


class DcProvider(VerbsProvider):
    name = "dc"
    scheme = CUOBJECT

    def __init__(self, settings: RdmaSettings, *endpoints: Origin) -> None:
        candidates = usable_ports(find_ports(), settings, needs_mlx5=True)
        source = find_route(*endpoints).source
        places = nearest_first(candidates, source, port_of(source) if source else None)
        super().__init__(settings, [partial(_DcRail, place, settings) for place in places])


class _DcRail(Rail):
    def __init__(self, port_gid: PortGid, settings: RdmaSettings) -> None:
        super().__init__(port_gid)
        try:
            self._check_partition(settings.pkey_index)
            self._target_number = self._start_target(settings)
        except (OSError, ImportError) as error:
            self.close()
            raise _explain(error, port_gid.port) from None
        except BaseException:
            self.close()
            raise

    def token(self, address: int, size: int, rkey: int) -> str:
        port, gid = self.port_gid
        return DcToken(address, size, rkey, port.lid, self._target_number, gid.bits).encode()

    def _check_partition(self, index: int) -> None:
        """The driver takes an empty entry, and the target then drops every packet."""
        port = self.port_gid.port.id
        if not socket.ntohs(self.domain.device.query_pkey(port.number, index)) & _PARTITION_BITS:
            raise RdmaUnavailableError(
                f"P_Key {index} of {port} is empty; set pkey_index to the server's partition, as "
                f"listed in /sys/class/infiniband/{port.device}/ports/{port.number}/pkeys"
            )

    def _start_target(self, settings: RdmaSettings) -> int:
        device, own = self.domain.device, self.domain.own
        # A target must have these queues, though reads and writes never touch them.
        completions, receives = own(device.create_cq(1)), own(device.create_srq())
        target = own(device.create_dc_target(completions, receives, settings.dc_key))
        attributes = _target_attributes(self.port_gid, settings)
        for state, mask in ((QpState.INIT, _INIT_MASK), (QpState.RTR, _RTR_MASK)):
            attributes.qp_state = state
            target.modify(attributes, mask)
        return target.qp_num  # It has none until it is ready to receive.


def _target_attributes(port_gid: PortGid, settings: RdmaSettings) -> QpAttr:
    port, gid = port_gid
    attributes = QpAttr(
        port_num=port.id.number,
        pkey_index=settings.pkey_index,
        qp_access_flags=MrAccess.REMOTE_READ | MrAccess.REMOTE_WRITE,
        path_mtu=mtu_code(settings.mtu or port.mtu),
        min_rnr_timer=_RNR_TIMER,
    )
    path, route = attributes.ah_attr, attributes.ah_attr.grh
    path.port_num, path.dlid, path.sl = port.id.number, port.lid, settings.service_level
    path.is_global = True
    memmove(route.dgid, gid.bits.to_bytes(16), 16)
    route.sgid_index, route.hop_limit = gid.index, _HOP_LIMIT
    route.traffic_class = settings.traffic_class or 0
    return attributes


def _explain(error: OSError | ImportError, port: Port) -> RdmaUnavailableError:
    if isinstance(error, ImportError):
        return RdmaUnavailableError(
            f"libmlx5 cannot be loaded ({error}); install ibverbs-providers"
        )
    if error.errno != errno.EOPNOTSUPP:
        remedy = memlock.blame(error.errno) or "look for the driver's complaint in `dmesg`"
    elif port.is_bonded and port.is_mlx5:
        remedy = (
            "it is bonded, and DC on a bond needs firmware with the lag_dct capability: update "
            "the firmware, name a device outside the bond, or use rdma='rc'"
        )
    else:
        remedy = "dc needs an mlx5 device with DC enabled; use rdma='rc' if the server has that"
    return RdmaUnavailableError(f"{port.id} cannot make a DC target ({cause_of(error)}); {remedy}")
