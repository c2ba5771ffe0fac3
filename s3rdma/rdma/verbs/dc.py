"""The `dc` provider: cuObject's token, for one DC target that every server connects to.

The target is passive. Nothing is posted or polled, and the HTTP reply is the completion.
"""

from typing import Any

from pyverbs.addr import AHAttr, GlobalRoute
from pyverbs.cq import CQ
from pyverbs.qp import QPAttr, QPInitAttrEx
from pyverbs.srq import SRQ, SrqAttr, SrqInitAttr

from s3rdma.config.rdma import RdmaSettings
from s3rdma.errors import RdmaUnavailableError
from s3rdma.http.base import Origin
from s3rdma.rdma.addresses import find_route
from s3rdma.rdma.ports import nearest, usable_ports
from s3rdma.rdma.schemes import CUOBJECT
from s3rdma.rdma.tokens import DcToken
from s3rdma.rdma.verbs.cm import port_of
from s3rdma.rdma.verbs.library import ibv, or_unavailable
from s3rdma.rdma.verbs.provider import VerbsProvider
from s3rdma.rdma.verbs.survey import find_ports

_HOP_LIMIT = 64  # pyverbs' default of 1 would cross no router.
_RNR_TIMER = 12  # 0.64 ms
_REMEDY = "dc needs an mlx5 device with DC enabled; use rdma='rc' if the server has that scheme"


class DcProvider(VerbsProvider):
    name = "dc"
    scheme = CUOBJECT

    def __init__(self, settings: RdmaSettings, *endpoints: Origin) -> None:
        candidates = usable_ports(find_ports(), settings, needs_mlx5=True)
        source = find_route(*endpoints).source
        super().__init__(nearest(candidates, source, port_of(source) if source else None))
        try:
            with or_unavailable(f"{self.port_gid.port.id} cannot make a DC target", _REMEDY):
                target = self._create_target(settings.dc_key)
                target.to_rtr(self._receiving(settings.traffic_class or 0))
        except BaseException:
            self.close()
            raise
        self._target_number: int = target.qp_num  # It has none until it is ready to receive.

    def token(self, address: int, size: int, rkey: int) -> str:
        port, gid = self.port_gid
        return DcToken(address, size, rkey, port.lid, self._target_number, gid.bits).encode()

    def _create_target(self, key: int) -> Any:
        try:
            from s3rdma.rdma.verbs.mlx5 import create_dc_target
        except ImportError as error:
            raise RdmaUnavailableError(
                f"pyverbs lacks its mlx5 part ({error}); install ibverbs-providers"
            ) from None
        domain = self.domain
        # A target must have these queues, though reads and writes never touch them.
        completions = domain.own(CQ(domain.context, 1))
        receives = domain.own(SRQ(domain.pd, SrqInitAttr(SrqAttr(max_wr=1, max_sge=1))))
        attributes = QPInitAttrEx(
            qp_type=ibv.QPT_DRIVER,
            scq=completions,
            rcq=completions,
            srq=receives,
            pd=domain.pd,
            comp_mask=ibv.QP_INIT_ATTR_PD,
        )
        return domain.own(create_dc_target(domain.context, attributes, key))

    def _receiving(self, traffic_class: int) -> Any:
        port, gid = self.port_gid
        number = port.id.number
        attributes = QPAttr(port_num=number, path_mtu=getattr(ibv, f"MTU_{port.mtu}"))
        attributes.pkey_index = 0
        attributes.qp_access_flags = ibv.ACCESS_REMOTE_READ | ibv.ACCESS_REMOTE_WRITE
        attributes.min_rnr_timer = _RNR_TIMER
        route = GlobalRoute(
            dgid=self.domain.context.query_gid(number, gid.index),
            sgid_index=gid.index,
            hop_limit=_HOP_LIMIT,
            traffic_class=traffic_class,
        )
        attributes.ah_attr = AHAttr(port_num=number, dlid=port.lid, is_global=1, gr=route)
        return attributes
