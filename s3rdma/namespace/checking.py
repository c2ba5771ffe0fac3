"""fsck: comparing the database, the log and the data, and mending the one that is wrong."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import partial

from s3rdma._util.concurrency import for_each, in_thread
from s3rdma.client import lifetime_of
from s3rdma.errors import IntegrityError, NotFoundError, PreconditionError
from s3rdma.models import MultipartUpload
from s3rdma.namespace.database import Database, Head, Transaction
from s3rdma.namespace.entries import Row, new_id, with_paths
from s3rdma.namespace.journal import is_out_of_date
from s3rdma.namespace.log import Log, Name, Record, begun, now
from s3rdma.namespace.replay import committed_rows, replay


@dataclass(frozen=True, slots=True, kw_only=True)
class Report:
    """What `fsck` found, before any repair, and what it did."""

    files: int
    folders: int
    database_lost: bool = False
    """The database is new, or lacks what the log has. The rest describes the log's tree."""
    unlogged: tuple[str, ...] = ()
    """The paths at which the log's committed records differ from the database."""
    in_doubt: tuple[str, ...] = ()
    """The operations that are logged as pending and not as committed."""
    displaced: tuple[str, ...] = ()
    """The paths in lost+found of the entries whose names a rebuild gives to others."""
    damaged: tuple[str, ...] = ()
    """The keys of the records that are unreadable or absent."""
    missing: tuple[str, ...] = ()
    """The paths of the files whose data is gone, or has the wrong size. Nothing repairs these."""
    unnamed: tuple[str, ...] = ()
    """The keys of the data, and of the open uploads, that no entry names."""
    removed: tuple[str, ...] = ()
    """Those of `unnamed` that were removed."""
    repaired: bool = False
    """The database was rebuilt, or the log amended."""

    @property
    def ok(self) -> bool:
        """Whether the database and the log now agree, and every file has its data."""
        return not self.missing and (self.repaired or not _needs_repair(self))


def _needs_repair(report: Report) -> bool:
    return bool(report.database_lost or report.unlogged or report.damaged)


@dataclass
class _Contents:
    """What the log holds. `records` begins with the last snapshot, if that can be read."""

    snapshots: list[Name]
    names: list[Name]
    records: list[Record] = field(default_factory=list)
    damaged: list[str] = field(default_factory=list)

    @property
    def start(self) -> int:
        return self.snapshots[-1].sequence if self.snapshots else 0

    @property
    def has_snapshot(self) -> bool:
        return any(record.name.kind == "snapshot" for record in self.records)

    @property
    def pending(self) -> list[Record]:
        return [record for record in self.records if record.name.kind == "pending"]

    @property
    def sequences(self) -> list[int]:
        return [r.name.sequence for r in self.records if r.name.kind == "committed"]


