"""Has the C compiler check s3rdma/rdma/verbs/abi.py against rdma-core's headers."""

import ctypes
import subprocess

from s3rdma.rdma.verbs import abi

_STRUCTS = {
    abi.AhAttr: "ibv_ah_attr",
    abi.Context: "ibv_context",
    abi.DeviceAttr: "ibv_device_attr",
    abi.GidEntry: "ibv_gid_entry",
    abi.GlobalRoute: "ibv_global_route",
    abi.Mlx5QpInitAttr: "mlx5dv_qp_init_attr",
    abi.Mr: "ibv_mr",
    abi.Pd: "ibv_pd",
    abi.PortAttr: "ibv_port_attr",
    abi.Qp: "ibv_qp",
    abi.QpAttr: "ibv_qp_attr",
    abi.QpInitAttrEx: "ibv_qp_init_attr_ex",
    abi.SendWr: "ibv_send_wr",
    abi.Sge: "ibv_sge",
    abi.SrqInitAttr: "ibv_srq_init_attr",
    abi.Wc: "ibv_wc",
}
_MADE_BY_THE_LIBRARY = (abi.Context, abi.Qp)  # Ours may be shorter.
_NESTED = {
    abi.Context: {"poll_cq": "ops.", "post_send": "ops."},
    abi.Mlx5QpInitAttr: {"dc_type": "dc_init_attr.", "dct_access_key": "dc_init_attr."},
    abi.SendWr: {"remote_addr": "wr.rdma.", "rkey": "wr.rdma."},
    abi.SrqInitAttr: {"max_wr": "attr.", "max_sge": "attr.", "srq_limit": "attr."},
}
_ENUMS = {
    abi.ForkStatus: "IBV_FORK_",
    abi.MrAccess: "IBV_ACCESS_",
    abi.Opcode: "IBV_WR_",
    abi.QpMask: "IBV_QP_",
    abi.QpState: "IBV_QPS_",
    abi.QpType: "IBV_QPT_",
    abi.WcStatus: "IBV_WC_",
}
_NUMBERS = {
    "IBV_LINK_LAYER_ETHERNET": abi.LINK_LAYER_ETHERNET,
    "IBV_MTU_1024": abi.mtu_code(1024),
    "IBV_PORT_ACTIVE": abi.PORT_ACTIVE,
    "IBV_QP_INIT_ATTR_PD": abi.QP_INIT_ATTR_PD,
    "IBV_SEND_SIGNALED": abi.SEND_SIGNALED,
    "MLX5DV_DCTYPE_DCT": abi.MLX5_DC_TARGET,
    "MLX5DV_QP_INIT_ATTR_MASK_DC": abi.MLX5_QP_INIT_ATTR_DC,
}


def check_layouts():
    lines = [f'_Static_assert({claim}, "{claim}");' for claim in _claims()]
    source = "\n".join(["#include <stddef.h>", "#include <infiniband/mlx5dv.h>", *lines])
    subprocess.run(["gcc", "-fsyntax-only", "-xc", "-"], input=source, text=True, check=True)


def _claims():
    for ours, theirs in _STRUCTS.items():
        if ours not in _MADE_BY_THE_LIBRARY:
            yield f"sizeof(struct {theirs}) <= {ctypes.sizeof(ours)}"
        for name in (name for name, _ in ours._fields_ if not name.startswith("_")):
            path = _NESTED.get(ours, {}).get(name, "") + name
            yield f"offsetof(struct {theirs}, {path}) == {getattr(ours, name).offset}"
    for kind, prefix in _ENUMS.items():
        yield from (f"{prefix}{member.name} == {member.value}" for member in kind)
    yield from (f"{name} == {value}" for name, value in _NUMBERS.items())
