"""A reliable queue pair, set up as the connection manager says."""

from typing import Any

from pyverbs.addr import GID, AHAttr, GlobalRoute
from pyverbs.qp import QP, QPAttr, QPCap, QPInitAttr

from s3rdma.rdma.verbs.cm import Id
from s3rdma.rdma.verbs.cm_abi import AhAttr, ConnParam
from s3rdma.rdma.verbs.domain import Domain
from s3rdma.rdma.verbs.library import ibv

_COPIED = (
    *("qp_state", "qp_access_flags", "pkey_index", "port_num", "path_mtu", "dest_qp_num"),
    *("rq_psn", "sq_psn", "min_rnr_timer", "timeout", "retry_cnt", "rnr_retry"),
)
_KERNEL_ONLY_BITS = 0xE00000  # Some kernels leave them in the mask; librdmacm clears them too.
_MOST_READS = 16
_RETRIES = 6  # SoftRoCE takes 7 to mean for ever.


class QueuePair:
    """It has room for one request at a time."""

    def __init__(self, domain: Domain, connection: Id, completions: Any) -> None:
        self._domain = domain
        self._connection = connection
        device = domain.context.query_device()
        self._reads_in = min(_MOST_READS, device.max_qp_rd_atom)
        self._reads_out = min(_MOST_READS, device.max_qp_init_rd_atom)
        room = QPCap(max_send_wr=1, max_recv_wr=1, max_send_sge=1, max_recv_sge=1)
        attributes = QPInitAttr(qp_type=ibv.QPT_RC, scq=completions, rcq=completions, cap=room)
        self.qp = domain.own(QP(domain.pd, attributes))

    def terms(self) -> ConnParam:
        """What to offer the other end."""
        return ConnParam(
            qp_num=self.qp.qp_num,
            responder_resources=self._reads_in,
            initiator_depth=self._reads_out,
            retry_count=_RETRIES,
            rnr_retry_count=_RETRIES,
        )

    def make_ready(self, theirs: ConnParam, traffic_class: int | None = None) -> None:
        """`theirs` is from the other end's request or response, as the event has it."""
        self._reads_in = min(self._reads_in, theirs.responder_resources)
        self._reads_out = min(self._reads_out, theirs.initiator_depth)
        for state in (ibv.QPS_INIT, ibv.QPS_RTR, ibv.QPS_RTS):
            given, mask = self._connection.attributes_for(state)
            attributes = QPAttr()
            for name in _COPIED:
                setattr(attributes, name, getattr(given, name))
            attributes.max_dest_rd_atomic = self._reads_in
            attributes.max_rd_atomic = self._reads_out
            if mask & ibv.QP_AV:
                attributes.ah_attr = _path(given.ah_attr, traffic_class)
            self.qp.modify(attributes, mask & ~_KERNEL_ONLY_BITS)

    def packets_received(self) -> int:
        """It wraps, but it is the only trace that the other end's reads and writes leave."""
        attributes, _ = self.qp.query(ibv.QP_RQ_PSN)
        return int(attributes.rq_psn)

    def close(self) -> None:
        self._domain.free(self.qp)


def _path(given: AhAttr, traffic_class: int | None) -> Any:
    route = GlobalRoute(
        dgid=GID(bytes(given.grh.dgid).hex(":", 2)),
        flow_label=given.grh.flow_label,
        sgid_index=given.grh.sgid_index,
        hop_limit=given.grh.hop_limit,
        traffic_class=given.grh.traffic_class if traffic_class is None else traffic_class,
    )
    names = ("dlid", "sl", "src_path_bits", "static_rate", "is_global", "port_num")
    fields = {name: getattr(given, name) for name in names}
    return AHAttr(**fields, gr=route if given.is_global else None)
