"""Reads into a file."""

from collections.abc import AsyncGenerator, Iterator, Sequence
from dataclasses import replace
from functools import partial

from s3rdma._util.concurrency import for_each, in_thread
from s3rdma.errors import IntegrityError, NotFoundError, PreconditionError
from s3rdma.models import TransferResult
from s3rdma.rdma.provider import Access
from s3rdma.transfer.download.partial_file import PartialFile
from s3rdma.transfer.download.ranges import RangeReader
from s3rdma.transfer.download.schedule import read_at_once, spans


async def download_file(reader: RangeReader, path: str, *, resume: bool) -> TransferResult:
    file = PartialFile(path)

    # The steps at each end share one trip to a thread, which costs more than they do.
    def begin() -> None:
        file.open()
        if not resume:
            file.start(None)

    def finish() -> None:
        file.commit()
        file.close()

    async with reader.context.open_files:
        try:
            await in_thread(begin)
            await (_resume if resume else _start_afresh)(reader, file)
            await reader.verify(partial(_reread, file))
            await in_thread(finish)
        except BaseException as error:
            is_final = isinstance(error, IntegrityError | NotFoundError | PreconditionError)
            keep = resume and not is_final
            try:
                await reader.cancel()
            finally:
                await in_thread(partial(file.close, keep=keep))
            raise
    return replace(reader.result(), size=reader.stop)


async def _start_afresh(reader: RangeReader, file: PartialFile) -> None:
    async def rest(position: int) -> None:
        await _save_all(reader, file, [(0, position)])

    await read_at_once(reader, _save(reader, file, (0, reader.first_stop())), rest)


async def _resume(reader: RangeReader, file: PartialFile) -> None:
    await reader.ask_size()
    await _save_all(reader, file, await in_thread(file.start, reader.identity()))


async def _save_all(reader: RangeReader, file: PartialFile, had: Sequence[tuple[int, int]]) -> None:
    options = reader.context.options

    def missing() -> Iterator[tuple[int, int]]:
        position = 0
        for start, stop in [*had, (reader.stop, reader.stop)]:
            yield from spans(position, start, options.base_part_size)
            position = max(position, stop)

    await for_each(missing(), partial(_save, reader, file), at_once=options.max_concurrency)


async def _save(reader: RangeReader, file: PartialFile, span: tuple[int, int]) -> int:
    start, stop = span
    with await reader.context.memory.take(stop - start, Access.WRITE) as buffer:
        stop = await reader.read(start, stop, buffer)
        await in_thread(file.write, buffer.view(stop - start), start)
    return stop


async def _reread(file: PartialFile, start: int, stop: int) -> AsyncGenerator[bytes, None]:
    while start < stop and (data := await in_thread(file.read, start, stop)):
        yield data
        start += len(data)
