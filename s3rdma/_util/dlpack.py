"""Where a tensor's bytes are, by the DLPack protocol. It imports no tensor library."""

import ctypes
import math
import sys
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any

from s3rdma.errors import InvalidArgumentError, InvalidTypeError, S3RdmaError

_HOST_DEVICES = {1, 3, 11}  # The CPU's memory: plain, or pinned by CUDA or ROCm.
_CUDA = 2
_CUDA_DEVICES = {_CUDA, 13}  # Plain, or managed.
_OTHER_DEVICES = {4: "OpenCL", 7: "Vulkan", 8: "Metal", 10: "ROCm", 14: "oneAPI"}
_READ_ONLY, _IS_COPY, _IS_PADDED = 1, 2, 4
# What producers raise for a tensor that they will not export.
_REFUSALS = (BufferError, RuntimeError, TypeError, ValueError)


class _DLTensor(ctypes.Structure):
    _fields_ = (
        ("data", ctypes.c_size_t),
        ("device", ctypes.c_int32 * 2),
        ("ndim", ctypes.c_int32),
        ("type_code", ctypes.c_uint8),
        ("bits", ctypes.c_uint8),
        ("lanes", ctypes.c_uint16),
        ("shape", ctypes.POINTER(ctypes.c_int64)),
        ("strides", ctypes.POINTER(ctypes.c_int64)),
        ("byte_offset", ctypes.c_uint64),
    )


class _DLManagedTensorVersioned(ctypes.Structure):
    _fields_ = (
        ("version", ctypes.c_uint32 * 2),
        ("manager_and_deleter", ctypes.c_void_p * 2),
        ("flags", ctypes.c_uint64),
        ("tensor", _DLTensor),
    )


# Raises ValueError unless the capsule has that name.
_open_capsule = ctypes.PYFUNCTYPE(ctypes.c_size_t, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)
_new_capsule = ctypes.PYFUNCTYPE(
    ctypes.py_object, ctypes.c_size_t, ctypes.c_char_p, ctypes.c_void_p
)(("PyCapsule_New", ctypes.pythonapi))


@dataclass(frozen=True, slots=True)
class Export:
    """Contiguous bytes, which live as long as `capsule` does. It is never marked as used, so its
    own destructor tells the producer."""

    address: int
    nbytes: int
    gpu: int | None  # The CUDA device's number, or None for host memory.
    readonly: bool
    capsule: object


class CudaBytes:
    """A range of a GPU's memory as a tensor, for this package alone: its capsule owns nothing."""

    _NAME = b"dltensor"  # A capsule keeps a pointer to its name.

    def __init__(self, gpu: int, address: int, nbytes: int) -> None:
        shape = (ctypes.c_int64 * 1)(nbytes)
        self._layout = _DLTensor(address, (_CUDA, gpu), ndim=1, bits=8, lanes=1, shape=shape)

    def __dlpack_device__(self) -> tuple[int, ...]:
        return tuple(self._layout.device)

    def __dlpack__(self) -> object:
        return _new_capsule(ctypes.addressof(self._layout), self._NAME, None)


def is_tensor(candidate: object) -> bool:
    return hasattr(type(candidate), "__dlpack__")


def is_on_gpu(candidate: Any) -> bool:
    try:
        return is_tensor(candidate) and candidate.__dlpack_device__()[0] in _CUDA_DEVICES
    except (AttributeError, *_REFUSALS):
        return False  # `export` gives the reason.


