"""Making the tree again from the log. It does no I/O.

Records hold whole rows, so the highest version of each row counts, in whatever order they come. A
pending record with no committed one is in doubt. Its rows count where they fit, since its writer
may have been told that it succeeded; but it removes nothing. A row that is left with no place goes
to lost+found.
"""

from collections import defaultdict
from collections.abc import Container, Iterable
from typing import NamedTuple

from s3rdma.namespace.entries import ROOT, Row, with_paths
from s3rdma.namespace.log import Record

LOST_AND_FOUND = "lost+found"


class _Claim(NamedTuple):
    """One state of a row, in which None is its removal. `rank` is later for a later change."""

    version: int
    certain: bool
    rank: tuple[float, float]
    row: Row | None


class Replayed(NamedTuple):
    rows: list[Row]
    displaced: list[Row]


def replay(records: Iterable[Record], stored: Container[str]) -> Replayed:
    """`stored` has the data that exists. The displaced rows are among the rows too."""
    claims = _claims(records, stored)
    homeless: dict[str, Row] = {}
    while misfits := _misfits(claims, homeless):
        for row in misfits:
            earlier = claims[row.id][:-1]
            if earlier and not claims[row.id][-1].certain:
                claims[row.id] = earlier  # That change cannot have been made.
            else:
                homeless[row.id] = row
    rows = [row for row in _current(claims) if row.id not in homeless]
    if not homeless:
        return Replayed(rows, [])
    folder = _lost_and_found(rows)
    displaced = [
        row._replace(version=row.version + 1, parent=folder.id, name=f"{row.id}-{row.name[:200]}")
        for row in homeless.values()
    ]
    return Replayed([*rows, *([] if folder in rows else [folder]), *displaced], displaced)


def committed_rows(records: Iterable[Record]) -> list[Row]:
    """The rows of which the log is certain. They need not make a tree."""
    return _current(_claims((record for record in records if record.name.kind != "pending"), ()))


def _current(claims: dict[str, list[_Claim]]) -> list[Row]:
    return [row for states in claims.values() if (row := states[-1].row)]


def _claims(records: Iterable[Record], stored: Container[str]) -> dict[str, list[_Claim]]:
    """Each row's states, with the one that counts last."""
    claims = defaultdict(list)
    for record in records:
        certain = record.name.kind != "pending"
        if not certain and any(row.data and row.data not in stored for row in record.put):
            continue  # It was refused, or the file has been deleted since.
        rank = (record.name.sequence + (0 if certain else 0.5), record.time)
        for row in record.put:
            claims[row.id].append(_Claim(row.version, certain, rank, row))
        for id, version in record.remove:
            claims[id].append(_Claim(version + 1, certain, rank, None))
    for states in claims.values():
        states.sort(key=lambda claim: claim[:3])
    return claims


def _misfits(claims: dict[str, list[_Claim]], homeless: Container[str]) -> list[Row]:
    """The rows whose name is taken; else those whose folder is gone; else one row of a cycle."""
    rows = {row.id: row for row in _current(claims)}
    placed = [row for row in rows.values() if row.id not in homeless]
    placed.sort(key=lambda row: claims[row.id][-1].rank)
    owners = {(row.parent, row.name): row for row in placed}
    if losers := [row for row in placed if owners[row.parent, row.name] is not row]:
        return losers
    if orphans := [row for row in placed if row.parent != ROOT.id and row.parent not in rows]:
        return orphans
    folders = [row for row in rows.values() if row.data is None]
    folders = [row._replace(parent=ROOT.id) if row.id in homeless else row for row in folders]
    reached = {row.id for _, row in with_paths(folders)}
    row = next((row for row in folders if row.id not in reached), None)
    if row is None:
        return []
    walked: list[Row] = []
    while row not in walked:
        walked.append(row)
        row = rows[row.parent]
    return [min(walked[walked.index(row) :], key=lambda row: claims[row.id][-1][1:3])]


def _lost_and_found(rows: list[Row]) -> Row:
    top = {row.name: row for row in rows if row.parent == ROOT.id}
    name = LOST_AND_FOUND
    while name in top and top[name].data is not None:
        name += "+"
    return top.get(name) or Row.new()._replace(parent=ROOT.id, name=name)
