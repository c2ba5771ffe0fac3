"""Fetching the items of a checkpoint that one rank needs.

First come the two ends of each large item, which tell where its bytes lie, and small items whole.
Then come the bytes, into the target itself where the layouts agree.
"""

import io
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import torch
from awscrt.checksums import crc32

from s3rdma._util.buffers import address_of, flat_view
from s3rdma._util.concurrency import for_each, in_thread
from s3rdma._util.dlpack import is_contiguous
from s3rdma.memory.borrowed import BorrowedMemory
from s3rdma.rdma.provider import Access
from s3rdma.torch import archive
from s3rdma.torch.archive import StoredTensor, extent
from s3rdma.torch.location import Location, moves_in_place
from s3rdma.transfer.context import TransferContext
from s3rdma.transfer.scatter import MAX_GAP_BYTES, ScatterReader, Span
from s3rdma.transfer.tensors import with_gpu_path

# PyTorch puts under 1 KiB on either side of a tensor's bytes.
_END_BYTES = 1536
_SMALL_ITEM_BYTES = 16 << 10


@dataclass(slots=True)
class Wanted:
    """An item at `start` in `file`. With a `target`, it is a tensor, of which the block that begins
    at index `corner` is wanted. Without, its bytes are, as `content`."""

    name: str
    file: str
    start: int
    length: int
    target: torch.Tensor | None = None
    corner: tuple[int, ...] = ()
    content: bytes = b""
    head: bytes = b""
    tail: bytes = b""


class Fetch:
    """One load. Each file is read at one version throughout."""

    def __init__(self, context: TransferContext, location: Location) -> None:
        self.counters = context.counters()
        self._context = context
        self._location = location
        self._readers: dict[str, ScatterReader] = {}

    async def fill(self, wanted: Sequence[Wanted]) -> str | None:
        """Returns the way that bytes took to a GPU, if any did."""
        by_file: dict[str, list[Wanted]] = {}
        for each in _without_ties(wanted):
            by_file.setdefault(each.file, []).append(each)
        async with BorrowedMemory(self._context.memory, Access.WRITE) as memory:
            await for_each(
                by_file,
                lambda file: self._fill_from(self._reader(file), by_file[file], memory),
                at_once=self._context.options.max_concurrency,
            )
            return with_gpu_path(self._context, memory, self.counters.result()).gpu_path

    def _reader(self, file: str) -> ScatterReader:
        if file not in self._readers:
            bucket, key = self._location.bucket, self._location.key(file)
            self._readers[file] = ScatterReader(self._context, bucket, key, self.counters)
        return self._readers[file]

    async def _fill_from(
        self, reader: ScatterReader, wanted: list[Wanted], memory: BorrowedMemory
    ) -> None:
        await reader.scatter(span for each in wanted for span in _ends(each))
        spans: list[Span] = []
        unplain: list[Wanted] = []
        whole: list[tuple[Wanted, StoredTensor]] = []
        for each in wanted:
            stored = None
            if each.target is not None:
                stored = archive.locate(each.head, each.tail, each.length)
            if stored is None:
                unplain.append(each)
                continue
            block = _Block.of(each, stored, reader)
            if len(each.head) == each.length:
                content = memoryview(bytearray(each.head))
                block.copy(content[block.start - each.start : block.stop - each.start])
            else:
                spans += block.spans(memory, self._context.options.base_part_size)
            if block.is_verbatim and block.target.is_cpu and block.target.nbytes == stored.nbytes:
                whole.append((each, stored))
        await memory.ready()
        await reader.scatter(spans)
        if self._context.checks_reads:
            await in_thread(_verify, reader, whole)
        for each in unplain:
            await _load_whole(reader, each)


