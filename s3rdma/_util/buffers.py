"""Buffers as flat views of bytes."""

import ctypes
import io
import mmap
import re
from typing import Any

from s3rdma._util import dlpack
from s3rdma.errors import InvalidArgumentError, InvalidTypeError

# Python 3.11 has no type for "supports the buffer protocol, or DLPack".
BytesLike = Any

_FIELD_NAME = re.compile(r":[^:]*:")  # In the format of a record array.


def flat_view(buffer: BytesLike, *, writable: bool = False) -> memoryview:
    """A view with one item per byte. Release it, or its owner cannot be closed or resized."""
    kind = type(buffer).__name__
    try:
        view = memoryview(buffer)
    except TypeError:
        if dlpack.is_tensor(buffer):
            return dlpack.host_view(buffer, writable=writable)
        remedy = "; encode it first" if isinstance(buffer, str) and not writable else ""
        raise InvalidTypeError(
            f"expected a buffer such as a bytearray or an array, not {kind}{remedy}"
        ) from None
    except ValueError as error:
        if _has_ml_dtype(buffer):
            return flat_view(buffer.view(f"u{buffer.itemsize}"), writable=writable)
        raise InvalidArgumentError(f"the {kind} cannot be viewed as bytes: {error}") from None
    with view:
        if writable and view.readonly:
            raise InvalidTypeError(f"the {kind} is read-only; pass a writable buffer")
        if "O" in view.format and "O" in _FIELD_NAME.sub("", view.format):
            raise InvalidTypeError(f"the {kind} holds Python objects, not data; serialize it")
        if not view.c_contiguous:
            raise InvalidArgumentError(
                f"the {kind} is not C-contiguous; copy it first, as numpy.ascontiguousarray does"
            )
        return view.cast("B") if view.nbytes else memoryview(bytearray())


def _has_ml_dtype(array: Any) -> bool:
    """NumPy exports bfloat16 and the 8-bit floats neither as a buffer nor by DLPack."""
    return hasattr(array, "dtype") and array.dtype.type.__module__ == "ml_dtypes"


def is_buffer(candidate: object) -> bool:
    if dlpack.is_tensor(candidate):
        return True
    try:
        memoryview(candidate).release()  # type: ignore[arg-type]
    except TypeError:
        return False
    except ValueError:
        pass  # A buffer, though one that flat_view will refuse with the reason.
    return True


def unfilled_bytes(nbytes: int) -> io.BytesIO:
    """Fill its `getbuffer()`, release that, and `getvalue()` gives `bytes` with no copy."""
    return io.BytesIO(bytes(nbytes))


def anonymous_memory(nbytes: int) -> memoryview:
    """Zeroed, page-aligned memory that goes back to the system when its last view does."""
    return memoryview(mmap.mmap(-1, nbytes, access=mmap.ACCESS_COPY))


class _PyBuffer(ctypes.Structure):
    # Py_buffer, whose layout is part of the stable ABI: the address, then ten more words at most.
    _fields_ = (("address", ctypes.c_size_t), ("rest", ctypes.c_size_t * 10))


def address_of(view: memoryview) -> int:
    """Where a view starts."""
    if view and not view.readonly:  # Several times quicker, but ctypes refuses other memory.
        return ctypes.addressof(ctypes.c_char.from_buffer(view))
    info = _PyBuffer()
    ctypes.pythonapi.PyObject_GetBuffer(ctypes.py_object(view), ctypes.byref(info), 0)
    address: int = info.address
    ctypes.pythonapi.PyBuffer_Release(ctypes.byref(info))
    return address
