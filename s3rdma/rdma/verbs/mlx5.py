"""The one call that only an mlx5 device answers."""

from typing import Any

from pyverbs.providers.mlx5.mlx5dv import Mlx5DVDCInitAttr, Mlx5DVQPInitAttr, Mlx5QP

from s3rdma.rdma.verbs.library import constants

_dv = constants("pyverbs.providers.mlx5.mlx5_enums", "MLX5DV_")


def create_dc_target(context: Any, attributes: Any, key: int) -> Any:
    """A queue pair whose `to_rtr` knows the masks that a DC target takes."""
    target = Mlx5DVDCInitAttr(dc_type=_dv.DCTYPE_DCT, dct_access_key=key)
    vendor = Mlx5DVQPInitAttr(comp_mask=_dv.QP_INIT_ATTR_MASK_DC, dc_init_attr=target)
    return Mlx5QP(context, attributes, vendor)
