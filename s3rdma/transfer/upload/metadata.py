"""The checksum that `checksum_metadata` keeps in an object's metadata.

Metadata is fixed when an upload begins, so the source is read once for it, and again to be sent.
"""

from collections.abc import Mapping

from s3rdma._util import checksums
from s3rdma.errors import IntegrityError
from s3rdma.memory.buffers import HostBuffer
from s3rdma.transfer.context import TransferContext
from s3rdma.transfer.upload.multipart import MultipartUploader
from s3rdma.transfer.upload.request import on_host
from s3rdma.transfer.upload.sources import SizedSource


async def checksum_of_source(context: TransferContext, source: SizedSource, algorithm: str) -> str:
    checksum, step = checksums.Checksum(algorithm), context.options.base_part_size

    async def feed(buffer: HostBuffer, size: int) -> None:
        with buffer.view(size) as view:
            await checksum.feed(view)

    for start in range(0, source.size, step):
        size = min(step, source.size - start)
        async with source.load(start, start + size) as buffer:
            if isinstance(buffer, HostBuffer):
                await feed(buffer, size)
            else:
                async with on_host(context, buffer, size) as staged:
                    await feed(staged, size)
    return checksum.value()


def check_metadata(uploader: MultipartUploader, headers: Mapping[str, str]) -> None:
    """Before Complete: a source that changed between its two reads would fail every later read."""
    upload, entry = uploader.upload, headers.get(checksums.METADATA_HEADER)
    parts = [part for _, part in sorted(uploader.parts.items())]
    known = [(part.checksum, part.size or 0) for part in parts if part.checksum]
    if entry is None or upload.checksum not in checksums.CRCS or len(known) < len(parts):
        return
    value, size = checksums.combine(upload.checksum, known), sum(size for _, size in known)
    if entry != checksums.to_metadata(upload.checksum, value, size):
        raise IntegrityError(
            "the data changed during its upload, so nothing was stored",
            operation="CompleteMultipartUpload",
            bucket=upload.bucket,
            key=upload.key,
        )
