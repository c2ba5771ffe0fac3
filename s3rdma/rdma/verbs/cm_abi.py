"""librdmacm's C interface, as far as we use it. The layouts are those of its public headers.

pyverbs wraps this library too, but its `CMID` crashes once an accepted id has been closed.
"""

import ctypes
import functools
from ctypes import Structure, c_char_p, c_int, c_uint8, c_uint32, c_uint64, c_void_p
from enum import IntEnum
from typing import Any

from s3rdma.rdma.verbs.abi import Signatures, each, load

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


class ConnParam(Structure):
    _fields_ = (
        ("private_data", c_void_p),
        *each(c_uint8, "private_data_len responder_resources initiator_depth flow_control"),
        *each(c_uint8, "retry_count rnr_retry_count srq"),
        ("qp_num", c_uint32),
    )


class CmEvent(Structure):
    _fields_ = (
        *each(c_void_p, "id listen_id"),
        *each(c_int, "event status"),
        ("conn", ConnParam),
    )


class CmId(Structure):
    """The start of struct rdma_cm_id, with its route spelled out."""

    _fields_ = (
        *each(c_void_p, "verbs channel context qp"),
        *each(c_uint8 * 128, "src_addr dst_addr"),
        ("ib_addr", c_uint64 * 5),
        ("path_rec", c_void_p),
        ("num_paths", ctypes.c_long),  # An int, and the padding that ends the route.
        ("ps", c_int),
        ("port_num", c_uint8),
    )


_SIGNATURES: Signatures = {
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
    """None of its functions waits for the network."""
    return load("librdmacm.so.1", _SIGNATURES)
