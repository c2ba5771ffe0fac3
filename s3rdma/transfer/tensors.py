"""Transfers whose memory may be on a GPU. Their results say which way those bytes went."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, TypeVar

from s3rdma.errors import InvalidArgumentError
from s3rdma.memory.borrowed import BorrowedMemory
from s3rdma.models import TransferResult, UploadedPart
from s3rdma.rdma.provider import Access
from s3rdma.transfer.context import TransferContext
from s3rdma.transfer.download import to_memory
from s3rdma.transfer.download.ranges import RangeReader, too_small
from s3rdma.transfer.gather import GatherSource
from s3rdma.transfer.upload.multipart import MultipartUploader
from s3rdma.transfer.upload.object import Upload

Result = TypeVar("Result", bound=TransferResult)


async def put(context: TransferContext, upload: Upload, pieces: Iterable[Any]) -> TransferResult:
    """Store buffers and tensors, one after the other, as one object."""
    async with BorrowedMemory(context.memory, Access.READ) as memory:
        source = GatherSource(context.memory, [memory.add(piece) for piece in pieces])
        await memory.ready()
        return with_gpu_path(context, memory, await upload.put_sized(source))


async def upload_part(
    context: TransferContext, uploader: MultipartUploader, number: int, tensor: Any
) -> UploadedPart:
    async with BorrowedMemory(context.memory, Access.READ) as memory:
        buffer, nbytes = memory.add(tensor)
        await memory.ready()
        return with_gpu_path(context, memory, await uploader.send(number, buffer, nbytes, nbytes))


async def read_into(reader: RangeReader, tensor: Any, length: int | None) -> TransferResult:
    async with BorrowedMemory(reader.context.memory, Access.WRITE) as memory:
        buffer, reader.capacity = memory.add(tensor)
        if length is not None and length > reader.capacity:
            raise InvalidArgumentError(too_small(reader.capacity, length))
        await memory.ready()
        await to_memory.fill(reader, buffer)
        return with_gpu_path(reader.context, memory, reader.result())


def with_gpu_path(context: TransferContext, memory: BorrowedMemory, result: Result) -> Result:
    """The client's totals learn of it too."""
    path = memory.gpu_path(result)
    context.totals.note_gpu_path(path)
    return replace(result, gpu_path=path)
