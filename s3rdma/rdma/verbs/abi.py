"""The C interface of libibverbs and libmlx5, as far as we use it.

The layouts and numbers are those of the public headers, which interop/verbs/headers.py checks.
"""

import ctypes
import errno
import functools
import os
from collections.abc import Mapping
from ctypes import (
    PYFUNCTYPE,
    Structure,
    c_char_p,
    c_int,
    c_size_t,
    c_ssize_t,
    c_uint8,
    c_uint16,
    c_uint32,
    c_uint64,
    c_void_p,
)
from enum import IntEnum, IntFlag
from types import SimpleNamespace
from typing import Any

PORT_ACTIVE = 4
LINK_LAYER_ETHERNET = 2
SEND_SIGNALED = 2
QP_INIT_ATTR_PD = 1
MLX5_QP_INIT_ATTR_DC = 2
MLX5_DC_TARGET = 1


class MrAccess(IntFlag):
    LOCAL_WRITE = 1
    REMOTE_WRITE = 2
    REMOTE_READ = 4
    RELAXED_ORDERING = 1 << 20


class QpType(IntEnum):
    RC = 2
    DRIVER = 0xFF


class QpState(IntEnum):
    INIT = 1
    RTR = 2  # Ready to receive.
    RTS = 3  # Ready to send.


class QpMask(IntFlag):
    STATE = 1 << 0
    ACCESS_FLAGS = 1 << 3
    PKEY_INDEX = 1 << 4
    PORT = 1 << 5
    AV = 1 << 7
    PATH_MTU = 1 << 8
    TIMEOUT = 1 << 9
    RETRY_CNT = 1 << 10
    RNR_RETRY = 1 << 11
    RQ_PSN = 1 << 12
    MAX_QP_RD_ATOMIC = 1 << 13
    MIN_RNR_TIMER = 1 << 15
    SQ_PSN = 1 << 16
    MAX_DEST_RD_ATOMIC = 1 << 17
    DEST_QPN = 1 << 20


class Opcode(IntEnum):
    RDMA_WRITE = 0
    RDMA_READ = 4


class WcStatus(IntEnum):
    SUCCESS = 0
    WR_FLUSH_ERR = 5
    RETRY_EXC_ERR = 12


class ForkStatus(IntEnum):
    DISABLED = 0
    ENABLED = 1
    UNNEEDED = 2


def mtu_bytes(code: int) -> int:
    return 128 << code


def mtu_code(nbytes: int) -> int:
    return nbytes.bit_length() - 8


def each(kind: type, names: str) -> list[tuple[str, Any]]:
    return [(name, kind) for name in names.split()]


class Context(Structure):
    """Its start. Posting and polling are inline functions in C, which call through this table."""

    _fields_ = (
        ("device", c_void_p),
        ("_operations_a", c_void_p * 11),
        ("poll_cq", PYFUNCTYPE(c_int, c_void_p, c_int, c_void_p)),
        ("_operations_b", c_void_p * 13),
        ("post_send", PYFUNCTYPE(c_int, c_void_p, c_void_p, c_void_p)),
        ("_operations_c", c_void_p * 6),
        ("cmd_fd", c_int),
    )


class DeviceAttr(Structure):
    _fields_ = (
        ("_identity", c_uint64 * 12),
        ("vendor_id", c_uint32),
        ("_limits_a", c_int * 11),
        *each(c_int, "max_qp_rd_atom max_ee_rd_atom max_res_rd_atom max_qp_init_rd_atom"),
        ("_limits_b", c_int * 16),
        ("max_pkeys", c_uint16),
        *each(c_uint8, "local_ca_ack_delay phys_port_cnt"),
    )


class PortAttr(Structure):
    _fields_ = (
        *each(c_int, "state max_mtu active_mtu gid_tbl_len"),
        ("_counters", c_uint32 * 4),
        *each(c_uint16, "pkey_tbl_len lid sm_lid"),
        ("_link", c_uint8 * 8),
        ("link_layer", c_uint8),
        ("_later_fields", c_uint8 * 33),
    )


class GidEntry(Structure):
    _fields_ = (("gid", c_uint64 * 2), *each(c_uint32, "gid_index port_num gid_type ndev_ifindex"))


class Pd(Structure):
    _fields_ = (("context", c_void_p), ("handle", c_uint32))


class Mr(Structure):
    _fields_ = (
        *each(c_void_p, "context pd addr"),
        ("length", c_size_t),
        *each(c_uint32, "handle lkey rkey"),
    )


class Qp(Structure):
    """Its start."""

    _fields_ = (
        *each(c_void_p, "context qp_context pd send_cq recv_cq srq"),
        *each(c_uint32, "handle qp_num"),
    )


class SrqInitAttr(Structure):
    _fields_ = (("srq_context", c_void_p), *each(c_uint32, "max_wr max_sge srq_limit"))


class QpInitAttrEx(Structure):
    """It begins with all of the plain struct, and so serves as that too."""

    _fields_ = (
        *each(c_void_p, "qp_context send_cq recv_cq srq"),
        ("cap", c_uint32 * 5),
        *each(c_uint32, "qp_type sq_sig_all comp_mask"),
        ("pd", c_void_p),
        ("_unused", c_uint64 * 8),
    )


class Mlx5QpInitAttr(Structure):
    _fields_ = (
        ("comp_mask", c_uint64),
        ("create_flags", c_uint64),  # 32 bits, and the padding before a struct.
        ("dc_type", c_uint32),
        *each(c_uint64, "dct_access_key send_ops_flags"),
    )


