"""The client for code that does not await."""

from s3rdma.sync.client import SyncClient, SyncObjectStream

__all__ = ["SyncClient", "SyncObjectStream"]
