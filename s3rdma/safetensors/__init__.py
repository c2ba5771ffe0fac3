"""Model weights in the safetensors format, read and written in place. See docs/models.md.

With a `Client` these functions are awaited; with a `SyncClient` they block.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, Literal, TypeVar, overload

from s3rdma._util.concurrency import Work
from s3rdma._util.validation import check_bucket, check_choice, check_key, check_text
from s3rdma.client import Client, lifetime_of
from s3rdma.errors import InvalidArgumentError, InvalidTypeError
from s3rdma.models import TransferResult
from s3rdma.safetensors import files, loading, saving
from s3rdma.safetensors.frameworks import FRAMEWORKS
from s3rdma.sync.client import SyncClient, async_client_of, portal_of
from s3rdma.transfer.context import TransferContext
from s3rdma.transfer.scatter import ScatterReader
from s3rdma.transfer.tensors import put
from s3rdma.transfer.upload.object import Upload

__all__ = ["load", "load_into", "read_metadata", "save"]

T = TypeVar("T")
Tensors = Mapping[str, Any]
Metadata = Mapping[str, str] | None
Names = Iterable[str] | None
FrameworkName = Literal["numpy", "torch"]


@overload
def load(
    client: Client,
    bucket: str,
    key: str,
    names: Names = ...,
    framework: FrameworkName = ...,
    device: Any = ...,
) -> Work[dict[str, Any]]: ...
@overload
def load(
    client: SyncClient,
    bucket: str,
    key: str,
    names: Names = ...,
    framework: FrameworkName = ...,
    device: Any = ...,
) -> dict[str, Any]: ...
def load(
    client: Client | SyncClient,
    bucket: str,
    key: str,
    names: Names = None,
    framework: FrameworkName = "numpy",
    device: Any = "cpu",
) -> Work[dict[str, Any]] | dict[str, Any]:
    """New tensors by name, from a .safetensors file or from the shards of a *.index.json.

    With `names`, only those are fetched. `device` is any that PyTorch takes, such as "cuda:0".
    The tensors are writable, and are the caller's, outside `memory_limit`. On the CPU, neighbours
    share an allocation of up to 32 MiB. The path that the bytes took is in the client's `stats`.

    Raises `InvalidArgumentError` for a name that is not there, `IntegrityError` for a damaged
    file, and `PreconditionError` if a file is replaced meanwhile.
    """
    check_choice("framework", framework, FRAMEWORKS)
    wanted = None if names is None else _check_names(names)
    library = FRAMEWORKS[framework](device)
    return _run(client, bucket, key, loading.load, wanted, library)


@overload
def load_into(client: Client, bucket: str, key: str, tensors: Tensors) -> Work[TransferResult]: ...
@overload
def load_into(client: SyncClient, bucket: str, key: str, tensors: Tensors) -> TransferResult: ...
def load_into(
    client: Client | SyncClient, bucket: str, key: str, tensors: Tensors
) -> Work[TransferResult] | TransferResult:
    """Fill `tensors`, such as a model's `state_dict()`, in place. Others are not fetched.

    Each must be contiguous, and be stored under its name with the same dtype and shape; of tied
    tensors, one name is enough. If not, `InvalidArgumentError` is raised and none is changed.
    After an error in mid-transfer they may be part-filled. Other errors are those of `load`.
    """
    return _run(client, bucket, key, loading.load_into, _check_tensors(tensors))


@overload
def save(
    client: Client, bucket: str, key: str, tensors: Tensors, metadata: Metadata = ...
) -> Work[TransferResult]: ...
@overload
def save(
    client: SyncClient, bucket: str, key: str, tensors: Tensors, metadata: Metadata = ...
) -> TransferResult: ...
def save(
    client: Client | SyncClient, bucket: str, key: str, tensors: Tensors, metadata: Metadata = None
) -> Work[TransferResult] | TransferResult:
    """Store `tensors` as one file, with `metadata` in its header.

    They must not change until the call ends. It needs no memory beyond `memory_limit`, but for a
    copy of each tensor that is not contiguous. Tied tensors are stored under each of their names.
    If the call raises, the key holds the old object or the new, whole.
    """
    if isinstance(key, str) and key.endswith(files.INDEX_SUFFIX):
        raise InvalidArgumentError("save writes one file, not an index; name it *.safetensors")
    return _run(client, bucket, key, _save, saving.file_pieces(_check_tensors(tensors), metadata))


@overload
def read_metadata(client: Client, bucket: str, key: str) -> Work[dict[str, str]]: ...
@overload
def read_metadata(client: SyncClient, bucket: str, key: str) -> dict[str, str]: ...
def read_metadata(
    client: Client | SyncClient, bucket: str, key: str
) -> Work[dict[str, str]] | dict[str, str]:
    """The `metadata` that a .safetensors file was saved with. Only its header is fetched."""
    return _run(client, bucket, key, _read_metadata)


async def _save(
    context: TransferContext, bucket: str, key: str, pieces: list[Any]
) -> TransferResult:
    return await put(context, Upload(context, bucket, key, {}, context.counters()), pieces)


async def _read_metadata(context: TransferContext, bucket: str, key: str) -> dict[str, str]:
    reader = ScatterReader(context, bucket, key, context.counters())
    return (await files.read_header(reader)).metadata


def _run(
    client: Client | SyncClient, bucket: str, key: str, work: Callable[..., Work[T]], *args: object
) -> Work[T] | T:
    check_bucket(bucket)
    check_key(key)

    async def run(client: Client) -> T:
        return await work(await lifetime_of(client).running(), bucket, key, *args)

    if isinstance(client, Client):
        return run(client)
    if isinstance(client, SyncClient):
        return portal_of(client).run(run, async_client_of(client))
    raise InvalidTypeError(f"client must be a Client or a SyncClient, not {type(client)}")


def _check_names(names: Iterable[str]) -> dict[str, None]:
    """As a set that keeps their order."""
    if isinstance(names, str | bytes) or not isinstance(names, Iterable):
        raise InvalidTypeError(f"names must be a list of names, not {type(names).__name__}")
    listed = list(names)
    for name in listed:
        check_text("a tensor's name", name)
    return dict.fromkeys(listed)


def _check_tensors(tensors: Tensors) -> dict[str, Any]:
    if not isinstance(tensors, Mapping):
        raise InvalidTypeError(
            f"tensors must map names to tensors, as a state_dict does, not be a {type(tensors)}"
        )
    return {name: tensors[name] for name in _check_names(tensors)}