class Checker:
    """Writers may go on meanwhile, unless the database is lost."""

    def __init__(self, database: Database, log: Log) -> None:
        self._database = database
        self._log = log

    async def run(self, *, repair: bool, compact: bool, grace: float | None) -> Report:
        """With `grace`, unnamed data that is that many seconds old is removed."""
        snapshots = await self._log.snapshots()
        head, rows = await self._database.read(_everything)
        contents = await self._read_log(snapshots)
        stored, uploads = await self._log.data(), await self._uploads()
        latest, later_rows = await self._database.read(_everything)
        if not (snapshots or contents.names or head.sequence):
            raise NotFoundError(f"there is no namespace at {self._log.url}")

        unlogged = await in_thread(_unlogged, contents, head, rows)
        lost = _is_lost(contents, head, latest, unlogged)
        report = Report(
            files=0,
            folders=0,
            database_lost=lost,
            unlogged=() if lost else unlogged,
            in_doubt=tuple(record.operation for record in contents.pending),
            damaged=tuple(map(self._log.key, sorted(contents.damaged + _gaps(contents, lost)))),
        )
        if lost:
            rows, displaced = await in_thread(replay, contents.records, stored)
            report = await in_thread(self._survey, report, rows, rows, displaced, stored, uploads)
            if not repair:
                return report
            snapshot = await self._rebuild(contents, latest, rows)
        else:
            report = await in_thread(self._survey, report, rows, later_rows, [], stored, uploads)
            doomed = [] if grace is None else self._older_than(report.unnamed, grace)
            unsettled = _needs_repair(report) or bool(report.in_doubt)
            if not (doomed or compact or (repair and unsettled)):
                return report
            snapshot, named = await self._checkpoint(doomed)
            removed = await self._remove([data for data in doomed if data not in named], uploads)
            report, repair = replace(report, removed=removed), unsettled
        # After a rebuild from a damaged log, the old records are all the evidence that there is.
        if compact and not (lost and report.damaged):
            await self._compact(snapshot)
        return replace(report, repaired=repair)

    async def _read_log(self, snapshots: list[Name]) -> _Contents:
        contents = _Contents(snapshots, [])
        contents.names = await self._log.records(contents.start)

        async def read(name: Name) -> None:
            try:
                contents.records.append(await self._log.read(name))
            except IntegrityError:
                contents.damaged.append(str(name))
            except NotFoundError:
                if name.kind != "pending":  # Its writer may take back one that is pending.
                    raise PreconditionError("another fsck is compacting the log") from None

        at_once = lifetime_of(self._log.client).options.max_concurrency
        names = contents.names
        committed = [n for n in names if n.kind == "committed"]
        await for_each([*snapshots[-1:], *committed], read, at_once=at_once)
        settled = {record.name.id for record in contents.records}
        pending = [n for n in names if n.kind == "pending" and n.id not in settled]
        await for_each(pending, read, at_once=at_once)
        contents.records.sort(key=lambda record: record.name)
        if not snapshots:
            contents.damaged.append("snapshots/")
        return contents

    async def _uploads(self) -> list[MultipartUpload]:
        log = self._log
        listing = log.client.list_multipart_uploads(log.bucket, log.key("data/"))
        return [upload async for upload in listing if begun(self._data_of(upload.key))]

    def _data_of(self, key: str) -> str:
        return key.removeprefix(self._log.prefix)

    def _survey(
        self,
        report: Report,
        rows: list[Row],
        later_rows: list[Row],
        displaced: list[Row],
        stored: dict[str, int],
        uploads: list[MultipartUpload],
    ) -> Report:
        """The data was listed between `rows` and `later_rows`, so only what both say counts."""
        named, still_named = _data(rows), _data(later_rows)
        absent = [r for r in rows if r.data in still_named and stored.get(r.data or "") != r.size]
        unnamed = {self._log.key(data) for data in stored.keys() - named - still_named}
        return replace(
            report,
            files=len(named),
            folders=len(rows) - len(named),
            displaced=_paths(displaced, rows),
            missing=_paths(absent, rows),
            unnamed=tuple(sorted(unnamed | {upload.key for upload in uploads})),
        )

    def _older_than(self, keys: Iterable[str], seconds: float) -> list[str]:
        limit = now() - seconds * 1000
        return [data for data in map(self._data_of, keys) if (begun(data) or 0) <= limit]

    async def _checkpoint(self, doomed: list[str]) -> tuple[Name, set[str]]:
        """Log the whole tree, and bar `doomed` from being named. Gives the data that is named."""
        horizon = max((begun(data) or 0 for data in doomed), default=0)

        def fence(names: Transaction) -> tuple[Head, list[Row]]:
            head = names.head()
            after = head.sequence + 1
            names.set_head(Head(head.identity, after, after, max(head.horizon, horizon)))
            return _everything(names)

        head, rows = await self._database.write(fence)
        name = Name(head.sequence, head.identity, "snapshot")
        await self._log.write(Record(name, "checkpoint", rows))
        return name, _data(rows)

    async def _rebuild(self, contents: _Contents, old: Head, rows: list[Row]) -> Name:
        """The log is written first. Until the database has its identity, nobody can open it."""
        if contents.snapshots and not contents.has_snapshot:
            raise IntegrityError(
                "the log's last snapshot is damaged; restore it or, if the log has not been "
                "compacted since the one before, delete it",
                bucket=self._log.bucket,
                key=self._log.key(contents.snapshots[-1]),
            )
        after = max([contents.start, *(name.sequence for name in contents.names)]) + 1
        head = Head(new_id(), after, after, old.horizon)
        name = Name(after, head.identity, "snapshot")
        await self._log.write(Record(name, "rebuild", rows))
        try:
            await self._database.write(partial(_replace_all, old, head, rows))
        except PreconditionError:
            await self._log.client.delete(self._log.bucket, self._log.key(name))
            raise
        return name

    async def _remove(self, doomed: list[str], uploads: list[MultipartUpload]) -> tuple[str, ...]:
        keys = set(map(self._log.key, doomed))
        for upload in uploads:
            if upload.key in keys:
                await self._log.client.abort_multipart_upload(upload)
        await self._log.client.delete_many(self._log.bucket, keys)
        return tuple(sorted(keys))

    async def _compact(self, snapshot: Name) -> None:
        names = [*await self._log.snapshots(), *await self._log.records()]
        old = [self._log.key(name) for name in names if name.sequence < snapshot.sequence]
        await self._log.client.delete_many(self._log.bucket, old)


def _everything(names: Transaction) -> tuple[Head, list[Row]]:
    return names.head(), names.rows()


def _replace_all(old: Head, head: Head, rows: list[Row], names: Transaction) -> None:
    if names.head() != old:
        raise PreconditionError("the database is being changed; stop its writers, then rebuild it")
    names.clear()
    names.insert(rows)
    names.set_head(head)


def _data(rows: Iterable[Row]) -> set[str]:
    return {row.data for row in rows if row.data}


def _paths(wanted: Iterable[Row], rows: Iterable[Row]) -> tuple[str, ...]:
    ids = {row.id for row in wanted}
    return tuple(path for path, row in with_paths(rows) if row.id in ids) if ids else ()


def _unlogged(contents: _Contents, head: Head, rows: list[Row]) -> tuple[str, ...]:
    logged = committed_rows(r for r in contents.records if r.name.sequence <= head.sequence)
    ours, theirs = set(rows), set(logged)
    return tuple(sorted({*_paths(ours - theirs, rows), *_paths(theirs - ours, logged)}))


def _is_lost(contents: _Contents, head: Head, latest: Head, unlogged: tuple[str, ...]) -> bool:
    """A database is believed over the log, unless the log shows that it has lost something."""
    start = contents.snapshots[-1] if contents.snapshots else Name(0, head.identity, "snapshot")
    if is_out_of_date(latest, start, contents.names):
        return True
    logged = sum(sequence <= head.sequence for sequence in contents.sequences)
    return bool(unlogged) and contents.has_snapshot and logged == head.sequence - contents.start


def _gaps(contents: _Contents, lost: bool) -> list[str]:
    """With no database to tell, a change that left no record at all shows only as a gap."""
    present = set(contents.sequences)
    gaps = [n for n in range(contents.start + 1, max(present, default=0)) if n not in present]
    return [f"log/{n:016}" for n in gaps] if lost and len(gaps) > len(contents.pending) else []
