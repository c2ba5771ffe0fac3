"""Verbs by ctypes, for a Python that has no pyverbs."""

import errno
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from ctypes import addressof, byref, c_int, c_uint16, c_void_p, sizeof
from typing import Any

from s3rdma.rdma.verbs import abi
from s3rdma.rdma.verbs.binding import GidInfo, WorkRequest


class CtypesBinding:
    name = "ctypes"

    def __init__(self, origin: str) -> None:
        self.origin = origin

    def device_names(self) -> list[str]:
        with _devices() as devices:
            return list(devices)

    def open(self, device: str) -> "_Device":
        with _devices() as devices:
            if device not in devices:
                raise OSError(errno.ENODEV, os.strerror(errno.ENODEV))
            return _Device(abi.verbs().ibv_open_device(devices[device]))


@contextmanager
def _devices() -> Iterator[dict[str, Any]]:
    """The pointers are good only inside the block."""
    verbs, count = abi.verbs(), c_int()
    array = verbs.ibv_get_device_list(byref(count))
    try:
        pointers = (c_void_p * count.value).from_address(array)
        yield {verbs.ibv_get_device_name(pointer).decode(): pointer for pointer in pointers}
    finally:
        verbs.ibv_free_device_list(array)


class _Handle:
    """A C object. Once it is closed, using it is an error, and not a crash."""

    def __init__(self, pointer: int, destroy: Callable[[int], object]) -> None:
        self._pointer = pointer
        self._destroy = destroy

    @property
    def pointer(self) -> int:
        if not self._pointer:
            raise OSError(errno.EBADF, os.strerror(errno.EBADF))
        return self._pointer

    def close(self) -> None:
        pointer, self._pointer = self._pointer, 0
        if pointer:
            self._destroy(pointer)


class _Device(_Handle):
    def __init__(self, context: int) -> None:
        super().__init__(context, abi.verbs().ibv_close_device)
        try:
            self.pd_pointer: int = abi.verbs().ibv_alloc_pd(context)
        except BaseException:
            super().close()
            raise
        self._pd = _Handle(self.pd_pointer, abi.verbs().ibv_dealloc_pd)
        self.cmd_fd: int = abi.Context.from_address(context).cmd_fd

    def query(self) -> Any:
        attributes = abi.DeviceAttr()
        abi.verbs().ibv_query_device(self.pointer, byref(attributes))
        return attributes

    def query_port(self, number: int) -> Any:
        attributes = abi.PortAttr()
        abi.verbs().ibv_query_port(self.pointer, number, byref(attributes))
        return attributes

    def query_gids(self, capacity: int) -> list[GidInfo]:
        entries = (abi.GidEntry * capacity)()
        query = vars(abi.verbs())["_ibv_query_gid_table"]  # The header's inline function calls it.
        count = query(self.pointer, entries, capacity, 0, sizeof(abi.GidEntry))
        return [
            GidInfo(
                entry.port_num, entry.gid_index, entry.gid_type, int.from_bytes(bytes(entry.gid))
            )
            for entry in entries[:count]
        ]

    def query_pkey(self, port: int, index: int) -> int:
        pkey = c_uint16()
        abi.verbs().ibv_query_pkey(self.pointer, port, index, byref(pkey))
        return pkey.value

    def create_cq(self, depth: int) -> "_Cq":
        verbs = abi.verbs()
        return _Cq(verbs.ibv_create_cq(self.pointer, depth, None, None, 0), verbs.ibv_destroy_cq)

    def create_srq(self) -> _Handle:
        verbs, shape = abi.verbs(), abi.SrqInitAttr(max_wr=1, max_sge=1)
        return _Handle(verbs.ibv_create_srq(self._pd.pointer, byref(shape)), verbs.ibv_destroy_srq)

    def create_rc_qp(self, cq: Any) -> "_Qp":
        verbs = abi.verbs()
        shape = abi.QpInitAttrEx(
            qp_type=abi.QpType.RC, send_cq=cq.pointer, recv_cq=cq.pointer, cap=(1, 1, 1, 1, 0)
        )
        return _Qp(verbs.ibv_create_qp(self._pd.pointer, byref(shape)), verbs.ibv_destroy_qp)

    def create_dc_target(self, cq: Any, srq: Any, key: int) -> "_Qp":
        try:
            create = abi.mlx5().mlx5dv_create_qp
        except OSError as error:
            raise ImportError(str(error)) from None
        shape = abi.QpInitAttrEx(
            qp_type=abi.QpType.DRIVER,
            send_cq=cq.pointer,
            recv_cq=cq.pointer,
            srq=srq.pointer,
            pd=self._pd.pointer,
            comp_mask=abi.QP_INIT_ATTR_PD,
        )
        vendor = abi.Mlx5QpInitAttr(
            comp_mask=abi.MLX5_QP_INIT_ATTR_DC, dc_type=abi.MLX5_DC_TARGET, dct_access_key=key
        )
        return _Qp(create(self.pointer, byref(shape), byref(vendor)), abi.verbs().ibv_destroy_qp)

    def close(self) -> None:
        try:
            self._pd.close()
        finally:
            super().close()


class _Cq(_Handle):
    def poll(self) -> int | None:
        completion = abi.Wc()
        count = _context_of(self).poll_cq(self.pointer, 1, byref(completion))
        if count < 0:
            raise OSError(errno.EIO, "ibv_poll_cq failed")
        return completion.status if count else None


class _Qp(_Handle):
    @property
    def qp_num(self) -> int:
        return int(abi.Qp.from_address(self.pointer).qp_num)

    def modify(self, attributes: abi.QpAttr, mask: int) -> None:
        abi.verbs().ibv_modify_qp(self.pointer, byref(attributes), mask)

    def receive_psn(self) -> int:
        attributes, shape = abi.QpAttr(), abi.QpInitAttrEx()
        abi.verbs().ibv_query_qp(self.pointer, byref(attributes), abi.QpMask.RQ_PSN, byref(shape))
        return int(attributes.rq_psn)

    def post(self, request: WorkRequest) -> None:
        piece = abi.Sge(request.local_address, request.nbytes, request.lkey)
        work = abi.SendWr(
            sg_list=addressof(piece),
            num_sge=1,
            opcode=request.opcode,
            send_flags=abi.SEND_SIGNALED,
            remote_addr=request.remote_address,
            rkey=request.rkey,
        )
        if number := _context_of(self).post_send(self.pointer, byref(work), byref(c_void_p())):
            raise OSError(number, f"ibv_post_send: {os.strerror(number)}")


def _context_of(queue: _Handle) -> abi.Context:
    """Every kind of queue begins with a pointer to it."""
    return abi.Context.from_address(c_void_p.from_address(queue.pointer).value or 0)
