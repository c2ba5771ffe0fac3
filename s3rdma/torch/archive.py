"""One tensor as `torch.save` stores it: an uncompressed zip archive.

`data.pkl` describes the tensor, and `data/0` holds its bytes. Those lie in one piece, so only what
comes before and after them has to be made or parsed.
"""

import io
import pickle
import struct
import sys
import zipfile
import zlib
from collections import OrderedDict
from dataclasses import dataclass
from typing import Any

import torch

_ALIGNMENT = 64
_IN_ZIP64 = 0xFFFFFFFF  # In place of a size or an offset that the extra field holds.
_ZIP64_VERSION = 45
_FIRST_DAY = 0x21  # 1980-01-01
_LOCAL_HEADER = struct.Struct("<4s5H3L2H")
_CENTRAL_HEADER = struct.Struct("<4s6H3L5H2L")
_ZIP64_END = struct.Struct("<4sQ2H2L4Q")
_ZIP64_LOCATOR = struct.Struct("<4sLQL")
_END = struct.Struct("<4s4H2LH")
_STORAGE_DTYPES = {
    "BFloat16Storage": torch.bfloat16,
    "BoolStorage": torch.bool,
    "ByteStorage": torch.uint8,
    "CharStorage": torch.int8,
    "ComplexDoubleStorage": torch.complex128,
    "ComplexFloatStorage": torch.complex64,
    "DoubleStorage": torch.float64,
    "FloatStorage": torch.float32,
    "HalfStorage": torch.float16,
    "IntStorage": torch.int32,
    "LongStorage": torch.int64,
    "ShortStorage": torch.int16,
    "UntypedStorage": torch.uint8,
}


@dataclass(frozen=True, slots=True)
class StoredTensor:
    """Its storage lies at `start` in the archive. `offset` and `strides` count elements."""

    dtype: torch.dtype
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    start: int
    nbytes: int
    crc32: int  # 0 if the writer computed none.


def frame(tensor: torch.Tensor, crc32: int) -> tuple[bytes, bytes]:
    """What goes before and after the bytes of a contiguous tensor."""
    small = {"data.pkl": _pickled(tensor), "byteorder": sys.byteorder.encode(), "version": b"3\n"}
    records = [(name, data, len(data), zlib.crc32(data)) for name, data in small.items()]
    records.append(("data/0", b"", tensor.nbytes, crc32))
    head = directory = b""
    for name, data, size, crc in records:
        path = f"archive/{name}".encode()
        shared = (_ZIP64_VERSION, 0, zipfile.ZIP_STORED, 0, _FIRST_DAY, crc, _IN_ZIP64, _IN_ZIP64)
        extra = struct.pack("<2H2Q", 1, 16, size, size)
        directory += _CENTRAL_HEADER.pack(
            b"PK\1\2", _ZIP64_VERSION, *shared, len(path), len(extra), 0, 0, 0, 0, len(head)
        )
        directory += path + extra
        padding = -(len(head) + _LOCAL_HEADER.size + len(path) + len(extra) + 4) % _ALIGNMENT
        extra += struct.pack("<2sH", b"FB", padding) + bytes(padding)
        head += _LOCAL_HEADER.pack(b"PK\3\4", *shared, len(path), len(extra)) + path + extra + data
    start, size, count = len(head) + tensor.nbytes, len(directory), len(records)
    versions = (_ZIP64_VERSION, _ZIP64_VERSION)
    return head, b"".join(
        (
            directory,
            _ZIP64_END.pack(b"PK\6\6", 44, *versions, 0, 0, count, count, size, start),
            _ZIP64_LOCATOR.pack(b"PK\6\7", 0, start + size, 1),
            _END.pack(b"PK\5\6", 0, 0, count, count, size, min(start, _IN_ZIP64), 0),
        )
    )


