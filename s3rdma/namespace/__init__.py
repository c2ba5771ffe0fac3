"""A tree of files with atomic rename: names in a database, data and a log in a bucket."""

try:
    import sqlalchemy  # noqa: F401
except ModuleNotFoundError as error:
    error.add_note("s3rdma.namespace needs its extra: pip install 's3rdma[namespace]'")
    raise

from s3rdma.namespace.blocking import SyncNamespace
from s3rdma.namespace.checking import Report
from s3rdma.namespace.entries import Entry
from s3rdma.namespace.opening import fsck, open
from s3rdma.namespace.tree import Namespace

__all__ = ["Entry", "Namespace", "Report", "SyncNamespace", "fsck", "open"]
