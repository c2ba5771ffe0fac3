"""Making and describing NumPy's and PyTorch's tensors. Each library is imported only if used."""

from importlib import import_module
from types import ModuleType
from typing import Any, Protocol

from s3rdma._util.dlpack import is_tensor
from s3rdma.errors import ConfigurationError, InvalidArgumentError, InvalidTypeError
from s3rdma.safetensors.header import DTYPES, Entry

_FORMAT_NAMES = {common: name for name, (_, common) in DTYPES.items() if common}


class Framework(Protocol):
    on_gpu: bool

    def dtype(self, entry: Entry) -> Any:
        """Raises if the library has no such type."""

    def empty(self, entry: Entry) -> Any: ...

    def over(self, memory: memoryview, entry: Entry) -> Any:
        """A tensor on the device that was asked for. On the CPU, it is that memory."""


class NumPy:
    on_gpu = False

    def __init__(self, device: object) -> None:
        if device != "cpu":
            raise InvalidArgumentError(f"NumPy has no device {device!r}; pass framework='torch'")
        self._numpy = _import("numpy", "safetensors")

    def dtype(self, entry: Entry) -> Any:
        name = _common_name(entry)
        is_extra = name.startswith(("bfloat", "float8"))
        return getattr(_import("ml_dtypes", "safetensors"), name) if is_extra else name

    def empty(self, entry: Entry) -> Any:
        return self._numpy.empty(entry.shape, self.dtype(entry))

    def over(self, memory: memoryview, entry: Entry) -> Any:
        return self._numpy.frombuffer(memory, self.dtype(entry)).reshape(entry.shape)


class Torch:
    def __init__(self, device: object) -> None:
        self._torch = _import("torch", "torch")
        try:
            self._device = self._torch.empty(0, device=device).device
        except (AssertionError, RuntimeError, TypeError) as error:
            raise InvalidArgumentError(f"PyTorch cannot use device {device!r}: {error}") from None
        self.on_gpu = self._device.type == "cuda" and not self._torch.version.hip

    def dtype(self, entry: Entry) -> Any:
        if not hasattr(self._torch, name := _common_name(entry)):
            raise ConfigurationError(f"this PyTorch has no {name}; upgrade it")
        return getattr(self._torch, name)

    def empty(self, entry: Entry) -> Any:
        return self._torch.empty(entry.shape, dtype=self.dtype(entry), device=self._device)

    def over(self, memory: memoryview, entry: Entry) -> Any:
        flat = self._torch.frombuffer(memory, dtype=self.dtype(entry))
        return flat.reshape(entry.shape).to(self._device)


FRAMEWORKS: dict[str, type[NumPy] | type[Torch]] = {"numpy": NumPy, "torch": Torch}


def describe(name: str, tensor: Any) -> tuple[str, tuple[int, ...]]:
    """The dtype, as the format names it, and the shape."""
    if not (is_tensor(tensor) and hasattr(tensor, "dtype") and hasattr(tensor, "shape")):
        raise InvalidTypeError(f"{name!r} must be a tensor or an array, not {type(tensor)}")
    dtype = str(tensor.dtype).removeprefix("torch.")
    if dtype not in _FORMAT_NAMES:
        raise InvalidTypeError(f"{name!r} has dtype {dtype}, which safetensors cannot hold")
    return _FORMAT_NAMES[dtype], tuple(map(int, tensor.shape))


def in_file_order(tensor: Any) -> Any:
    """The tensor itself if its bytes are its values, little-endian and in C order; else a copy."""
    if hasattr(tensor, "resolve_neg"):
        is_dense = str(tensor.layout) == "torch.strided"
        return tensor.detach().resolve_conj().resolve_neg().contiguous() if is_dense else tensor
    if hasattr(tensor, "__array_interface__") and hasattr(tensor, "dtype"):
        dtype = tensor.dtype.newbyteorder("<") if tensor.dtype.byteorder == ">" else None
        return import_module("numpy").asarray(tensor, dtype, order="C")
    return tensor


def _common_name(entry: Entry) -> str:
    name = DTYPES[entry.dtype][1]
    if name is None:
        raise InvalidArgumentError(
            f"{entry.name!r} has dtype {entry.dtype}, of less than a byte, which is not supported; "
            "pass the names of the others"
        )
    return name


def _import(module: str, extra: str) -> ModuleType:
    try:
        return import_module(module)
    except ImportError as error:
        raise ConfigurationError(f"this needs {module}: pip install 's3rdma[{extra}]'") from error
