"""The RDMA connection manager: event channels, and the ids whose events they carry."""

import os
import socket
import struct
from contextlib import closing, suppress
from ctypes import byref, c_int, c_void_p, sizeof, string_at
from ipaddress import IPv4Address
from typing import NamedTuple

from s3rdma.rdma.addresses import Address, family_of, from_128_bits
from s3rdma.rdma.ports import PortId
from s3rdma.rdma.verbs import forks
from s3rdma.rdma.verbs.abi import QpAttr
from s3rdma.rdma.verbs.cm_abi import (
    PORT_SPACE_TCP,
    CmEvent,
    CmId,
    ConnParam,
    EventKind,
    library,
)

_RESOLVE_MILLISECONDS = 2000


class Id(NamedTuple):
    """One end of a connection, or a listener. No call waits: its outcome comes as an event."""

    pointer: int

    @property
    def port(self) -> PortId | None:
        """None until it is bound to an address of an RDMA device."""
        fields = CmId.from_address(self.pointer)
        if not fields.verbs:
            return None
        device = c_void_p.from_address(fields.verbs)  # The first field of an ibv_context.
        return PortId(library().ibv_get_device_name(device).decode(), fields.port_num)

    @property
    def own_end(self) -> tuple[Address, int]:
        return _unpack(bytes(CmId.from_address(self.pointer).src_addr))

    @property
    def far_end(self) -> tuple[Address, int]:
        return _unpack(bytes(CmId.from_address(self.pointer).dst_addr))

    def bind(self, address: Address, port: int) -> None:
        library().rdma_bind_addr(self.pointer, _pack(address, port))

    def listen(self, backlog: int) -> None:
        library().rdma_listen(self.pointer, backlog)

    def accept(self, terms: ConnParam) -> None:
        library().rdma_accept(self.pointer, byref(terms))

    def resolve_address(self, address: Address, port: int) -> None:
        library().rdma_resolve_addr(self.pointer, None, _pack(address, port), _RESOLVE_MILLISECONDS)

    def resolve_route(self) -> None:
        library().rdma_resolve_route(self.pointer, _RESOLVE_MILLISECONDS)

    def connect(self, terms: ConnParam) -> None:
        library().rdma_connect(self.pointer, byref(terms))

    def establish(self) -> None:
        library().rdma_establish(self.pointer)

    def attributes_for(self, state: int) -> tuple[QpAttr, int]:
        """What takes this connection's queue pair to `state`, and the mask of what is set."""
        attributes, mask = QpAttr(qp_state=state), c_int()
        library().rdma_init_qp_attr(self.pointer, byref(attributes), byref(mask))
        return attributes, mask.value

    def close(self) -> None:
        """It also rejects a request that is not yet answered, or disconnects."""
        library().rdma_destroy_id(self.pointer)


class Event(NamedTuple):
    kind: EventKind
    id: Id
    terms: ConnParam


class EventChannel:
    def __init__(self) -> None:
        self._pointer = library().rdma_create_event_channel()
        self._descriptor = c_int.from_address(self._pointer).value
        os.set_blocking(self._descriptor, False)
        forks.guard(self, self._descriptor)

    def fileno(self) -> int:
        return self._descriptor

    def new_id(self) -> Id:
        pointer = c_void_p()
        library().rdma_create_id(self._pointer, byref(pointer), None, PORT_SPACE_TCP)
        assert pointer.value is not None
        return Id(pointer.value)

    def next_event(self) -> Event | None:
        """A copy, already acknowledged: closing an id would otherwise wait for that."""
        pointer = c_void_p()
        try:
            library().rdma_get_cm_event(self._pointer, byref(pointer))
        except BlockingIOError:
            return None
        event = CmEvent.from_buffer_copy(string_at(pointer, sizeof(CmEvent)))
        library().rdma_ack_cm_event(pointer)
        return Event(EventKind(event.event), Id(event.id), event.conn)

    def close(self) -> None:
        """Close its ids first."""
        forks.release(self)
        library().rdma_destroy_event_channel(self._pointer)


def port_of(address: Address) -> PortId | None:
    """The port that has this IP address, as the kernel sees it: through IPoIB, VLANs and bonds."""
    with suppress(OSError), closing(EventChannel()) as channel, closing(channel.new_id()) as probe:
        probe.bind(address, 0)
        return probe.port
    return None


def _pack(address: Address, port: int) -> bytes:
    start = struct.pack("=H", family_of(address)) + struct.pack("!H", port)
    if address.version == 4:
        return start + address.packed + bytes(8)
    return start + bytes(4) + address.packed + bytes(4)


def _unpack(sockaddr: bytes) -> tuple[Address, int]:
    (family,), port = struct.unpack_from("=H", sockaddr), int.from_bytes(sockaddr[2:4])
    if family == socket.AF_INET:
        return IPv4Address(sockaddr[4:8]), port
    return from_128_bits(int.from_bytes(sockaddr[8:24])), port
