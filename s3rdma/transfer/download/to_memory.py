"""Reads into memory."""

import io
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from s3rdma._util import checksums
from s3rdma._util.buffers import unfilled_bytes
from s3rdma._util.concurrency import for_each
from s3rdma.errors import InvalidArgumentError, InvalidRangeError
from s3rdma.memory.buffers import HostBuffer, UserBuffer
from s3rdma.models import TransferResult
from s3rdma.rdma.provider import Access
from s3rdma.transfer.download.ranges import RangeReader, too_small

# Reading a gap this wide costs about as much as another request would.
_MAX_GAP_BYTES = 256 << 10


class NewBytes(HostBuffer):
    """A buffer that comes into being once the first reply has told how large it must be."""

    __slots__ = ("_most", "_reader", "_storage")

    def __init__(self, reader: RangeReader, most: int | None = None) -> None:
        self._reader = reader
        self._most = most
        self._storage: io.BytesIO | None = None

    def view(self, nbytes: int | None) -> memoryview:
        if self._storage is None:
            size = self._reader.stop - self._reader.start
            try:
                self._storage = unfilled_bytes(min(size, self._most or size))
            except (MemoryError, OverflowError):
                raise InvalidArgumentError(
                    f"{size} bytes do not fit in memory; use stream or download_file"
                ) from None
        return self._storage.getbuffer()[:nbytes]

    def value(self) -> bytes:
        return b"" if self._storage is None else self._storage.getvalue()


async def read_bytes(reader: RangeReader) -> bytes:
    data = NewBytes(reader)
    position = await reader.read(reader.start, reader.first_stop(), data)
    if position < reader.stop:
        with data.view(None) as view:
            await _read_rest(
                reader, position, UserBuffer(reader.context.memory.pool, view, Access.WRITE)
            )
    return data.value()


async def read_into(reader: RangeReader, view: memoryview, length: int | None) -> TransferResult:
    if length is not None and length > len(view):
        raise InvalidArgumentError(too_small(len(view), length))
    reader.capacity = len(view)
    await fill(reader, reader.context.memory.wrap(view, Access.WRITE))
    return reader.result()


async def fill(reader: RangeReader, buffer: UserBuffer) -> None:
    position = await reader.read(reader.start, reader.first_stop(), buffer)
    if position < reader.stop:
        await _read_rest(reader, position, buffer)


async def _read_rest(reader: RangeReader, position: int, buffer: UserBuffer) -> None:
    await for_each(
        reader.long_ranges_from(position),
        lambda span: reader.read(*span, buffer.at(span[0] - reader.start)),
        at_once=reader.context.options.max_concurrency,
    )
    if reader.whole_claim is not None:
        with buffer.view(reader.stop) as whole:
            reader.verify_whole(await checksums.compute(reader.whole_claim[0], whole))


@dataclass(slots=True)
class _Group:
    start: int
    stop: int
    members: list[int] = field(default_factory=list)


async def read_ranges(
    new_reader: Callable[[int, int], RangeReader], ranges: Sequence[tuple[int, int]], part_size: int
) -> list[bytes]:
    """`new_reader(offset, length)` is called for each group of near ranges."""
    if not ranges:
        return []
    pieces = [b""] * len(ranges)
    first, *others = _group(ranges, part_size)
    leader = new_reader(first.start, first.stop - first.start)

    async def read_group(group: _Group, reader: RangeReader) -> None:
        data = await read_bytes(reader)
        for index in group.members:
            offset, length = ranges[index]
            pieces[index] = data[offset - group.start : offset - group.start + length]

    async def follow(group: _Group) -> None:
        reader = new_reader(group.start, min(group.stop, leader.version.size) - group.start)
        reader.version = leader.version
        await read_group(group, reader)

    await read_group(first, leader)
    furthest, size = max(offset for offset, _ in ranges), leader.version.size
    if furthest > size:
        raise InvalidRangeError(
            f"offset {furthest} is past the end of the object, which has {size} bytes"
        )
    await for_each(others, follow, at_once=leader.context.options.max_concurrency)
    return pieces


def _group(ranges: Sequence[tuple[int, int]], part_size: int) -> list[_Group]:
    groups: list[_Group] = []
    for index in sorted(range(len(ranges)), key=ranges.__getitem__):
        start, stop = ranges[index][0], sum(ranges[index])
        last = groups[-1] if groups else None
        if last is None or start > last.stop + _MAX_GAP_BYTES or stop > last.start + part_size:
            groups.append(last := _Group(start, stop))
        last.stop = max(last.stop, stop)
        last.members.append(index)
    return groups
