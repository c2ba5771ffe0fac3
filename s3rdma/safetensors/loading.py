"""Reading tensors: into new memory, or into the caller's."""

import mmap
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

from s3rdma._util.concurrency import for_each
from s3rdma._util.counters import Counters
from s3rdma.errors import InvalidArgumentError, InvalidTypeError
from s3rdma.memory.borrowed import BorrowedMemory, Extent
from s3rdma.models import TransferResult
from s3rdma.rdma.provider import Access
from s3rdma.safetensors.files import File, find_tensors
from s3rdma.safetensors.frameworks import Framework, describe
from s3rdma.safetensors.header import Entry
from s3rdma.transfer.context import TransferContext
from s3rdma.transfer.scatter import Span
from s3rdma.transfer.tensors import with_gpu_path

# Neighbours share an allocation of up to this size, which lives as long as any of them.
_SHARED_BYTES = 32 << 20


async def load(
    context: TransferContext,
    bucket: str,
    key: str,
    names: Collection[str] | None,
    framework: Framework,
) -> dict[str, Any]:
    counters = context.counters()
    files = await find_tensors(context, bucket, key, names, counters)
    entries = {entry.name: entry for file in files for entry in file.entries}
    _refuse_missing(bucket, key, [name for name in names or () if name not in entries])
    for entry in entries.values():
        framework.dtype(entry)  # Fail before anything is fetched.
    if framework.on_gpu:
        tensors = {name: framework.empty(entry) for name, entry in entries.items()}
        await _fill(context, bucket, key, files, tensors, counters)
        return tensors

    views: dict[str, memoryview] = {}
    spans: dict[File, list[Span]] = {file: [] for file in files}
    async with BorrowedMemory(context.memory, Access.WRITE) as memory:
        for file in files:
            for run in _runs(file.entries):
                start, stop = run[0].start, run[-1].stop
                view = _allocate(stop - start)
                spans[file].append(Span(start, stop, memory.add(view).buffer))
                views.update({e.name: view[e.start - start : e.stop - start] for e in run})
        await _scatter(context, spans)
    return {
        name: framework.over(views[name], entry) if name in views else framework.empty(entry)
        for name, entry in entries.items()
    }


async def load_into(
    context: TransferContext, bucket: str, key: str, tensors: Mapping[str, Any]
) -> TransferResult:
    counters = context.counters()
    files = await find_tensors(context, bucket, key, tensors, counters)
    return await _fill(context, bucket, key, files, tensors, counters)


@contextmanager
def _about_tensor(name: str) -> Iterator[None]:
    """Among hundreds, an error has to say which."""
    try:
        yield
    except (InvalidArgumentError, InvalidTypeError) as error:
        raise type(error)(f"{name!r}: {error.message}") from error


async def _fill(
    context: TransferContext,
    bucket: str,
    key: str,
    files: list[File],
    tensors: Mapping[str, Any],
    counters: Counters,
) -> TransferResult:
    """Nothing is written until every tensor has been checked."""
    stored = {entry.name: (file, entry) for file in files for entry in file.entries}
    async with BorrowedMemory(context.memory, Access.WRITE) as memory:
        extents: dict[str, Extent] = {}
        for name, tensor in tensors.items():
            if name in stored:
                _check_fit(stored[name][1], tensor)
            with _about_tensor(name):
                extents[name] = memory.add(tensor)
        # Tied tensors are filled once, from their last name, as load_state_dict leaves them.
        sources = {extents[name].location(): name for name in tensors if name in stored}
        filled = {name for name, e in extents.items() if e.nbytes and e.location() in sources}
        _refuse_missing(bucket, key, [n for n in tensors if n not in stored and n not in filled])

        spans: dict[File, list[Span]] = {file: [] for file in files}
        for name in sources.values():
            file, entry = stored[name]
            spans[file].append(Span(entry.start, entry.stop, extents[name].buffer))
        await memory.ready()
        verified = await _scatter(context, spans)
        return with_gpu_path(context, memory, replace(counters.result(), verified=verified))


async def _scatter(context: TransferContext, spans: Mapping[File, list[Span]]) -> bool:
    """Whether every file was read whole, and matched a checksum."""
    verified = []

    async def read(file: File) -> None:
        await file.reader.scatter(spans[file])
        verified.append(await file.reader.verify(file.header.encoded, spans[file]))

    await for_each(spans, read, at_once=context.options.max_concurrency)
    return bool(verified) and all(verified)


def _runs(entries: Iterable[Entry]) -> list[list[Entry]]:
    """Tensors that can lie in memory as they do in the file: side by side, and each aligned."""
    runs: list[list[Entry]] = []
    for entry in entries:
        if entry.start == entry.stop:
            continue
        if (
            not runs
            or entry.start != runs[-1][-1].stop
            or entry.stop - runs[-1][0].start > _SHARED_BYTES
            or (entry.start - runs[-1][0].start) % entry.itemsize
        ):
            runs.append([])
        runs[-1].append(entry)
    return runs


def _allocate(nbytes: int) -> memoryview:
    try:
        memory = mmap.mmap(-1, nbytes, access=mmap.ACCESS_COPY)
    except (OSError, OverflowError):
        raise InvalidArgumentError(f"{nbytes} bytes do not fit in memory; pass names") from None
    # Faulting in small pages costs more than receiving the bytes does.
    with suppress(AttributeError, OSError):
        memory.madvise(mmap.MADV_HUGEPAGE)
    return memoryview(memory)


def _check_fit(entry: Entry, tensor: Any) -> None:
    dtype, shape = describe(entry.name, tensor)
    if (dtype, shape) != (entry.dtype, entry.shape):
        raise InvalidArgumentError(
            f"{entry.name!r} is stored as {entry.dtype} {list(entry.shape)}, but the tensor is "
            f"{dtype} {list(shape)}; to convert it, use load"
        )


def _refuse_missing(bucket: str, key: str, names: list[str]) -> None:
    if names:
        more = f" and {len(names) - 5} more" if len(names) > 5 else ""
        listed = ", ".join(map(repr, names[:5]))
        raise InvalidArgumentError(f"it has no tensor named {listed}{more}", bucket=bucket, key=key)
