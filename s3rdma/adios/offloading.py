"""Local data files to segments.

The order is what makes it safe. An inactive sidecar claims the prefix before anything is uploaded,
so that a second run knows the objects for its own and goes on. It becomes s3.json only when every
segment has been read back, and local data goes only after that is on disk.
"""

import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace as changed
from itertools import pairwise
from typing import Any

from s3rdma._util.concurrency import for_each, in_thread
from s3rdma._util.counters import Progress
from s3rdma._util.localfs import PathLike
from s3rdma._util.text import count_of, runs_of, some_of
from s3rdma._util.validation import check_callback
from s3rdma.adios.coverage import steps_not_stored
from s3rdma.adios.folder import METADATA, Folder, in_order, locked
from s3rdma.adios.index import Index
from s3rdma.adios.metadata import read_metadata
from s3rdma.adios.results import (
    DatasetError,
    Plan,
    PrefixInUseError,
    Transfer,
    check_confirmation,
    is_confirmed,
)
from s3rdma.adios.settings import connect, is_named_by, resolve
from s3rdma.adios.sidecar import Piece, Record, Sidecar
from s3rdma.adios.store import Listing, Store, absent_pieces, etag_of, everything_in
from s3rdma.errors import IntegrityError, OutcomeUnknownError, PermissionDeniedError
from s3rdma.files.segments import Segment, segment_key

_UPLOADS_AT_ONCE = 16


async def offload(
    path: PathLike,
    bucket: str | None = None,
    *,
    remove_local: bool = False,
    replace: bool | Plan = False,
    assume_closed: bool = False,
    progress: Progress | None = None,
    **options: Any,
) -> Transfer:
    """Upload the data files, a segment to a step, read them back, and write s3.json.

    Run again, it sends only what is new or missing. If objects are in the way it raises
    `PrefixInUseError`, unless `replace` is True or that error's plan. With `remove_local`, the
    data files are deleted once all of their segments have been read back in this call.
    """
    check_confirmation("replace", replace)
    check_callback("progress", progress)
    options["bucket"] = bucket
    async with locked(path) as folder:
        local = await in_thread(_Local, folder, assume_closed)
        async with connect(resolve(folder.path, local.sidecar, options), options) as store:
            listing = await store.list_files()
            owned = is_named_by(local.sidecar, store.location) and not local.twin
            record = await in_thread(local.survey, owned)
            stale = everything_in(listing)
            if owned:
                stale = await store.strangers(listing, record, read_all=remove_local)
            local.check_nothing_is_lost(store, listing, record, stale)
            if not owned or any(segment.size for segment in stale):
                _get_consent(store, listing, stale, owned, replace)

            kept = set(everything_in(listing)) - set(stale)
            record = _with_etags(record, listing, kept)
            wanted = _not_stored(record, listing, kept)
            if stale or wanted:
                if not local.elsewhere:
                    await in_thread(folder.set_offloaded, False)
                await store.delete(stale)
                await in_thread(folder.write_sidecar, local.new_sidecar(store, record))
                await _upload(folder, store, record, wanted, progress)
                record = await _verify(store, record)
                if owned:
                    await _abort_leftovers(store, wanted)
            await in_thread(local.commit, local.new_sidecar(store, record), remove_local)
            return Transfer(
                location=store.location,
                sizes={name: record.size(name) for name in record.files},
                copied_bytes=sum(record.files[name][number].size for name, number, _ in wanted),
                removed=tuple(local.sizes) if remove_local else (),
                warnings=local.warnings(owned, record),
                stats=store.client.stats,
            )


