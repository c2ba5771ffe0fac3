"""Verbs by pyverbs, rdma-core's own binding, from version 44."""

import errno
import functools
import os
from collections.abc import Callable
from ctypes import Structure, c_char, c_void_p, sizeof
from ipaddress import IPv6Address
from typing import Any, ParamSpec, TypeVar

import pyverbs
from pyverbs.addr import GID, AHAttr, GlobalRoute
from pyverbs.base import PyverbsCM
from pyverbs.cq import CQ
from pyverbs.device import Context, get_device_list
from pyverbs.pd import PD
from pyverbs.pyverbs_error import PyverbsError
from pyverbs.qp import QP, QPAttr, QPCap, QPInitAttr, QPInitAttrEx
from pyverbs.srq import SRQ, SrqAttr, SrqInitAttr
from pyverbs.wr import SGE, SendWR

from s3rdma.errors import RdmaUnavailableError
from s3rdma.rdma.verbs import abi
from s3rdma.rdma.verbs.binding import GidInfo, WorkRequest

P = ParamSpec("P")
T = TypeVar("T")
S = TypeVar("S", bound=Structure)

_QP_FIELDS = (
    *("qp_state", "qp_access_flags", "pkey_index", "port_num", "path_mtu", "dest_qp_num"),
    *("rq_psn", "sq_psn", "min_rnr_timer", "timeout", "retry_cnt", "rnr_retry"),
    *("max_rd_atomic", "max_dest_rd_atomic"),
)
_PATH_FIELDS = ("dlid", "sl", "src_path_bits", "static_rate", "is_global", "port_num")
_ROUTE_FIELDS = ("flow_label", "sgid_index", "hop_limit", "traffic_class")


def _verb(function: Callable[P, T]) -> Callable[P, T]:
    """Raise `OSError` in place of pyverbs' errors, whose text may list the DC key."""

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        try:
            return function(*args, **kwargs)
        except PyverbsError as error:
            number = max(getattr(error, "error_code", 0), 0) or errno.EINVAL  # -1 if it has none.
            raise OSError(number, f"{function.__name__}: {os.strerror(number)}") from None

    return call


class PyverbsBinding:
    name = "pyverbs"
    origin: str = next(iter(pyverbs.__path__))

    @_verb
    def device_names(self) -> list[str]:
        return [device.name.decode() for device in get_device_list()]

    @_verb
    def open(self, device: str) -> "_Device":
        return _Device(Context(name=device))


class _Handle:
    def __init__(self, wrapped: Any) -> None:
        self.wrapped = wrapped

    @_verb
    def close(self) -> None:
        self.wrapped.close()


class _Device(_Handle):
    """Closing the context closes the protection domain."""

    def __init__(self, context: Any) -> None:
        super().__init__(context)
        self.cmd_fd: int = context.cmd_fd
        try:
            self._pd = PD(context)
            self.pd_pointer = _pointer_of(self._pd, self.cmd_fd)
        except BaseException:
            context.close()
            raise

    @_verb
    def query(self) -> Any:
        return self.wrapped.query_device()

    @_verb
    def query_port(self, number: int) -> Any:
        return self.wrapped.query_port(number)

    @_verb
    def query_gids(self, capacity: int) -> list[GidInfo]:
        return [
            GidInfo(gid.port_num, gid.gid_index, gid.gid_type, int(IPv6Address(gid.gid_str())))
            for gid in self.wrapped.query_gid_table(capacity)
        ]

    @_verb
    def query_pkey(self, port: int, index: int) -> int:
        return int(self.wrapped.query_pkey(port, index))

    @_verb
    def create_cq(self, depth: int) -> "_Cq":
        return _Cq(CQ(self.wrapped, depth))

    @_verb
    def create_srq(self) -> _Handle:
        return _Handle(SRQ(self._pd, SrqInitAttr(SrqAttr(max_wr=1, max_sge=1))))

    @_verb
    def create_rc_qp(self, cq: Any) -> "_Qp":
        room = QPCap(max_send_wr=1, max_recv_wr=1, max_send_sge=1, max_recv_sge=1)
        shape = QPInitAttr(qp_type=abi.QpType.RC, scq=cq.wrapped, rcq=cq.wrapped, cap=room)
        return _Qp(QP(self._pd, shape))

    @_verb
    def create_dc_target(self, cq: Any, srq: Any, key: int) -> "_Qp":
        from pyverbs.providers.mlx5.mlx5dv import Mlx5DVDCInitAttr, Mlx5DVQPInitAttr, Mlx5QP

        shape = QPInitAttrEx(
            qp_type=abi.QpType.DRIVER,
            scq=cq.wrapped,
            rcq=cq.wrapped,
            srq=srq.wrapped,
            pd=self._pd,
            comp_mask=abi.QP_INIT_ATTR_PD,
        )
        target = Mlx5DVDCInitAttr(dc_type=abi.MLX5_DC_TARGET, dct_access_key=key)
        vendor = Mlx5DVQPInitAttr(comp_mask=abi.MLX5_QP_INIT_ATTR_DC, dc_init_attr=target)
        return _Qp(Mlx5QP(self.wrapped, shape, vendor))


