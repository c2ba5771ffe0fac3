"""Objects back to local data files. Nothing is overwritten, and nothing in the bucket changes."""

import os
from typing import Any

from s3rdma import files
from s3rdma._util.concurrency import for_each, in_thread
from s3rdma._util.localfs import PathLike
from s3rdma._util.progress import Progress, Reporter
from s3rdma._util.text import runs_of
from s3rdma._util.validation import check_callback
from s3rdma.adios.checking import REWRITTEN
from s3rdma.adios.coverage import is_lost, steps_not_stored
from s3rdma.adios.folder import METADATA, Folder, in_order, locked
from s3rdma.adios.index import Index
from s3rdma.adios.metadata import read_metadata
from s3rdma.adios.results import DatasetError, Transfer
from s3rdma.adios.settings import connect, resolve_offloaded
from s3rdma.adios.sidecar import Piece, Record
from s3rdma.adios.store import Listing, Store
from s3rdma.errors import IntegrityError
from s3rdma.files.reader import FileReader
from s3rdma.files.segments import segment_key

_WINDOW_SIZE = 16 << 20
_WINDOWS_AT_ONCE = 4


async def restore(
    path: PathLike,
    *,
    assume_closed: bool = False,
    progress: Progress | None = None,
    **options: Any,
) -> Transfer:
    """Download the data files that the folder lacks, and check them against the sidecar.

    The objects stay. s3.json becomes s3.json.inactive, so that ADIOS2 reads the local files.
    """
    check_callback("progress", progress)
    async with locked(path) as folder:
        index = await in_thread(folder.read_closed_index, assume_closed)
        sidecar = await in_thread(folder.read_sidecar)
        record = sidecar.record if sidecar else None
        async with connect(resolve_offloaded(folder.path, sidecar, options), options) as store:
            listing = await store.list_files()
            local = await in_thread(folder.data_sizes)
            names = index.data_files | (record.files if record else listing).keys()
            wanted = sorted(names - local.keys(), key=in_order)
            for name in wanted:
                check_available(store, listing, index, record, name)
            for name in sorted(names & local.keys(), key=in_order):
                if not await has_local_copy(folder, store, listing, record, name):
                    raise DatasetError(
                        f"{folder / name} exists, and differs from what was offloaded. It may hold "
                        "steps that are nowhere else, so nothing was changed; move it out of the "
                        "folder to restore"
                    )

            for name in wanted:
                pieces = record.files.get(name, ()) if record else ()
                await _download(folder, store, name, name in listing, pieces, progress)
            await in_thread(folder.set_offloaded, False)
            sizes = await in_thread(folder.data_sizes)
            return Transfer(
                location=store.location,
                sizes=sizes,
                copied_bytes=sum(sizes[name] for name in wanted),
                warnings=await _warnings(folder, index, listing, record) if wanted else (),
                stats=store.client.stats,
            )


def check_available(
    store: Store, listing: Listing, index: Index, record: Record | None, name: str
) -> None:
    if is_lost(name, listing, index, record):
        raise store.missing(name)
    if (file := listing.get(name)) is None:
        return
    faults = file.faults
    if record and not faults and file.size < record.size(name):
        faults = [f"it has {file.size:,} of the {record.size(name):,} bytes that were offloaded"]
    if faults:
        message = f"{faults[0]}; `s3rdma adios check` tells which steps are intact"
        raise IntegrityError(message, bucket=store.bucket, key=file.key)


async def has_local_copy(
    folder: Folder, store: Store, listing: Listing, record: Record | None, name: str
) -> bool:
    """Whether a data file that is here has all that the bucket has, and perhaps more."""
    if record:
        pieces = list(record.files.get(name, ()))
    else:
        pieces = [await store.measure(s) for s in listing[name].readable] if name in listing else []
    return await in_thread(folder.begins_with, name, pieces)


async def _download(
    folder: Folder,
    store: Store,
    name: str,
    is_stored: bool,
    pieces: tuple[Piece, ...],
    progress: Progress | None,
) -> None:
    partial = f".{name}.partial"  # A fixed name, so that what a killed run left is not kept.
    key = store.location.key(name)
    try:
        await in_thread(folder.delete, partial)
        with await in_thread(open, folder / partial, "xb", 0) as target:
            if is_stored:
                async with files.open(store.client, store.bucket, key) as source:
                    await _copy(source, target.fileno(), progress)
            await in_thread(os.fsync, target.fileno())
        if (right := len(await in_thread(folder.matching, partial, pieces))) < len(pieces):
            raise IntegrityError(
                f"it does not hold the bytes that were offloaded, so {name} was not restored",
                operation="restore",
                bucket=store.bucket,
                key=segment_key(key, right),
            )
        await in_thread(_put_in_place, folder, partial, name)
    finally:
        await in_thread(folder.delete, partial)


async def _copy(source: FileReader, descriptor: int, progress: Progress | None) -> None:
    def write(data: memoryview, offset: int) -> None:
        while data:
            count = os.pwrite(descriptor, data, offset)
            data, offset = data[count:], offset + count

    async def copy_window(offset: int) -> None:
        data = await source.read_at(offset, _WINDOW_SIZE)
        await in_thread(write, memoryview(data), offset)
        reporter.report(len(data))

    reporter, failed = Reporter(progress or (lambda _: None)), True
    try:
        await for_each(range(0, source.size, _WINDOW_SIZE), copy_window, at_once=_WINDOWS_AT_ONCE)
        failed = False
    finally:
        await reporter.finish(failed=failed)


def _put_in_place(folder: Folder, partial: str, name: str) -> None:
    if os.path.lexists(folder / name):
        raise DatasetError(f"{folder / name} has appeared meanwhile; is a writer running?")
    folder.rename(partial, name)


async def _warnings(
    folder: Folder, index: Index, listing: Listing, record: Record | None
) -> tuple[str, ...]:
    if record and not await in_thread(folder.is_described_by, record):
        return (f"{folder / METADATA} {REWRITTEN}",)
    metadata = await in_thread(read_metadata, folder, index)
    steps = steps_not_stored(metadata.index, listing, record)
    return (f"the bucket had no data for {runs_of(steps, 'step')}",) if steps else ()
