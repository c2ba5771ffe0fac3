"""The safetensors format: the header's length as a little-endian u64, the header in JSON, the data.

Headers and indexes come from other people. Each function that parses raises `FormatError`.
"""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

LENGTH_BYTES = 8
MAX_JSON_BYTES = 100_000_000  # As in the reference reader.
METADATA = "__metadata__"
# Parsing takes up to 100 bytes of memory for each value. This many describe 200,000 tensors.
_MAX_JSON_VALUES = 2_000_000
_MAX_DIMENSIONS = 64
_MAX_SIZE = (1 << 63) - 1

# The format's name, then the bits in an element and the name that NumPy and PyTorch share.
DTYPES: dict[str, tuple[int, str | None]] = {
    "BOOL": (8, "bool"),
    **{f"I{bits}": (bits, f"int{bits}") for bits in (8, 16, 32, 64)},
    **{f"U{bits}": (bits, f"uint{bits}") for bits in (8, 16, 32, 64)},
    **{f"F{bits}": (bits, f"float{bits}") for bits in (16, 32, 64)},
    "BF16": (16, "bfloat16"),
    "C64": (64, "complex64"),
    "F8_E4M3": (8, "float8_e4m3fn"),
    "F8_E4M3FNUZ": (8, "float8_e4m3fnuz"),
    "F8_E5M2": (8, "float8_e5m2"),
    "F8_E5M2FNUZ": (8, "float8_e5m2fnuz"),
    "F8_E8M0": (8, "float8_e8m0fnu"),
    "F6_E2M3": (6, None),
    "F6_E3M2": (6, None),
    "F4": (4, None),
}


class FormatError(ValueError):
    """The message says what is wrong."""


@dataclass(frozen=True, slots=True)
class Entry:
    """One tensor. `start` and `stop` count from the beginning of the file."""

    name: str
    dtype: str
    shape: tuple[int, ...]
    start: int
    stop: int

    @property
    def itemsize(self) -> int:
        return -(-DTYPES[self.dtype][0] // 8)


@dataclass(frozen=True, slots=True)
class Header:
    encoded: bytes
    entries: dict[str, Entry]
    metadata: dict[str, str]


def data_start(beginning: bytes, file_size: int) -> int:
    """Where the header ends, from the file's first bytes."""
    if file_size <= LENGTH_BYTES:
        raise FormatError(f"it has only {file_size} bytes")
    length = int.from_bytes(beginning[:LENGTH_BYTES], "little")
    if length > min(MAX_JSON_BYTES, file_size - LENGTH_BYTES):
        raise FormatError(
            f"its header is said to have {length} bytes, in a file of {file_size}; "
            f"the most allowed is {MAX_JSON_BYTES}"
        )
    if not beginning[LENGTH_BYTES:].lstrip().startswith(b"{"):
        raise FormatError("its header is not a JSON object")
    return LENGTH_BYTES + length


def parse_header(encoded: bytes, file_size: int) -> Header:
    """From all that comes before the data. The tensors must cover the rest of the file exactly, as
    the reference reader demands."""
    fields, position = _parse_object(encoded[LENGTH_BYTES:]), len(encoded)
    metadata = fields.pop(METADATA, None)
    if metadata is not None and not _is_text_map(metadata):
        raise FormatError("its metadata is not a map of strings")
    entries = [_parse_entry(name, value, position) for name, value in fields.items()]
    entries.sort(key=lambda entry: (entry.start, entry.stop))
    for entry in entries:
        if entry.start != position:
            fault = "overlaps another" if entry.start < position else "follows a gap"
            raise FormatError(f"tensor {entry.name!r:.100} {fault}")
        position = entry.stop
    if position != file_size:
        raise FormatError(f"its tensors end at byte {position}, but it has {file_size}")
    return Header(encoded, {entry.name: entry for entry in entries}, metadata or {})


def parse_index(text: bytes) -> dict[str, str]:
    """Each tensor's file, as a path below the index's own folder."""
    files: Any = _parse_object(text).get("weight_map")
    if not _is_text_map(files):
        raise FormatError("it has no weight_map from names to files")
    for path in set(files.values()):
        if "\\" in path or not path.isprintable() or {"", ".", ".."} & set(path.split("/")):
            raise FormatError(f"{path!r:.100} is not a file below the index's own prefix")
    return dict(files)


def encode_header(
    tensors: Mapping[str, tuple[str, tuple[int, ...]]], metadata: Mapping[str, str] | None
) -> bytes:
    """All that comes before the data, for tensors of these dtypes and shapes, in this order."""
    fields: dict[str, object] = {} if metadata is None else {METADATA: dict(metadata)}
    stop = 0
    for name, (dtype, shape) in tensors.items():
        start, stop = stop, stop + math.prod(shape) * DTYPES[dtype][0] // 8
        fields[name] = {"dtype": dtype, "shape": shape, "data_offsets": (start, stop)}
    text = json.dumps(fields, ensure_ascii=False, separators=(",", ":")).encode()
    text += b" " * (-len(text) % 8)  # So that the data is aligned.
    _check_size(text)
    return len(text).to_bytes(LENGTH_BYTES, "little") + text


def _check_size(text: bytes) -> None:
    if len(text) > MAX_JSON_BYTES or sum(map(text.count, b",[{")) > _MAX_JSON_VALUES:
        raise FormatError(f"its JSON has over {MAX_JSON_BYTES} bytes or {_MAX_JSON_VALUES} values")


def _parse_object(text: bytes) -> dict[str, Any]:
    _check_size(text)
    try:
        value = json.loads(text.decode(), object_pairs_hook=_without_repeats)
    except (ValueError, RecursionError) as error:
        raise FormatError(f"its JSON is not valid: {error!s:.200}") from None
    if not isinstance(value, dict):
        raise FormatError("its JSON is not an object")
    return value


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields = dict(pairs)
    if len(fields) < len(pairs):
        raise ValueError("a name appears twice")
    return fields


def _parse_entry(name: str, fields: Any, data_start: int) -> Entry:
    def refuse(fault: str) -> FormatError:
        return FormatError(f"tensor {name!r:.100} {fault}")

    if not isinstance(fields, dict):
        raise refuse("is not described by an object")
    dtype, shape, offsets = (fields.get(key) for key in ("dtype", "shape", "data_offsets"))
    if not isinstance(dtype, str) or dtype not in DTYPES:
        raise refuse(f"has the unknown dtype {dtype!r:.40}")
    bits = DTYPES[dtype][0]
    dimensions, span = _sizes(shape, _MAX_DIMENSIONS), _sizes(offsets, 2)
    if dimensions is None or math.prod(filter(None, dimensions)) * bits > _MAX_SIZE:
        raise refuse("has no valid shape")
    if span is None or len(span) != 2:
        raise refuse("has no valid data_offsets")
    if (span[1] - span[0]) * 8 != math.prod(dimensions) * bits:
        raise refuse(f"has {span[1] - span[0]} bytes, which is wrong for {dtype} {dimensions}")
    return Entry(name, dtype, dimensions, data_start + span[0], data_start + span[1])


def _sizes(value: object, most: int) -> tuple[int, ...] | None:
    if not isinstance(value, list) or len(value) > most:
        return None
    return tuple(value) if all(type(n) is int and 0 <= n <= _MAX_SIZE for n in value) else None


def _is_text_map(value: object) -> bool:
    return isinstance(value, dict) and all(isinstance(text, str) for text in value.values())