class _Cq(_Handle):
    @_verb
    def poll(self) -> int | None:
        _, completions = self.wrapped.poll(1)
        return int(completions[0].status) if completions else None


class _Qp(_Handle):
    @property
    def qp_num(self) -> int:
        return int(self.wrapped.qp_num)

    @_verb
    def modify(self, attributes: abi.QpAttr, mask: int) -> None:
        converted = QPAttr()
        for name in _QP_FIELDS:
            setattr(converted, name, getattr(attributes, name))
        if mask & abi.QpMask.AV:
            converted.ah_attr = _convert_path(attributes.ah_attr)
        self.wrapped.modify(converted, mask)

    @_verb
    def receive_psn(self) -> int:
        attributes, _ = self.wrapped.query(abi.QpMask.RQ_PSN)
        return int(attributes.rq_psn)

    @_verb
    def post(self, request: WorkRequest) -> None:
        piece = SGE(request.local_address, request.nbytes, request.lkey)
        work = SendWR(opcode=request.opcode, num_sge=1, sg=[piece], send_flags=abi.SEND_SIGNALED)
        work.set_wr_rdma(request.rkey, request.remote_address)
        self.wrapped.post_send(work)


def _convert_path(path: abi.AhAttr) -> Any:
    route = GlobalRoute(
        dgid=GID(bytes(path.grh.dgid).hex(":", 2)),
        **{name: getattr(path.grh, name) for name in _ROUTE_FIELDS},
    )
    fields = {name: getattr(path, name) for name in _PATH_FIELDS}
    return AHAttr(**fields, gr=route if path.is_global else None)


def _pointer_of(pd: Any, cmd_fd: int) -> int:
    """The C object of a `PD`, for registration.py. Before version 59, `pd.pd` corrupts memory.

    The pointer is the class's first field. It is trusted only if it leads to this very domain.
    """
    pointer = c_void_p.from_address(id(pd) + PyverbsCM.__basicsize__).value or 0
    found = _read(abi.Pd, pointer)
    context = _read(abi.Context, found.context or 0) if found else None
    if not (found and context and found.handle == pd.handle and context.cmd_fd == cmd_fd):
        raise RdmaUnavailableError("this version of pyverbs is not known; set S3RDMA_VERBS=ctypes")
    return pointer


def _read(kind: type[S], address: int) -> S | None:
    """Through a pipe, so that a wrong address is an error and not a crash."""
    source, sink = os.pipe()
    try:
        os.write(sink, memoryview((c_char * sizeof(kind)).from_address(address)))
        return kind.from_buffer_copy(os.read(source, sizeof(kind)))
    except (OSError, ValueError):
        return None
    finally:
        os.close(source)
        os.close(sink)
