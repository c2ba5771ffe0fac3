"""Comparing a dataset's objects with its metadata and its sidecar. It changes nothing."""

import os
from typing import Any

from s3rdma._util.concurrency import in_thread
from s3rdma._util.localfs import PathLike
from s3rdma._util.text import count_of, runs_of, some_of
from s3rdma.adios.coverage import is_lost, steps_in_pieces, steps_not_stored, steps_past_the_end
from s3rdma.adios.folder import INDEX, METADATA, SIDECAR, Folder
from s3rdma.adios.index import Index
from s3rdma.adios.metadata import Metadata, read_metadata
from s3rdma.adios.results import Health
from s3rdma.adios.settings import connect, resolve_offloaded
from s3rdma.adios.sidecar import Record
from s3rdma.adios.store import Listing, Store, absent_pieces
from s3rdma.files.segments import segment_key

REWRITTEN = "describes other steps than those offloaded: the dataset has been rewritten since"


async def check(path: PathLike, *, read_back: bool = False, **options: Any) -> Health:
    """Find the steps that ADIOS2 cannot read, whether an object or a local file is at fault.

    It takes a listing. With `read_back`, every object is read and compared with its checksum.
    """
    folder = Folder(path)
    metadata = await in_thread(read_metadata, folder, await in_thread(folder.read_index))
    index = metadata.index
    sidecar = await in_thread(folder.read_sidecar)
    record = sidecar.record if sidecar else None
    async with connect(resolve_offloaded(folder.path, sidecar, options), options) as store:
        listing = await store.list_files()
        problems = [fault for file in listing.values() for fault in file.faults]
        warnings = await _warnings(store, folder, index, listing)
        if absent := sorted(n for n in index.data_files if is_lost(n, listing, index, record)):
            problems.append(store.missing(absent[0]).message)
        without_data = set(steps_not_stored(index, listing, record))
        if record is not None:
            lost, found = await _compare(store, listing, record, read_back)
            problems += found
            without_data |= steps_in_pieces(index, record, lost)
        elif read_back:
            warnings.append("no checksums were recorded, so no object was verified")
        if without_data == {len(index.steps) - 1} and index.steps[-1].ends is None:
            warnings.append("a last step that wrote no array also looks as if it had no data")
        undescribed, found = await in_thread(_check_metadata, folder, metadata, record)
        problems += found
        if without_data:
            problems.append(f"the bucket lacks the data of {runs_of(sorted(without_data), 'step')}")
        problems += await in_thread(_check_local_data, folder, index)
        without_data |= undescribed
        return Health(
            location=store.location,
            steps=len(index.steps),
            intact_steps=min(without_data, default=len(index.steps)),
            steps_without_data=tuple(sorted(without_data)),
            sizes={name: file.size for name, file in listing.items()},
            problems=tuple(problems),
            warnings=tuple(warnings),
            stats=store.client.stats,
        )


def _check_metadata(
    folder: Folder, metadata: Metadata, record: Record | None
) -> tuple[set[int], list[str]]:
    """The steps that the local metadata fails, and the problems."""
    count = len(metadata.index.steps)
    steps = {step for numbers in metadata.damaged.values() for step in numbers}
    problems = [
        f"{folder / name} is missing, cut short or damaged: it lacks {runs_of(numbers, 'step')}"
        for name, numbers in metadata.damaged.items()
    ]
    if record and not (os.path.exists(folder / METADATA) and folder.is_described_by(record)):
        steps = set(range(count))  # One checksum covers them all.
        if METADATA not in metadata.damaged:
            problems.append(f"{folder / METADATA} {REWRITTEN}")
    elif record and count < record.steps:
        steps |= set(unlisted := range(count, record.steps))
        problems.append(f"{folder / INDEX} is cut short: it lacks {runs_of(unlisted, 'step')}")
    elif metadata.surplus and not metadata.index.is_open:
        problems.append(f"{folder / INDEX} is cut short: {METADATA} has steps from {count} on")
    return steps, problems


def _check_local_data(folder: Folder, index: Index) -> list[str]:
    """With no s3.json, ADIOS2 reads the local data files, whatever the bucket has."""
    if folder.is_offloaded():
        return []
    steps = steps_past_the_end(index, folder.data_sizes())
    for name in index.data_files:
        restart = index.restarts_at(name) or 0
        steps |= {step for step, _ in index.starts(name) if step < restart}
    if not steps:
        return []
    return [
        f"with no {SIDECAR}, ADIOS2 reads the data files in {folder.path}, which lack "
        f"{runs_of(sorted(steps), 'step')}; see `s3rdma adios restore`"
    ]


async def _compare(
    store: Store, listing: Listing, record: Record, read_back: bool
) -> tuple[list[tuple[str, int]], list[str]]:
    """The recorded segments that are lost, and the problems."""
    lost = absent_pieces(listing, record)
    absent = [segment_key(store.location.key(name), number) for name, number in lost]
    strangers = set(await store.strangers(listing, record, read_all=read_back))
    different, unrecorded = [], []
    for name, file in listing.items():
        for segment in filter(strangers.__contains__, file.everything):
            number = segment.number or 0
            if segment.key == segment_key(file.key, number) and record.piece(name, number):
                different.append(segment.key)
                lost.append((name, number))
            else:
                unrecorded.append(segment.key)
    findings = {
        "offloaded, but gone": absent,
        "not the bytes that were offloaded": different,
        "not offloaded from this dataset": unrecorded,
    }
    return lost, [f"{finding}: {some_of(keys)}" for finding, keys in findings.items() if keys]


async def _warnings(store: Store, folder: Folder, index: Index, listing: Listing) -> list[str]:
    uploads, warnings = await store.list_uploads_if_allowed()
    if uploads:
        warnings.append(
            f"{count_of(len(uploads), 'upload')} not finished: "
            f"{some_of([upload.key for upload in uploads])}; see `s3rdma adios finalize`"
        )
    if index.is_open:
        warnings.append(f"{folder.path} is open for writing, or its writer crashed")
    if unused := [file.key for name, file in listing.items() if name not in index.data_files]:
        warnings.append(f"no step uses {some_of(unused)}")
    if hidden := [file.key for file in listing.values() if file.whole and file.segments]:
        warnings.append(f"a single object hides the segments of {some_of(hidden)}")
    return warnings
