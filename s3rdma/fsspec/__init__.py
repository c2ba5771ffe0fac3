"""`s3rdma://bucket/key` for everything that speaks fsspec. Needs the `fsspec` extra."""

from s3rdma.fsspec.filesystem import S3RdmaFileSystem

__all__ = ["S3RdmaFileSystem"]
