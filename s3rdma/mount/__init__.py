"""The FUSE file system behind `s3rdma mount`. It has no public names."""

__all__: list[str] = []
