"""librdmacm's C interface, as far as we use it. The layouts are those of its public headers.

pyverbs wraps this library too, but its `CMID` crashes once an accepted id has been closed.
"""

import ctypes
import functools
import os
from ctypes import Structure, c_char_p, c_int, c_uint8, c_uint16, c_uint32, c_uint64, c_void_p
from enum import IntEnum
from typing import Any

PORT_SPACE_TCP = 0x0106


class EventKind(IntEnum):
    OTHER = -1
    ADDR_RESOLVED = 0
    ADDR_ERROR = 1
    ROUTE_RESOLVED = 2
    ROUTE_ERROR = 3
    CONNECT_REQUEST = 4
    CONNECT_RESPONSE = 5
    CONNECT_ERROR = 6
    UNREACHABLE = 7
    REJECTED = 8
    ESTABLISHED = 9
    DISCONNECTED = 10
    DEVICE_REMOVAL = 11

    @classmethod
    def _missing_(cls, value: object) -> "EventKind":
        return cls.OTHER


def _each(kind: type, names: str) -> list[tuple[str, Any]]:
    return [(name, kind) for name in names.split()]


class ConnParam(Structure):
    _fields_ = (
        ("private_data", c_void_p),
        *_each(c_uint8, "private_data_len responder_resources initiator_depth flow_control"),
        *_each(c_uint8, "retry_count rnr_retry_count srq"),
        ("qp_num", c_uint32),
    )


class CmEvent(Structure):
    _fields_ = (
        *_each(c_void_p, "id listen_id"),
        *_each(c_int, "event status"),
        ("conn", ConnParam),
    )


class CmId(Structure):
    """The start of struct rdma_cm_id, with its route spelled out."""

    _fields_ = (
        *_each(c_void_p, "verbs channel context qp"),
        *_each(c_uint8 * 128, "src_addr dst_addr"),
        ("ib_addr", c_uint64 * 5),
        ("path_rec", c_void_p),
        ("num_paths", ctypes.c_long),  # An int, and the padding that ends the route.
        ("ps", c_int),
        ("port_num", c_uint8),
    )


class GlobalRoute(Structure):
    _fields_ = (
        ("dgid", c_uint64 * 2),
        ("flow_label", c_uint32),
        *_each(c_uint8, "sgid_index hop_limit traffic_class"),
    )


class AhAttr(Structure):
    _fields_ = (
        ("grh", GlobalRoute),
        ("dlid", c_uint16),
        *_each(c_uint8, "sl src_path_bits static_rate is_global port_num"),
    )


class QpAttr(Structure):
    _fields_ = (
        *_each(c_uint32, "qp_state cur_qp_state path_mtu path_mig_state qkey rq_psn sq_psn"),
        *_each(c_uint32, "dest_qp_num qp_access_flags"),
        ("cap", c_uint32 * 5),
        *_each(AhAttr, "ah_attr alt_ah_attr"),
        *_each(c_uint16, "pkey_index alt_pkey_index"),
        *_each(c_uint8, "en_sqd_async_notify sq_draining max_rd_atomic max_dest_rd_atomic"),
        *_each(c_uint8, "min_rnr_timer port_num timeout retry_cnt rnr_retry"),
        *_each(c_uint8, "alt_port_num alt_timeout"),
        ("rate_limit", c_uint32),
    )


_SIGNATURES: dict[str, tuple[Any, ...]] = {  # The result, then the arguments.
    "ibv_get_device_name": (c_char_p, c_void_p),
    "rdma_accept": (c_int, c_void_p, c_void_p),
    "rdma_ack_cm_event": (c_int, c_void_p),
    "rdma_bind_addr": (c_int, c_void_p, c_char_p),
    "rdma_connect": (c_int, c_void_p, c_void_p),
    "rdma_create_event_channel": (c_void_p,),
    "rdma_create_id": (c_int, c_void_p, c_void_p, c_void_p, c_int),
    "rdma_destroy_event_channel": (None, c_void_p),
    "rdma_destroy_id": (c_int, c_void_p),
    "rdma_establish": (c_int, c_void_p),
    "rdma_get_cm_event": (c_int, c_void_p, c_void_p),
    "rdma_init_qp_attr": (c_int, c_void_p, c_void_p, c_void_p),
    "rdma_listen": (c_int, c_void_p, c_int),
    "rdma_resolve_addr": (c_int, c_void_p, c_char_p, c_char_p, c_int),
    "rdma_resolve_route": (c_int, c_void_p, c_int),
}


@functools.cache
def library() -> Any:
    """Its functions raise `OSError`. None of them waits for the network, and each keeps the GIL,
    so that no other thread can fork while the library's own lock is held."""
    loaded = ctypes.PyDLL("librdmacm.so.1", use_errno=True)
    for name, (result, *arguments) in _SIGNATURES.items():
        function = getattr(loaded, name)
        function.restype, function.argtypes, function.errcheck = result, arguments, _check
    return loaded


def _check(result: Any, function: Any, arguments: object) -> Any:
    if result == -1 or (result is None and function.restype is not None):
        number = ctypes.get_errno()
        raise OSError(number, f"{function.__name__}: {os.strerror(number)}")
    return result
