"""Dropping the steps after a given one, as ADIOS2's AppendAfterSteps does.

Data goes first and md.idx last, since md.idx holds the offsets. Whenever it is interrupted the
kept steps are whole, and the same command finishes the job.
"""

import os
import sys
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Any

from s3rdma._util.concurrency import for_each, in_thread
from s3rdma._util.localfs import PathLike
from s3rdma._util.text import runs_of
from s3rdma._util.validation import check_integer
from s3rdma.adios.checking import REWRITTEN
from s3rdma.adios.coverage import find_restart
from s3rdma.adios.folder import INDEX, META_METADATA, METADATA, Folder, locked
from s3rdma.adios.index import OPEN_FLAG_AT, Index
from s3rdma.adios.ownership import check_ownership
from s3rdma.adios.results import DatasetError, Plan, check_confirmation, is_confirmed
from s3rdma.adios.settings import connect, resolve
from s3rdma.adios.sidecar import Piece, Record, Sidecar
from s3rdma.adios.store import Listing, Store, StoredFile, total_size
from s3rdma.files.removal import cut_segments
from s3rdma.files.segments import Segment, segment_key

_FILES_AT_ONCE = 16


async def truncate(
    path: PathLike,
    after_steps: int,
    *,
    confirm: bool | Plan,
    assume_closed: bool = False,
    **options: Any,
) -> Plan:
    """Keep the first `after_steps` steps, in the metadata, the local data and the bucket.

    As in ADIOS2, -1 keeps all, -2 all but the last, and so on. With `confirm=False` it only
    returns the plan. A dataset that is not offloaded is cut locally.
    """
    check_confirmation("confirm", confirm)
    after_steps = check_integer("after_steps", after_steps, -sys.maxsize)
    async with locked(path) as folder:
        sidecar = await in_thread(folder.read_sidecar)
        record = sidecar.record if sidecar else None
        local = await in_thread(_LocalCut, folder, record, after_steps, assume_closed)
        if not (await in_thread(folder.is_offloaded) or options.get("bucket")):
            plan = Plan(location=None, actions=tuple(local.actions))
            if not is_confirmed(plan, confirm):
                return plan
            await in_thread(local.cut_data)
        else:
            async with connect(resolve(folder.path, sidecar, options), options) as store:
                stored = _StoredCut(folder, sidecar, store, local)
                plan = await stored.plan()
                if not is_confirmed(plan, confirm):
                    return plan
                await in_thread(local.check_unchanged)
                await stored.cut_objects()
                await in_thread(local.cut_data)
                await stored.update_sidecar()
        await in_thread(local.cut_metadata)
        return replace(plan, done=True)


class _LocalCut:
    """Its methods block."""

    def __init__(
        self, folder: Folder, record: Record | None, after_steps: int, assume_closed: bool
    ) -> None:
        self._folder = folder
        self._snapshot = folder.snapshot()
        self.index = index = folder.read_closed_index(assume_closed)
        count = len(index.steps)
        self.kept = max(count + after_steps + 1, 0) if after_steps < 0 else min(after_steps, count)
        self.offsets = _offsets(index, self.kept)
        self.sizes = folder.data_sizes()
        self.metadata_size = index.steps[self.kept - 1].metadata_end if self.kept else 0
        index_size = index.steps[self.kept].record_at if self.kept < count else index.size
        ends = {INDEX: index_size, METADATA: self.metadata_size}
        if not self.kept:  # ADIOS2 crashes on an index that is only a header.
            ends = dict.fromkeys((INDEX, METADATA, META_METADATA), 0)
        sizes = {name: os.path.getsize(folder / name) for name in ends} | self.sizes
        self._data: dict[str, int] = {}
        self._spent: list[str] = []
        if record and not folder.is_described_by(record):
            record = None
        for name, at in self.offsets.items():
            if name in self.sizes:
                self._plan_data_file(name, at, record)
        self._metadata = {name: at for name, at in ends.items() if at < sizes[name]}
        self._closes = index.is_open and self.kept > 0

        dropped = range(self.kept, count)
        self.actions = [f"drop {runs_of(dropped, 'step')} of {count}"] if dropped else []
        for name, at in (self._data | self._metadata).items():
            self.actions.append(f"cut {folder / name} from {sizes[name]:,} to {at:,} bytes")
        self.actions += [f"delete {folder / n}, which has only dropped steps" for n in self._spent]
        if self._closes:
            self.actions.append(f"mark {folder.path} as closed")

    def check_unchanged(self) -> None:
        if self._folder.snapshot() != self._snapshot:
            raise DatasetError(f"{self._folder.path} is being written to, so it was not truncated")

    def cut_data(self) -> None:
        self.check_unchanged()
        for name, size in self._data.items():
            self._folder.cut(name, size)
        for name in self._spent:
            self._folder.delete(name)
        self._folder.sync()

    def cut_metadata(self) -> None:
        for name, size in self._metadata.items():
            self._folder.cut(name, size)
        if self._closes:
            self._folder.patch(INDEX, OPEN_FLAG_AT, b"\0")

    def _plan_data_file(self, name: str, offset: int, record: Record | None) -> None:
        """After a restart, md.idx has offsets into two files of one name. Either may be here."""
        restart = find_restart(self.index, record, name)
        if restart is not None:
            is_new = self._is_begun_anew(name, restart, record)
            if is_new and self.kept <= restart:
                self._spent.append(name)
                return
            if not is_new and self.kept >= restart:
                return
        if offset < self.sizes[name]:
            self._data[name] = offset

    def _is_begun_anew(self, name: str, restart: int, record: Record | None) -> bool:
        """False if it cannot be proved, since to cut too little loses nothing."""
        if record is None or record.steps > restart:
            return False
        return not self._folder.begins_with(name, record.files.get(name, ())[:1])


