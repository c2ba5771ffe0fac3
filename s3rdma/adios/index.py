"""md.idx, the part of BP5's metadata that says where each step's data starts.

It is a 64-byte header, then records of a type byte, a length and 64-bit fields. A `w` record maps
writers to data files for the steps after it. An `s` record is a step: its place in md.0, a count of
flushes, and for each writer an offset and a size per flush, then a last offset.
"""

import struct
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from s3rdma.adios.results import DatasetError

_HEADER_SIZE = 64
OPEN_FLAG_AT = 39
_ENDIAN_FLAG_AT = 36
_VERSION_AT = 37
_RECORD_HEAD_SIZE = 9
_MAX_RECORD_SIZE = 1 << 32


class Writer(NamedTuple):
    """One writer's share of a step: what it flushed early, and then the rest at `last_offset`."""

    data_file: str
    last_offset: int
    flushed_bytes: int


@dataclass(frozen=True, slots=True)
class Step:
    """`starts`, `flushed` and `ends` are offsets, by data file.

    A start may lie past the end of the file, if no step from there on has written an array. md.idx
    says where flushes end, but not steps: `ends` is None unless `read_metadata` has found them.
    """

    record_at: int
    metadata_at: int
    metadata_end: int
    starts: dict[str, int]
    flushed: dict[str, int]
    writers: tuple[Writer, ...]
    ends: dict[str, int] | None = None


@dataclass(frozen=True, slots=True)
class Index:
    """`size` leaves out a last record that is incomplete. `is_open` also holds after a crash."""

    steps: tuple[Step, ...]
    size: int
    is_open: bool
    byte_order: str = "<"

    @property
    def data_files(self) -> set[str]:
        return {name for step in self.steps for name in step.starts}

    def starts(self, name: str) -> list[tuple[int, int]]:
        """The steps that use a data file, by number, and where each starts in it."""
        return [(n, step.starts[name]) for n, step in enumerate(self.steps) if name in step.starts]

    def restarts_at(self, name: str) -> int | None:
        """The step at which a writer began the file anew, having found the old one gone."""
        reached = 0
        for number, at in self.starts(name):
            if at == 0 < reached:
                return number
            reached = max(at, (self.steps[number].ends or {}).get(name, 0))
        return None


def parse_index(content: bytes, path: str) -> Index:
    if not content.startswith(b"ADIOS-BP"[: len(content)]):
        raise DatasetError(f"{path} is not an ADIOS2 index")
    if len(content) < _HEADER_SIZE:  # A writer holds the header back until its first step ends.
        return Index((), 0, is_open=True)
    if (version := content[_VERSION_AT]) != 5:
        raise DatasetError(f"{path} is of format BP{version}; only BP5 is supported")
    steps: list[Step] = []
    files: list[str] = []
    size, order = _HEADER_SIZE, ">" if content[_ENDIAN_FLAG_AT] else "<"
    for at, kind, fields in _records(content, order, path):
        if kind == b"w" and len(fields) > 3 and len(fields) == 3 + fields[0]:
            files = [f"data.{number}" for number in fields[3:]]
        elif kind == b"s" and fields[3:] and len(fields) == 3 + len(files) * (2 * fields[2] + 1):
            steps.append(_step(at, fields, files))
        else:
            raise _damaged(path, at, "its fields do not add up")
        size = at + _RECORD_HEAD_SIZE + 8 * len(fields)
    return Index(tuple(steps), size, is_open=content[OPEN_FLAG_AT] != 0, byte_order=order)


def _records(content: bytes, order: str, path: str) -> Iterator[tuple[int, bytes, tuple[int, ...]]]:
    at = _HEADER_SIZE
    written = len(content.rstrip(b"\0"))  # A power cut can leave zeros in place of the last write.
    while at < written and at + _RECORD_HEAD_SIZE <= len(content):
        kind, length = struct.unpack_from(f"{order}cQ", content, at)
        # A wrong length must not pass for a torn end, which would hide every later step.
        if kind not in b"ws" or length % 8 or length > _MAX_RECORD_SIZE:
            raise _damaged(path, at, "it is no record")
        start = at + _RECORD_HEAD_SIZE
        if start + length > len(content):
            return
        yield at, kind, struct.unpack_from(f"{order}{length // 8}Q", content, start)
        at = start + length


def _step(record_at: int, fields: tuple[int, ...], files: list[str]) -> Step:
    metadata_at, metadata_size, flushes = fields[:3]
    width = 2 * flushes + 1
    starts: dict[str, int] = {}
    flushed: dict[str, int] = {}
    writers = []
    for writer, name in enumerate(files):
        own = fields[3 + writer * width : 3 + (writer + 1) * width]
        writers.append(Writer(name, own[-1], sum(own[1::2])))
        starts[name] = min(own[0], starts.get(name, own[0]))
        for offset, size in zip(own[::2], own[1::2], strict=False):
            if size:
                flushed[name] = max(offset + size, flushed.get(name, 0))
    return Step(
        record_at, metadata_at, metadata_at + metadata_size, starts, flushed, tuple(writers)
    )


def _damaged(path: str, at: int, cause: str) -> DatasetError:
    return DatasetError(f"{path} is damaged at byte {at}: {cause}")