class _Local:
    """The folder as it was when the offload began. Its methods block."""

    def __init__(self, folder: Folder, assume_closed: bool) -> None:
        self._folder = folder
        self._snapshot = folder.snapshot()
        self._index = read_metadata(folder, folder.read_closed_index(assume_closed)).index
        self._was_offloaded = folder.is_offloaded()
        self.sizes = folder.data_sizes()
        self.sidecar = folder.read_sidecar()
        self.twin = self.sidecar and folder.twin(self.sidecar)
        self.elsewhere: set[str] = set()  # Data files that only the bucket has.

    def survey(self, owned: bool) -> Record:
        """What the bucket must come to hold. Segments that are still right keep their bounds."""
        folder, steps = self._folder, self._index.steps
        metadata = folder.measure(METADATA, 0, steps[-1].metadata_end if steps else 0)
        earlier = self.sidecar.record if self.sidecar else None
        files: dict[str, tuple[Piece, ...]] = {}
        if earlier and owned and earlier.metadata == metadata:
            self.elsewhere = earlier.files.keys() - self.sizes.keys()
            files = {name: earlier.files[name] for name in self.elsewhere}
        if absent := self._index.data_files - self.sizes.keys() - self.elsewhere:
            remedy = "; restore the dataset first" if self.sidecar else ""
            raise DatasetError(
                f"{folder.path} lacks {some_of(sorted(absent, key=in_order))}{remedy}"
            )
        if not (files or self.sizes):
            raise DatasetError(f"{folder.path} has no data files")
        still_described = earlier is not None and folder.is_described_by(earlier)
        for name, size in self.sizes.items():
            recorded = [p for p in earlier.files.get(name, ()) if p.size] if earlier else []
            kept = folder.matching(name, recorded)
            lost = [piece for piece in recorded[len(kept) :] if piece.etag or self._was_offloaded]
            restarted = self.sidecar and self._index.restarts_at(name) is not None
            if restarted or (lost and still_described):
                raise DatasetError(
                    f"{folder / name} lacks data that was offloaded, and that md.idx still refers "
                    "to; was the dataset appended to without being restored? Nothing was changed"
                )
            kept = kept if owned else []
            start = sum(piece.size for piece in kept)
            cuts = _cuts(self._index, name, start, size)
            added = [folder.measure(name, low, high - low) for low, high in pairwise(cuts)]
            # With no segment at all, an empty file would look lost.
            files[name] = (*kept, *added) or (folder.measure(name, 0, 0),)
        self._check_unchanged()
        ordered = {name: files[name] for name in sorted(files, key=in_order)}
        return Record(steps=len(steps), metadata=metadata, files=ordered)

    def check_nothing_is_lost(
        self, store: Store, listing: Listing, record: Record, stale: list[Segment]
    ) -> None:
        if self.twin and stale and is_named_by(self.sidecar, store.location):
            raise DatasetError(
                f"{self._folder.path} is a copy of {self.twin}, which uses {store.location}; "
                "give it a --prefix of its own"
            )
        damaged = {name for name, _ in absent_pieces(listing, record)}
        doubted = set(stale)
        damaged |= {name for name, file in listing.items() if doubted & set(file.everything)}
        if lost := sorted(damaged & self.elsewhere, key=in_order):
            raise IntegrityError(
                f"{store.location} no longer has {some_of(lost)} as offloaded, and neither has "
                f"{self._folder.path}; `s3rdma adios check` has the details"
            )

    def new_sidecar(self, store: Store, record: Record) -> Sidecar:
        return Sidecar(
            endpoint=store.location.endpoint_url,
            bucket=store.bucket,
            prefix=store.location.prefix,
            region=store.location.region,
            origin=os.path.realpath(self._folder.path),
            record=record,
            unknown=self.sidecar.unknown if self.sidecar else {},
        )

    def commit(self, sidecar: Sidecar, remove_local: bool) -> None:
        self._check_unchanged()
        self._folder.write_sidecar(sidecar)
        self._folder.set_offloaded(True)
        if remove_local:
            self._check_unchanged()
            for name in self.sizes:
                self._folder.delete(name)
            self._folder.sync()

    def warnings(self, owned: bool, record: Record) -> tuple[str, ...]:
        warnings = []
        if self.sidecar and not owned and not self.twin:
            earlier = f"s3://{self.sidecar.bucket}/{self.sidecar.prefix or ''}"
            warnings.append(
                f"the earlier copy under {earlier} is left, and no longer in the sidecar"
            )
        if steps := steps_not_stored(self._index, {}, record):
            warnings.append(f"the data files were too short to hold {runs_of(steps, 'step')}")
        return tuple(warnings)

    def _check_unchanged(self) -> None:
        if self._folder.snapshot() != self._snapshot:
            raise DatasetError(
                f"{self._folder.path} changed while it was being offloaded, so its data files "
                "are kept; offload it again when its writer has finished"
            )


