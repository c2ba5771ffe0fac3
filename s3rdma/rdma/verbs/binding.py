"""What the providers need of libibverbs, and the choice between two ways to call it.

Every failure of a verb is an `OSError`. Neither binding registers memory: see registration.py.
"""

import importlib
import logging
import os
from typing import NamedTuple, Protocol

from s3rdma.errors import ConfigurationError, RdmaUnavailableError
from s3rdma.rdma.verbs import abi

_INSTALL = (
    "install rdma-core 35 or later: libibverbs1, ibverbs-providers and librdmacm1 on Debian and "
    "Ubuntu, or libibverbs and librdmacm on RHEL"
)


class Resource(Protocol):
    def close(self) -> None: ...


class DeviceInfo(Protocol):
    vendor_id: int
    phys_port_cnt: int
    max_qp_rd_atom: int
    max_qp_init_rd_atom: int


class PortInfo(Protocol):
    state: int
    active_mtu: int
    gid_tbl_len: int
    pkey_tbl_len: int
    lid: int
    link_layer: int


class GidInfo(NamedTuple):
    port_num: int
    gid_index: int
    gid_type: int
    bits: int


class WorkRequest(NamedTuple):
    """One RDMA READ or WRITE."""

    opcode: abi.Opcode
    local_address: int
    lkey: int
    remote_address: int
    rkey: int
    nbytes: int


class Cq(Resource, Protocol):
    def poll(self) -> int | None:
        """The status of the next completion, if there is one."""


class Qp(Resource, Protocol):
    @property
    def qp_num(self) -> int: ...

    def modify(self, attributes: abi.QpAttr, mask: int) -> None: ...

    def receive_psn(self) -> int:
        """The sequence number of the packet that it expects next."""

    def post(self, request: WorkRequest) -> None: ...


class Device(Resource, Protocol):
    """An open device with one protection domain. Close what was made on it first."""

    cmd_fd: int
    pd_pointer: int

    def query(self) -> DeviceInfo: ...

    def query_port(self, number: int) -> PortInfo: ...

    def query_gids(self, capacity: int) -> list[GidInfo]:
        """Those of all ports. Asking for fewer than there are is an error."""

    def query_pkey(self, port: int, index: int) -> int:
        """In the byte order of the network."""

    def create_cq(self, depth: int) -> Cq: ...

    def create_srq(self) -> Resource: ...

    def create_rc_qp(self, cq: Cq) -> Qp:
        """With room for one request at a time."""

    def create_dc_target(self, cq: Cq, srq: Resource, key: int) -> Qp:
        """Raises `ImportError` if the mlx5 library is missing."""


class Binding(Protocol):
    name: str
    origin: str  # Where its code is, or why it was taken.

    def device_names(self) -> list[str]: ...

    def open(self, device: str) -> Device: ...


def find_binding() -> Binding:
    """pyverbs if this Python has it, and otherwise ctypes. $S3RDMA_VERBS may name either."""
    wanted = os.environ.get("S3RDMA_VERBS", "")
    if wanted not in ("", "pyverbs", "ctypes"):
        raise ConfigurationError(f"S3RDMA_VERBS is {wanted!r}; set it to pyverbs or ctypes")
    try:
        abi.verbs(), abi.pinning()
    except OSError as error:
        raise RdmaUnavailableError(f"libibverbs cannot be loaded ({error}); {_INSTALL}") from None
    reason = "S3RDMA_VERBS asks for it"
    if wanted != "ctypes":
        try:
            return _import_pyverbs()
        except ImportError as error:
            reason = f"pyverbs cannot be imported ({error})"
    if wanted == "pyverbs":
        raise RdmaUnavailableError(f"{reason}; unset S3RDMA_VERBS, or install python3-pyverbs")

    from s3rdma.rdma.verbs.ctypes_binding import CtypesBinding

    return CtypesBinding(reason)


def _import_pyverbs() -> Binding:
    # Importing it would set up the root logger, unless that has a handler.
    decoy = logging.NullHandler()
    logging.root.addHandler(decoy)
    try:
        importlib.import_module("pyverbs.device")
        from s3rdma.rdma.verbs.pyverbs_binding import PyverbsBinding
    finally:
        logging.root.removeHandler(decoy)
    return PyverbsBinding()