class GlobalRoute(Structure):
    _fields_ = (
        ("dgid", c_uint64 * 2),
        ("flow_label", c_uint32),
        *each(c_uint8, "sgid_index hop_limit traffic_class"),
    )


class AhAttr(Structure):
    _fields_ = (
        ("grh", GlobalRoute),
        ("dlid", c_uint16),
        *each(c_uint8, "sl src_path_bits static_rate is_global port_num"),
    )


class QpAttr(Structure):
    _fields_ = (
        *each(c_uint32, "qp_state cur_qp_state path_mtu path_mig_state qkey rq_psn sq_psn"),
        *each(c_uint32, "dest_qp_num qp_access_flags"),
        ("cap", c_uint32 * 5),
        *each(AhAttr, "ah_attr alt_ah_attr"),
        *each(c_uint16, "pkey_index alt_pkey_index"),
        *each(c_uint8, "en_sqd_async_notify sq_draining max_rd_atomic max_dest_rd_atomic"),
        *each(c_uint8, "min_rnr_timer port_num timeout retry_cnt rnr_retry"),
        *each(c_uint8, "alt_port_num alt_timeout"),
        ("rate_limit", c_uint32),
    )


class Sge(Structure):
    _fields_ = (("addr", c_uint64), *each(c_uint32, "length lkey"))


class SendWr(Structure):
    _fields_ = (
        ("wr_id", c_uint64),
        *each(c_void_p, "next sg_list"),
        *each(c_uint32, "num_sge opcode send_flags imm_data"),
        ("remote_addr", c_uint64),
        ("rkey", c_uint32),
        ("_unused", c_uint64 * 9),
    )


class Wc(Structure):
    _fields_ = (("wr_id", c_uint64), ("status", c_uint32), ("_unused", c_uint32 * 9))


Signatures = Mapping[str, tuple[Any, ...]]  # The result, then the arguments.

_VERBS: Signatures = {
    "_ibv_query_gid_table": (c_ssize_t, c_void_p, c_void_p, c_size_t, c_uint32, c_size_t),
    "ibv_alloc_pd": (c_void_p, c_void_p),
    "ibv_close_device": (c_int, c_void_p),
    "ibv_create_cq": (c_void_p, c_void_p, c_int, c_void_p, c_void_p, c_int),
    "ibv_create_qp": (c_void_p, c_void_p, c_void_p),
    "ibv_create_srq": (c_void_p, c_void_p, c_void_p),
    "ibv_dealloc_pd": (c_int, c_void_p),
    "ibv_destroy_cq": (c_int, c_void_p),
    "ibv_destroy_qp": (c_int, c_void_p),
    "ibv_destroy_srq": (c_int, c_void_p),
    "ibv_free_device_list": (None, c_void_p),
    "ibv_get_device_list": (c_void_p, c_void_p),
    "ibv_get_device_name": (c_char_p, c_void_p),
    "ibv_is_fork_initialized": (c_uint32,),
    "ibv_modify_qp": (c_int, c_void_p, c_void_p, c_int),
    "ibv_open_device": (c_void_p, c_void_p),
    "ibv_query_device": (c_int, c_void_p, c_void_p),
    "ibv_query_pkey": (c_int, c_void_p, c_uint8, c_int, c_void_p),
    "ibv_query_port": (c_int, c_void_p, c_uint8, c_void_p),
    "ibv_query_qp": (c_int, c_void_p, c_void_p, c_int, c_void_p),
    "ibv_wc_status_str": (c_char_p, c_int),
}
_PINNING: Signatures = {
    "ibv_dereg_mr": (c_int, c_void_p),
    "ibv_reg_dmabuf_mr": (c_void_p, c_void_p, c_uint64, c_size_t, c_uint64, c_int, c_int),
    "ibv_reg_mr_iova2": (c_void_p, c_void_p, c_void_p, c_size_t, c_uint64, c_uint32),
}
_MLX5: Signatures = {"mlx5dv_create_qp": (c_void_p, c_void_p, c_void_p, c_void_p)}


@functools.cache
def verbs() -> Any:
    return load("libibverbs.so.1", _VERBS)


@functools.cache
def pinning() -> Any:
    """The calls whose time grows with the memory. These alone release the GIL."""
    return load("libibverbs.so.1", _PINNING, ctypes.CDLL)


@functools.cache
def mlx5() -> Any:
    return load("libmlx5.so.1", _MLX5)


def load(file: str, signatures: Signatures, kind: type[ctypes.CDLL] = ctypes.PyDLL) -> Any:
    """A library's functions, which raise `OSError`. By default each keeps the GIL, so that no
    other thread can fork while the library's own lock is held."""
    # In the order of the dynamic linker, so that LD_PRELOAD works as it does for a C program.
    scopes = kind(None, use_errno=True), kind(file, use_errno=True)
    functions = {}
    for name, (result, *arguments) in signatures.items():
        function = next((getattr(scope, name) for scope in scopes if hasattr(scope, name)), None)
        if function is None:
            raise OSError(f"{file} is too old to have {name}")
        function.restype, function.argtypes, function.errcheck = result, arguments, _check
        functions[name] = function
    return SimpleNamespace(**functions)


def _check(result: Any, function: Any, arguments: object) -> Any:
    """A failure is NULL or -1 with errno set, or else the error's number, of either sign."""
    kind = function.restype
    if (kind is c_void_p and not result) or (kind is c_int and result == -1):
        number = ctypes.get_errno() or errno.EINVAL
    elif (kind is c_int and result) or (kind is c_ssize_t and result < 0):
        number = abs(result)
    else:
        return result
    raise OSError(number, f"{function.__name__}: {os.strerror(number)}")
