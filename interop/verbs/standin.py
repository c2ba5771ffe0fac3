"""The tests' side of mlx5_standin.c: what it has seen, and a server's way to reach its targets."""

import asyncio
import ctypes
import socket
import struct
from contextlib import ExitStack, asynccontextmanager, closing, suppress
from types import SimpleNamespace

from s3rdma.rdma.schemes import CUOBJECT
from s3rdma.rdma.verbs.abi import QpAttr, QpMask, QpState, each, mtu_code
from s3rdma.rdma.verbs.domain import Domain
from s3rdma.rdma.verbs.survey import find_ports
from s3rdma.server.errors import S3Error
from s3rdma.server.rdma.requester import TIMEOUT_SECONDS, Requester

CUOBJECT_KEY = 0xFFEEDDCC
_FIELDS = {"address": 16, "size": 8, "rkey": 8, "lid": 4, "target": 6, "has_gid": 1, "gid": 32}
_REQUEST = struct.Struct("=Q16sII")
_MASKS = {
    QpState.INIT: "PORT PKEY_INDEX ACCESS_FLAGS",
    QpState.RTR: "AV PATH_MTU DEST_QPN RQ_PSN MAX_DEST_RD_ATOMIC MIN_RNR_TIMER",
    QpState.RTS: "SQ_PSN TIMEOUT RETRY_CNT RNR_RETRY MAX_QP_RD_ATOMIC",
}


class State(ctypes.Structure):
    _fields_ = (
        ("dc_key", ctypes.c_uint64),
        *each(QpAttr, "init rtr"),
        *each(ctypes.c_uint32, "access hold_from permits waiting gave_up"),
    )


def state():
    return State.in_dll(ctypes.CDLL(None), "standin")


class DcInitiator:
    """As cuObject, it knows nothing of a client but the token, which it reads by itself."""

    scheme = CUOBJECT

    def __init__(self, dc_key=CUOBJECT_KEY, mtu=4096):
        self._dc_key, self._mtu = dc_key, mtu
        self._places = {}

    @asynccontextmanager
    async def open(self, token, peer):
        window = _parse(token)
        with ExitStack() as resources:
            requester = await self._connect(window, resources)
            yield SimpleNamespace(
                size=window.size,
                read=lambda at, count: requester.read(window.address + at, window.rkey, count),
                write=lambda at, data: requester.write(window.address + at, window.rkey, data),
            )

    async def aclose(self):
        for domain, _ in self._places.values():
            domain.close()

    async def _connect(self, window, resources):
        domain, gid_index = self._place_of(window.gid)
        completions = domain.own(domain.device.create_cq(2))
        resources.callback(domain.free, completions)
        qp = domain.own(domain.device.create_rc_qp(completions))
        resources.callback(domain.free, qp)

        attributes = QpAttr(port_num=1, path_mtu=mtu_code(self._mtu), timeout=17, retry_cnt=6)
        attributes.dest_qp_num = await self._ask_target(window, qp.qp_num, resources)
        attributes.max_rd_atomic = 1
        path = attributes.ah_attr
        path.port_num, path.is_global, path.dlid = 1, True, window.lid
        path.grh.sgid_index, path.grh.hop_limit = gid_index, 64
        ctypes.memmove(path.grh.dgid, window.gid.to_bytes(16), 16)
        for attributes.qp_state, names in _MASKS.items():
            qp.modify(attributes, QpMask.STATE | sum(QpMask[name] for name in names.split()))
        return resources.enter_context(closing(Requester(domain, qp, completions)))

    async def _ask_target(self, window, qp_num, resources):
        def send(is_leaving):
            line.send(_REQUEST.pack(self._dc_key, window.gid.to_bytes(16), qp_num, is_leaving))

        def leave():
            with suppress(OSError):
                send(True)

        line = resources.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
        line.bind("")
        line.connect(f"\0mlx5-standin/{window.gid:032x}/{window.target}")
        send(False)
        line.setblocking(False)
        resources.callback(leave)
        async with asyncio.timeout(TIMEOUT_SECONDS):
            (theirs,) = struct.unpack("=I", await asyncio.get_running_loop().sock_recv(line, 4))
        if not theirs:
            raise ConnectionRefusedError("the DC target refused the key")
        return theirs

    def _place_of(self, bits):
        """The guest is one host, so the way to a port is that same port."""
        if bits not in self._places:
            for port in find_ports():
                for gid in port.gids:
                    if gid.bits == bits:
                        self._places[bits] = Domain(port.id.device), gid.index
        if bits not in self._places:
            raise ConnectionRefusedError("no port has that GID")
        return self._places[bits]


def _parse(token):
    fields = token.split(":")
    if list(map(len, fields)) != list(_FIELDS.values()) or fields[5] != "1":
        raise S3Error("InvalidRDMAToken", "the token is not cuObject's, with a GID")
    return SimpleNamespace(**{n: int(text, 16) for n, text in zip(_FIELDS, fields, strict=True)})