def _cuts(index: Index, name: str, start: int, size: int) -> list[int]:
    return sorted({start, size} | {at for _, at in index.starts(name) if start < at < size})


def _get_consent(
    store: Store, listing: Listing, stale: list[Segment], owned: bool, replace: bool | Plan
) -> None:
    whose = "differ from the local data" if owned else "may be the only copy of another dataset"
    plan = Plan(
        location=store.location,
        actions=tuple(store.describe_deletion(listing, stale)),
        warnings=(f"these objects {whose}",),
        deletes=tuple(stale),
    )
    if plan and not is_confirmed(plan, replace):
        raise PrefixInUseError.because(
            f"{store.location} has {count_of(len(stale), 'object')} in the way; they {whose}. "
            "Choose another --prefix, or delete them with --replace",
            plan,
        )


def _segments_by_place(listing: Listing) -> Mapping[tuple[str, int | None], Segment]:
    return {
        (name, segment.number): segment
        for name, file in listing.items()
        for segment in file.segments
        if segment.key == segment_key(file.key, segment.number or 0)
    }


def _with_etags(record: Record, listing: Listing, verified: set[Segment]) -> Record:
    """Only the objects in `verified` are vouched for."""
    etags = {at: etag_of(s) for at, s in _segments_by_place(listing).items() if s in verified}
    files = {
        name: tuple(piece._replace(etag=etags.get((name, n))) for n, piece in enumerate(pieces))
        for name, pieces in record.files.items()
    }
    return changed(record, files=files)


def _not_stored(record: Record, listing: Listing, kept: set[Segment]) -> list[tuple[str, int, int]]:
    """The data file, number and offset of each segment to upload."""
    stored, wanted = _segments_by_place(listing), []
    for name, pieces in record.files.items():
        offset = 0
        for number, piece in enumerate(pieces):
            if stored.get((name, number)) not in kept:
                wanted.append((name, number, offset))
            offset += piece.size
    return wanted


async def _upload(
    folder: Folder,
    store: Store,
    record: Record,
    wanted: list[tuple[str, int, int]],
    progress: Progress | None,
) -> None:
    async def send(place: tuple[str, int, int]) -> None:
        name, number, offset = place
        key = segment_key(store.location.key(name), number)
        chunks = folder.chunks(name, offset, record.files[name][number].size)
        # Create-only, in case another dataset is going to this prefix just now.
        with suppress(OutcomeUnknownError):  # Reading it back will tell.
            await store.client.put(store.bucket, key, chunks, if_none_match="*", progress=progress)

    await for_each(wanted, send, at_once=_UPLOADS_AT_ONCE)


async def _abort_leftovers(store: Store, sent: list[tuple[str, int, int]]) -> None:
    """A run that was killed has left uploads open, of segments that are now stored."""
    keys = {segment_key(store.location.key(name), number) for name, number, _ in sent}
    with suppress(PermissionDeniedError):
        for upload in (await store.list_uploads_if_allowed())[0]:
            if upload.key in keys:
                await store.client.abort_multipart_upload(upload)


async def _verify(store: Store, record: Record) -> Record:
    """Goes by a new listing, as readers will."""
    listing = await store.list_files()
    wrong = [segment.key for segment in await store.strangers(listing, record)]
    wrong += [segment_key(store.location.key(n), k) for n, k in absent_pieces(listing, record)]
    if wrong:
        raise IntegrityError(
            f"{some_of(wrong)} did not read back as sent, so the local data is kept",
            operation="offload",
            bucket=store.bucket,
            key=store.location.prefix,
        )
    return _with_etags(record, listing, set(everything_in(listing)))