@dataclass(frozen=True, slots=True)
class _Block:
    """The elements for `target`, which lie in the file from `start` on, `strides` apart."""

    target: torch.Tensor
    dtype: torch.dtype
    start: int
    strides: tuple[int, ...]

    @classmethod
    def of(cls, wanted: Wanted, stored: StoredTensor, reader: ScatterReader) -> "_Block":
        assert wanted.target is not None
        _check_within(wanted, stored.shape, reader)
        first = stored.offset + sum(map(int.__mul__, wanted.corner, stored.strides))
        start = wanted.start + stored.start + first * stored.dtype.itemsize
        return cls(wanted.target, stored.dtype, start, stored.strides)

    @property
    def stop(self) -> int:
        return self.start + extent(self.target.shape, self.strides) * int(self.dtype.itemsize)

    @property
    def is_verbatim(self) -> bool:
        return (
            self.dtype == self.target.dtype
            and is_contiguous(self.target.shape, self.strides)
            and moves_in_place(self.target)
        )

    def spans(self, memory: BorrowedMemory, most: int) -> Iterator[Span]:
        """A block that has to be copied is halved until it is small, and skips no wide gap."""
        if self.is_verbatim:
            yield Span(self.start, self.stop, memory.add(self.target).buffer)
            return
        shape, itemsize = self.target.shape, self.dtype.itemsize
        axes = [axis for axis, length in enumerate(shape) if length > 1]
        if axes and self.target.numel():
            axis = max(axes, key=self.strides.__getitem__)
            row = extent((*shape[:axis], 1, *shape[axis + 1 :]), self.strides)
            gap = (self.strides[axis] - row) * itemsize
            if self.stop - self.start > most or gap > MAX_GAP_BYTES:
                half = shape[axis] // 2
                for first, length in ((0, half), (half, shape[axis] - half)):
                    start = self.start + first * self.strides[axis] * itemsize
                    part = self.target.narrow(axis, first, length)
                    yield from _Block(part, self.dtype, start, self.strides).spans(memory, most)
                return
        yield Span(self.start, self.stop, self.copy)

    def copy(self, content: memoryview) -> None:
        if not content:
            return
        if address_of(content) % self.dtype.itemsize:  # PyTorch's kernels assume alignment.
            content = memoryview(bytearray(content))
        source = torch.frombuffer(content, dtype=self.dtype)
        _assign(self.target, source.as_strided(self.target.shape, self.strides))


def _without_ties(wanted: Sequence[Wanted]) -> list[Wanted]:
    """Of targets that are the same memory, the last wins, as with PyTorch's own reader."""

    def identity(each: Wanted) -> object:
        target = each.target
        if target is None or not moves_in_place(target) or not target.nbytes:
            return id(each)
        return target.device, target.data_ptr(), target.nbytes

    return list({identity(each): each for each in wanted}.values())


def _ends(wanted: Wanted) -> Iterator[Span]:
    def keep_head(content: memoryview) -> None:
        wanted.head = bytes(content)

    def keep_tail(content: memoryview) -> None:
        wanted.tail = bytes(content)

    start, stop = wanted.start, wanted.start + wanted.length
    if wanted.length <= _SMALL_ITEM_BYTES:
        yield Span(start, stop, keep_head)
    elif wanted.target is not None:
        yield Span(start, start + _END_BYTES, keep_head)
        yield Span(stop - _END_BYTES, stop, keep_tail)


async def _load_whole(reader: ScatterReader, wanted: Wanted) -> None:
    content = wanted.head
    if len(content) < wanted.length:
        content = await reader.read(wanted.start, wanted.start + wanted.length)
    if len(content) < wanted.length:
        raise reader.damaged(f"the file ends in the middle of {wanted.name!r}")
    if wanted.target is None:
        wanted.content = content
        return
    load = partial(torch.load, io.BytesIO(content), map_location="cpu", weights_only=True)
    source = await in_thread(load)
    _check_within(wanted, source.shape, reader)
    for axis, (first, length) in enumerate(zip(wanted.corner, wanted.target.shape, strict=True)):
        if length < source.shape[axis]:
            source = source.narrow(axis, first, length)
    _assign(wanted.target, source)


def _check_within(wanted: Wanted, shape: Sequence[int], reader: ScatterReader) -> None:
    assert wanted.target is not None
    ends = list(map(int.__add__, wanted.corner, wanted.target.shape))
    if len(shape) != wanted.target.dim() or any(map(int.__gt__, ends, shape)):
        raise reader.damaged(f"{wanted.name!r} has shape {list(shape)}, unlike in the metadata")


def _assign(target: torch.Tensor, source: torch.Tensor) -> None:
    with torch.inference_mode():  # The caller's thread may be in it, and its tensors made there.
        target.copy_(source)


def _verify(reader: ScatterReader, whole: list[tuple[Wanted, StoredTensor]]) -> None:
    for wanted, stored in whole:
        if stored.crc32:
            with flat_view(wanted.target) as view:
                if crc32(view) != stored.crc32:
                    raise reader.damaged(f"the bytes of {wanted.name!r} do not match their CRC32")
