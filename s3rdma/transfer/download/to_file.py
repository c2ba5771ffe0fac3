"""Reads into a file."""

from s3rdma._util.concurrency import for_each, in_thread
from s3rdma._util.localfs import ReplacementFile
from s3rdma.models import TransferResult
from s3rdma.rdma.provider import Access
from s3rdma.transfer.download.ranges import RangeReader


async def download_file(reader: RangeReader, path: str) -> TransferResult:
    context, file = reader.context, ReplacementFile(path)

    async def save(span: tuple[int, int]) -> int:
        start, stop = span
        with await context.memory.take(stop - start, Access.WRITE) as buffer:
            stop = await reader.read(start, stop, buffer)
            await in_thread(file.write, buffer.view(stop - start), start)
        return stop

    async with context.open_files:
        try:
            await in_thread(file.open)
            position = await save((0, reader.first_stop()))
            await for_each(
                reader.ranges_from(position), save, at_once=context.options.max_concurrency
            )
            if reader.whole_claim is not None:
                reader.verify_whole(await in_thread(file.checksum, reader.whole_claim[0]))
            await in_thread(file.commit)
        finally:
            await in_thread(file.close)
    return reader.result()
