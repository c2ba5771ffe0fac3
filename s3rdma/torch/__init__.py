"""Storage for `torch.distributed.checkpoint`, in PyTorch's own format. See docs/checkpoints.md."""

try:
    from s3rdma.torch.reader import StorageReader
    from s3rdma.torch.writer import StorageWriter
except ModuleNotFoundError as error:
    error.add_note("s3rdma.torch needs PyTorch: pip install 's3rdma[torch]'")
    raise

__all__ = ["StorageReader", "StorageWriter"]