def locate(head: bytes, tail: bytes, length: int) -> StoredTensor | None:
    """From the two ends of an archive of `length` bytes. None unless it is of one plain tensor:
    `torch.load` then has to read it, or to say what is wrong with it."""
    file = _Ends(head, tail, length)
    try:
        with zipfile.ZipFile(file) as archive:
            records = {info.filename.partition("/")[2]: info for info in archive.infolist()}
            if any(info.compress_type != zipfile.ZIP_STORED for info in records.values()):
                return None
        if _content(file, records["byteorder"]) != sys.byteorder.encode():
            return None
        description = io.BytesIO(_content(file, records["data.pkl"]))
        key, dtype, offset, shape, strides = _Unpickler(description).load()
        data = records[f"data/{key}"]
        start = _data_start(file, data)
        fits = (offset + extent(shape, strides)) * dtype.itemsize <= data.file_size
        if not fits or start + data.file_size > length or min(offset, *shape, *strides, 0) < 0:
            return None
    except Exception:  # A pickle can fail in any way.
        return None
    return StoredTensor(dtype, offset, shape, strides, start, data.file_size, data.CRC)


def extent(shape: tuple[int, ...], strides: tuple[int, ...]) -> int:
    """How many elements lie from a view's first to its last."""
    if 0 in shape:
        return 0
    return 1 + sum((length - 1) * stride for length, stride in zip(shape, strides, strict=True))


def _content(file: "_Ends", record: zipfile.ZipInfo) -> bytes:
    file.seek(_data_start(file, record))
    content = file.read(record.file_size)
    if record.CRC not in (0, zlib.crc32(content)):
        raise zipfile.BadZipFile(record.filename)
    return content


def _data_start(file: "_Ends", record: zipfile.ZipInfo) -> int:
    file.seek(record.header_offset)
    *_, name_length, extra_length = _LOCAL_HEADER.unpack(file.read(_LOCAL_HEADER.size))
    return int(file.tell() + name_length + extra_length)


class _Ends(io.RawIOBase):
    """A file of which only the beginning and the end are known."""

    def __init__(self, head: bytes, tail: bytes, length: int) -> None:
        self._pieces = ((0, head), (length - len(tail), tail))
        self._length = length
        self._position = 0

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._length)[whence]
        return self._position

    def read(self, size: int = -1) -> bytes:
        start = self._position
        self._position = stop = self._length if size < 0 else start + size
        for at, piece in self._pieces:
            if at <= start and stop <= at + len(piece):
                return piece[start - at : stop - at]
        raise EOFError


def _pickled(tensor: torch.Tensor) -> bytes:
    """PyTorch's own pickle would describe the whole storage, of which a view is only part."""
    storage = object()

    class Description:
        def __reduce__(self) -> tuple[Any, ...]:
            view = (storage, 0, tuple(tensor.shape), tensor.stride())
            rebuild = torch._utils._rebuild_tensor_v3  # noqa: SLF001
            return rebuild, (*view, False, OrderedDict(), tensor.dtype)

    class Pickler(pickle.Pickler):
        def persistent_id(self, value: object) -> object:
            if value is storage:
                return "storage", torch.UntypedStorage, "0", "cpu", tensor.nbytes
            return None

    file = io.BytesIO()
    Pickler(file, protocol=2).dump(Description())
    return file.getvalue()


class _Unpickler(pickle.Unpickler):
    """Gives a tensor's storage key, dtype, offset, shape and strides. It imports nothing."""

    def find_class(self, module: str, name: str) -> Any:
        if (module, name) == ("collections", "OrderedDict"):
            return dict
        if module == "torch._utils":
            return {"_rebuild_tensor_v2": _describe_v2, "_rebuild_tensor_v3": _describe_v3}[name]
        if module == "torch" and isinstance(vars(torch).get(name), torch.dtype):
            return vars(torch)[name]
        return _STORAGE_DTYPES[name]

    def persistent_load(self, storage: Any) -> tuple[str, torch.dtype]:
        _, dtype, key, _, _ = storage
        return key, dtype


# Neither takes PyTorch's optional last argument, which marks a lazy conjugate or negation.
def _describe_v2(storage: Any, offset: int, shape: Any, strides: Any, _: bool, __: Any) -> Any:
    return *storage, offset, tuple(shape), tuple(strides)


def _describe_v3(
    storage: Any, offset: int, shape: Any, strides: Any, _: bool, __: Any, dtype: torch.dtype
) -> Any:
    return storage[0], dtype, offset, tuple(shape), tuple(strides)