def _offsets(index: Index, kept: int) -> Mapping[str, int]:
    """Where the first dropped step starts, in each data file that one of them uses."""
    return {name: at for step in reversed(index.steps[kept:]) for name, at in step.starts.items()}


@dataclass(frozen=True, slots=True)
class _FileCut:
    """`last` is the segment in which the file will end, `last_size` bytes in."""

    file: StoredFile
    size: int
    last: Segment | None
    last_size: int
    deletes: list[Segment]


class _StoredCut:
    def __init__(
        self, folder: Folder, sidecar: Sidecar | None, store: Store, local: _LocalCut
    ) -> None:
        self._folder, self._sidecar, self._store, self._local = folder, sidecar, store, local
        self._record = sidecar.record if sidecar else None
        self._cuts: dict[str, _FileCut] = {}

    async def plan(self) -> Plan:
        store, listing = self._store, await self._store.list_files()
        if self._local.kept and any(self._local.offsets.values()) and not listing:
            raise store.missing(min(self._local.offsets))
        offsets = await self._offsets_in_bucket(listing)
        self._cuts = {n: self._cut_of(listing, n, at) for n, at in offsets.items()}
        deletes = [segment for cut in self._cuts.values() for segment in cut.deletes]
        actions = self._local.actions + store.describe_deletion(listing, deletes)
        excused = []
        for name, cut in self._cuts.items():
            if cut.last and cut.last_size < cut.last.size:
                sizes = f"from {cut.last.size:,} to {cut.last_size:,} bytes"
                actions.append(f"cut s3://{store.bucket}/{cut.last.key} {sizes}")
            elif cut.last and self._record and cut.size == offsets[name]:
                piece = self._record.piece(name, cut.last.number)
                if piece and cut.last.size < piece.size:  # An interrupted run has cut it.
                    excused.append(cut.last)
        warnings = []
        if self._cuts:
            warnings = await check_ownership(self._folder, self._sidecar, store, listing, excused)
        return Plan(
            location=store.location,
            actions=tuple(actions),
            warnings=tuple(warnings),
            deletes=tuple(deletes),
        )

    async def cut_objects(self) -> None:
        client, bucket = self._store.client, self._store.bucket

        async def cut_file(name: str) -> None:
            cut = self._cuts[name]
            await cut_segments(client, bucket, cut.file.segments, cut.size)
            if self._record and not self._local.offsets[name]:  # An empty file is one segment.
                await client.put(bucket, segment_key(cut.file.key, 0), b"")

        await for_each(self._cuts, cut_file, at_once=_FILES_AT_ONCE)

    async def update_sidecar(self) -> None:
        record, local = self._record, self._local
        if self._sidecar is None or record is None or local.kept >= record.steps:
            return
        listing = await self._store.list_files()
        files = dict(record.files)
        for name in files.keys() & local.offsets.keys():
            files[name] = await self._pieces_left(record, listing, name, local.offsets[name])
        metadata = await in_thread(self._folder.measure, METADATA, 0, local.metadata_size)
        record = Record(steps=local.kept, metadata=metadata, files=files)
        await in_thread(self._folder.write_sidecar, replace(self._sidecar, record=record))

    async def _offsets_in_bucket(self, listing: Listing) -> Mapping[str, int]:
        """md.idx's offsets hold for the objects only as far as they have the same steps."""
        folder, local = self._folder, self._local
        if self._record:
            if local.kept >= self._record.steps:
                return {}
            if not await in_thread(folder.is_described_by, self._record):
                raise DatasetError(f"{folder / METADATA} {REWRITTEN}; offload it again first")
            return {name: at for name, at in local.offsets.items() if name in self._record.files}
        offsets = {}
        for name in local.offsets.keys() & listing.keys():
            if name in local.sizes:
                raise DatasetError(
                    f"{name} is both in {folder.path} and in the bucket, and no record says that "
                    "they are the same; restore or offload the dataset first"
                )
            restart = local.index.restarts_at(name)
            if restart is None or local.kept < restart:
                offsets[name] = local.offsets[name]
        return dict(sorted(offsets.items()))

    def _cut_of(self, listing: Listing, name: str, offset: int) -> _FileCut:
        file = listing.get(name) or StoredFile(self._store.location.key(name))
        if file.whole and offset < file.size:
            raise DatasetError(
                f"{file.key} is a single object, which cannot be cut; "
                "restore the dataset, truncate it, and offload it with --replace"
            )
        if file.whole:
            return _FileCut(StoredFile(file.key), 0, None, 0, [])
        if offset > file.size and file.faults:
            raise DatasetError(
                f"{file.faults[0]}, among the steps to keep; "
                "`s3rdma adios check` tells how many are intact"
            )
        size = min(offset, file.size)
        starts = accumulate((segment.size for segment in file.readable), initial=0)
        kept = [(s, at) for s, at in zip(file.readable, starts, strict=False) if at < size]
        last, start = kept[-1] if kept else (None, 0)
        return _FileCut(file, size, last, size - start, file.segments[len(kept) :])

    async def _pieces_left(
        self, record: Record, listing: Listing, name: str, offset: int
    ) -> tuple[Piece, ...]:
        pieces: list[Piece] = []
        end = 0
        for piece in record.files[name]:
            if pieces and end >= offset:
                break
            pieces.append(piece)
            end += piece.size
        stored = listing[name].readable if name in listing else []
        if end > offset and len(stored) == len(pieces) and total_size(stored) == offset:
            pieces[-1] = await self._store.measure(stored[-1])
        return tuple(pieces)
