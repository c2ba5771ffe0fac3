"""ADIOS2 BP5 datasets whose metadata is local and whose data files are in a bucket.

Every function takes the dataset's path, and as keywords `bucket`, `prefix`, and either `client` or
the options of `Client`, such as `endpoint_url`. What is left out comes from the sidecar, s3.json,
and then from the environment. docs/adios.md has the rest.
"""

from s3rdma.adios.checking import check
from s3rdma.adios.finalizing import finalize
from s3rdma.adios.offloading import offload
from s3rdma.adios.reading import locate, open_data
from s3rdma.adios.removing import remove
from s3rdma.adios.restoring import restore
from s3rdma.adios.results import (
    DatasetError,
    Health,
    Location,
    Plan,
    PrefixInUseError,
    SidecarError,
    Transfer,
)
from s3rdma.adios.truncating import truncate

__all__ = [
    "DatasetError",
    "Health",
    "Location",
    "Plan",
    "PrefixInUseError",
    "SidecarError",
    "Transfer",
    "check",
    "finalize",
    "locate",
    "offload",
    "open_data",
    "remove",
    "restore",
    "truncate",
]
