"""md.0 and mmd.0, read just far enough to tell whether each step is whole, and where its data ends.

In md.0 a step is its length, the sizes of each writer's two blocks (variables, attributes), and the
blocks. A block starts with the id of its format. mmd.0 is the formats: two lengths, an id, a body.
"""

import io
import os
import struct
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import BinaryIO

from s3rdma.adios.folder import META_METADATA, METADATA, Folder
from s3rdma.adios.index import Index, Step

# The format's id, the length of what follows the first 24 bytes, and the bytes of data written.
_BLOCK_HEAD = "12sQ20xQ"
_BLOCK_HEAD_SIZE = 48
_UNCOUNTED_BYTES = 24


@dataclass(frozen=True, slots=True)
class Metadata:
    """`index` has the steps' `ends`. `damaged` has the steps that each file fails, by its name.

    `surplus` counts the bytes of md.0 after the last step.
    """

    index: Index
    damaged: dict[str, list[int]]
    surplus: int


def read_metadata(folder: Folder, index: Index) -> Metadata:
    """It blocks. A file that is missing counts as empty."""
    with _open(folder, META_METADATA) as file:
        formats = set(_format_ids(file, index.byte_order))
    steps, damaged = list(index.steps), dict[str, list[int]]()
    with _open(folder, METADATA) as file:
        size = file.seek(0, os.SEEK_END)
        for number, step in enumerate(index.steps):
            heads = (
                _block_heads(file, step, index.byte_order) if step.metadata_end <= size else None
            )
            if heads is None:
                damaged.setdefault(METADATA, []).append(number)
                continue
            if not all(head.format_id in formats for head in heads if head):
                damaged.setdefault(META_METADATA, []).append(number)
            steps[number] = replace(step, ends=_ends(step, heads[: len(step.writers)]))
    surplus = max(size - (steps[-1].metadata_end if steps else 0), 0)
    return Metadata(replace(index, steps=tuple(steps)), damaged, surplus)


@dataclass(frozen=True, slots=True)
class _BlockHead:
    """`data_size` is None in a layout that is not known here, and means nothing for attributes."""

    format_id: bytes
    data_size: int | None


def _open(folder: Folder, name: str) -> BinaryIO:
    try:
        return open(folder / name, "rb")
    except FileNotFoundError:
        return io.BytesIO()


def _format_ids(file: BinaryIO, order: str) -> Iterator[bytes]:
    size, at = file.seek(0, os.SEEK_END), 0
    while at + 16 <= size:
        file.seek(at)
        id_size, body_size = struct.unpack(f"{order}2Q", file.read(16))
        if (at := at + 16 + id_size + body_size) <= size:
            yield file.read(id_size)


def _block_heads(file: BinaryIO, step: Step, order: str) -> list[_BlockHead | None] | None:
    """None if the sizes do not add up. An empty block has no head."""
    count = 2 * len(step.writers)
    first = step.metadata_at + 8 * (1 + count)
    if first > step.metadata_end:
        return None
    file.seek(step.metadata_at)
    _, *sizes = struct.unpack(f"{order}{1 + count}Q", file.read(8 * (1 + count)))
    if not any(sizes) or first + sum(sizes) > step.metadata_end:
        return None
    heads: list[_BlockHead | None] = []
    for at, size in zip(accumulate(sizes, initial=first), sizes, strict=False):
        file.seek(at)
        head = file.read(min(size, _BLOCK_HEAD_SIZE)).ljust(_BLOCK_HEAD_SIZE, b"\0")
        format_id, length, data_size = struct.unpack(order + _BLOCK_HEAD, head)
        is_known = 0 <= size - _UNCOUNTED_BYTES - length < 8  # Blocks are padded to 8 bytes.
        heads.append(_BlockHead(format_id, data_size if is_known else None) if size else None)
    return heads


def _ends(step: Step, heads: list[_BlockHead | None]) -> dict[str, int] | None:
    ends = dict(step.flushed)
    for (name, last_offset, flushed_bytes), head in zip(step.writers, heads, strict=True):
        if head is None or head.data_size is None:
            return None
        if head.data_size > flushed_bytes:
            ends[name] = max(last_offset + head.data_size - flushed_bytes, ends.get(name, 0))
    return ends
