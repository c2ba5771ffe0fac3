"""Reads into a file."""

from s3rdma._tasks import for_each, in_thread
from s3rdma.models import TransferResult
from s3rdma.rdma.provider import Access
from s3rdma.transfer.local_files import ReplacementFile
from s3rdma.transfer.reader import Reader
from s3rdma.transfer.spaces import Slot


async def download_file(reader: Reader, path: str) -> TransferResult:
    engine, file = reader.engine, ReplacementFile(path)

    async def save(span: tuple[int, int]) -> int:
        start, stop = span
        with await Slot.take(engine, stop - start, Access.WRITE) as slot:
            stop = await reader.read(start, stop, slot)
            await in_thread(file.write, slot.view(stop - start), start)
        return stop

    async with engine.open_files:
        try:
            await in_thread(file.open)
            position = await save((0, reader.first_stop()))
            await for_each(
                reader.ranges_from(position), save, at_once=engine.options.max_concurrency
            )
            if reader.whole_claim is not None:
                reader.verify_whole(await in_thread(file.checksum, reader.whole_claim[0]))
            await in_thread(file.commit)
        finally:
            await in_thread(file.close)
    return reader.result()