def export(tensor: Any, *, writable: bool) -> Export:
    """Work that is queued on a GPU may still be under way: the caller waits for the device."""
    kind = type(tensor).__name__
    try:
        capsule = _capsule_of(tensor)
        layout, flags = _unpack(capsule)
    except S3RdmaError:
        raise
    except _REFUSALS as error:
        raise InvalidArgumentError(f"the {kind} cannot be viewed as bytes: {error}") from error
    device, number = layout.device
    _check_device(kind, device)
    # JAX's arrays are immutable, though their capsules do not say so.
    readonly = bool(flags & (_READ_ONLY | _IS_COPY)) or type(tensor).__module__.startswith("jax")
    if writable and readonly:
        raise InvalidTypeError(f"the {kind} is read-only; pass a writable tensor")
    shape = layout.shape[: layout.ndim]
    if layout.strides and not is_contiguous(shape, layout.strides[: layout.ndim]):
        raise InvalidArgumentError(
            f"the {kind} is not C-contiguous; copy it first, as Tensor.contiguous does"
        )
    bits = layout.lanes * (max(8, layout.bits) if flags & _IS_PADDED else layout.bits)
    nbytes = -(-math.prod(shape) * bits // 8)
    if nbytes and not layout.data:
        raise InvalidArgumentError(f"the {kind} has no memory of its own")
    gpu = number if device in _CUDA_DEVICES else None
    return Export(layout.data + layout.byte_offset, nbytes, gpu, readonly, capsule)


def host_view(tensor: Any, *, writable: bool) -> memoryview:
    """The bytes of a tensor in host memory. The view keeps them alive."""
    found = export(tensor, writable=writable)
    if found.gpu is not None:
        raise InvalidArgumentError(
            f"the {type(tensor).__name__} is on a GPU, and this call takes host memory; "
            "move it to the CPU, or use put or get_into"
        )
    if not found.nbytes:
        return memoryview(bytearray())
    array: Any = (ctypes.c_ubyte * found.nbytes).from_address(found.address)
    array.capsule = found.capsule
    view = memoryview(array).cast("B")
    return view.toreadonly() if found.readonly else view


def is_contiguous(shape: Sequence[int], strides: Sequence[int]) -> bool:
    """In C order. Strides count elements, and mean nothing on an axis of length 1."""
    expected = 1
    for length, stride in zip(reversed(shape), reversed(strides), strict=True):
        if length != 1 and stride != expected:
            return 0 in shape
        expected *= length
    return True


def _check_device(kind: str, device: int) -> None:
    if device not in _HOST_DEVICES and device not in _CUDA_DEVICES:
        name = _OTHER_DEVICES.get(device, f"DLPack type {int(device)}")
        raise InvalidArgumentError(
            f"the {kind} is on a device ({name}) that is neither the CPU nor CUDA; move it first"
        )


def _capsule_of(tensor: Any) -> object:
    on_its_device: AbstractContextManager[object] = nullcontext()
    torch = sys.modules.get("torch")
    if torch is not None and isinstance(tensor, torch.Tensor):
        _check_torch_tensor(torch, tensor)
        tensor = tensor.detach()  # A parameter is not exported otherwise.
        if tensor.is_cuda:
            on_its_device = torch.cuda.device(tensor.device)
    if hasattr(tensor, "__dlpack_device__"):
        _check_device(type(tensor).__name__, tensor.__dlpack_device__()[0])
    with on_its_device:
        try:
            return tensor.__dlpack__(max_version=(1, 1))
        except TypeError:  # Older than DLPack 1.0.
            return tensor.__dlpack__()


def _check_torch_tensor(torch: Any, tensor: Any) -> None:
    """PyTorch exports these with no error, as the wrong values or as memory that is not there."""
    if type(tensor).__torch_dispatch__ is not torch.Tensor.__torch_dispatch__:
        raise BufferError("it wraps other tensors; pass those, as DTensor.to_local gives them")
    if tensor.is_neg() or tensor.is_conj():
        raise BufferError("its sign is applied lazily; call resolve_conj and resolve_neg first")
    if tensor.layout is torch.strided and tensor.is_contiguous() and tensor.numel():
        end = (tensor.storage_offset() + tensor.numel()) * tensor.element_size()
        if tensor.untyped_storage().nbytes() < end:
            raise BufferError("its storage has been freed")


def _unpack(capsule: object) -> tuple[_DLTensor, int]:
    try:
        address = _open_capsule(capsule, b"dltensor_versioned")
    except ValueError:
        return _DLTensor.from_address(_open_capsule(capsule, b"dltensor")), 0
    managed = _DLManagedTensorVersioned.from_address(address)
    if managed.version[0] != 1:
        raise BufferError(f"DLPack {managed.version[0]} is not supported")
    return managed.tensor, managed.flags
