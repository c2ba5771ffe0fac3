"""Reads into memory."""

import io
from collections.abc import AsyncGenerator, Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Protocol, Self

from s3rdma._util.buffers import unfilled_bytes
from s3rdma._util.concurrency import for_each
from s3rdma.errors import InvalidArgumentError, InvalidRangeError
from s3rdma.memory.buffers import Buffer, HostBuffer, UserBuffer
from s3rdma.models import TransferResult
from s3rdma.negotiation.support_cache import SAFE_WINDOW
from s3rdma.rdma.provider import Access
from s3rdma.transfer.download.ranges import RangeReader, too_small
from s3rdma.transfer.download.request import WindowTooLargeError
from s3rdma.transfer.download.schedule import range_size, read_at_once, spans

# Reading a gap this wide costs about as much as another request would.
_MAX_GAP_BYTES = 256 << 10


class Target(Buffer, Protocol):
    """Memory that a whole read goes into, on the host or not."""

    def at(self, offset: int) -> Self: ...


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

    async def rest(position: int) -> None:
        with data.view(None) as view:
            buffer = UserBuffer(reader.context.memory.pool, view, Access.WRITE)
            await _read_rest(reader, buffer, position)

    await read_at_once(reader, reader.read(reader.start, reader.first_stop(), data), rest)
    value = data.value()
    if reader.verifier is not None:
        await reader.verify(partial(_reread_bytes, value))
    return value


async def read_into(reader: RangeReader, view: memoryview, length: int | None) -> TransferResult:
    if length is not None and length > len(view):
        raise InvalidArgumentError(too_small(len(view), length))
    reader.capacity = len(view)
    await fill(reader, reader.context.memory.wrap(view, Access.WRITE))
    return reader.result()


async def fill(reader: RangeReader, buffer: Target) -> None:
    first = reader.read(reader.start, reader.first_stop(), buffer)
    await read_at_once(reader, first, partial(_read_rest, reader, buffer))
    if reader.verifier is not None:
        await reader.verify(partial(_reread, reader, buffer))


async def _read_rest(reader: RangeReader, buffer: Target, position: int) -> None:
    context = reader.context
    support, width = context.policy.support, context.options.max_concurrency
    size = range_size(reader, reader.stop - position, is_staged=_is_staged(reader, buffer))
    can_split = context.options.part_size is None
    read = partial(_read_span, reader, buffer, size, can_split)
    if can_split and reader.expects_rdma and size > support.largest_window == SAFE_WINDOW:
        # One goes ahead, so that a server with a cap has to refuse only once.
        await read((position, position := min(position + size, reader.stop)))
        size = min(size, support.max_window or size)
    await for_each(spans(position, reader.stop, size), read, at_once=width)


async def _read_span(
    reader: RangeReader, buffer: Target, size: int, can_split: bool, span: tuple[int, int]
) -> None:
    """Not a closure: one that calls itself is a cycle, and would keep the caller's memory alive."""
    with suppress(WindowTooLargeError):
        await reader.read(*span, buffer.at(span[0] - reader.start), can_split=can_split)
        return
    context = reader.context
    await for_each(
        spans(*span, context.policy.support.max_window or size),
        partial(_read_span, reader, buffer, size, can_split),
        at_once=context.options.max_concurrency,
    )


def _is_staged(reader: RangeReader, buffer: Target) -> bool:
    provider = reader.context.provider
    if not isinstance(buffer, UserBuffer):
        return True
    return not (provider is None or provider.registers_any_memory or buffer.allocation)


async def _reread_bytes(data: bytes, start: int, stop: int) -> AsyncGenerator[memoryview, None]:
    yield memoryview(data)[start:stop]


async def _reread(
    reader: RangeReader, buffer: Target, start: int, stop: int
) -> AsyncGenerator[memoryview, None]:
    if isinstance(buffer, HostBuffer):
        with buffer.at(start).view(stop - start) as view:
            yield view
        return
    step = reader.context.options.base_part_size
    with await reader.context.memory.take(min(step, stop - start), Access.WRITE) as staging:
        for at, end in spans(start, stop, step):
            await buffer.at(at).copy_to(view := staging.view(end - at))
            yield view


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
        reader.follow(leader)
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
