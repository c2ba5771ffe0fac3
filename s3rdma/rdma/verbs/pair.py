"""A reliable queue pair, set up as the connection manager says."""

from s3rdma.config.rdma import RdmaSettings
from s3rdma.rdma.verbs.abi import QpState
from s3rdma.rdma.verbs.binding import Cq
from s3rdma.rdma.verbs.cm import Id
from s3rdma.rdma.verbs.cm_abi import ConnParam
from s3rdma.rdma.verbs.domain import Domain

_KERNEL_ONLY_BITS = 0xE00000  # Some kernels leave them in the mask; librdmacm clears them too.
_MOST_READS = 16
_RETRIES = 6  # SoftRoCE takes 7 to mean for ever.


class QueuePair:
    """It has room for one request at a time."""

    def __init__(self, domain: Domain, connection: Id, completions: Cq) -> None:
        self._domain = domain
        self._connection = connection
        limits = domain.device.query()
        self._reads_in = min(_MOST_READS, limits.max_qp_rd_atom)
        self._reads_out = min(_MOST_READS, limits.max_qp_init_rd_atom)
        self.qp = domain.own(domain.device.create_rc_qp(completions))

    def terms(self) -> ConnParam:
        """What to offer the other end."""
        return ConnParam(
            qp_num=self.qp.qp_num,
            responder_resources=self._reads_in,
            initiator_depth=self._reads_out,
            retry_count=_RETRIES,
            rnr_retry_count=_RETRIES,
        )

    def make_ready(self, theirs: ConnParam, settings: RdmaSettings) -> None:
        """`theirs` is from the other end's request or response, as the event has it.

        Both ends must have the same MTU and partition, so those stay the connection manager's.
        """
        self._reads_in = min(self._reads_in, theirs.responder_resources)
        self._reads_out = min(self._reads_out, theirs.initiator_depth)
        for state in (QpState.INIT, QpState.RTR, QpState.RTS):
            attributes, mask = self._connection.attributes_for(state)
            attributes.max_dest_rd_atomic = self._reads_in
            attributes.max_rd_atomic = self._reads_out
            attributes.ah_attr.sl = settings.service_level or attributes.ah_attr.sl
            if settings.traffic_class is not None:
                attributes.ah_attr.grh.traffic_class = settings.traffic_class
            self.qp.modify(attributes, mask & ~_KERNEL_ONLY_BITS)

    def packets_received(self) -> int:
        """It wraps, but it is the only trace that the other end's reads and writes leave."""
        return self.qp.receive_psn()

    def close(self) -> None:
        self._domain.free(self.qp)
