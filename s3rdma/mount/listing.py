"""Turning one level of keys into a folder, in which segments also appear as one file."""

import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass

from s3rdma.files.segments import Segment, segment_number
from s3rdma.models import ListEntry
from s3rdma.mount.tree import Entry, View
from s3rdma.s3.headers import bare_etag

MAX_NAME_BYTES = 255
# In a dataset these are files of their own: data.0 and data.1 are not segments of "data".
_ADIOS2_FILE = re.compile(r"(data|md|mmd)\.[0-9]+")

Version = tuple[tuple[int, str], ...]


@dataclass(frozen=True, slots=True, kw_only=True)
class ListedFile(Entry):
    version: Version


@dataclass(frozen=True, slots=True)
class Listing:
    """What is in `entries` but not `shown` still opens by name. `left_out` has keys that cannot."""

    shown: set[str]
    entries: dict[str, Entry]
    left_out: Sequence[str]

    def amend(self, name: str, entry: Entry | None) -> None:
        if entry is None:
            self.shown.discard(name)
            self.entries.pop(name, None)
        else:
            self.shown.add(name)
            self.entries[name] = entry


def version_of(objects: Iterable[ListEntry | Segment]) -> Version:
    return tuple((item.size, bare_etag(item.etag or "")) for item in objects)


def is_same(first: Version, second: Version) -> bool:
    return len(first) == len(second) and extends(first, second)


def extends(new: Version, old: Version) -> bool:
    """Some servers leave ETags out of listings, and then only the sizes can tell."""
    return len(new) >= len(old) and all(
        size == old_size and (etag == old_etag or not (etag and old_etag))
        for (size, etag), (old_size, old_etag) in zip(new, old, strict=False)
    )


def arrange(
    prefix: str, listed: Sequence[ListEntry], view: View = View.ALL, *, is_dataset: bool = False
) -> Listing:
    named = [(e.key[len(prefix) :], e) for e in listed if e.key.startswith(prefix)]
    folders = {name[:-1] for name, entry in named if entry.is_prefix}
    objects = {name: entry for name, entry in named if name and not entry.is_prefix}
    entries: dict[str, Entry] = {name: _file([entry]) for name, entry in objects.items()}
    entries |= dict.fromkeys(folders, Entry(is_folder=True))
    shown = set(filter(_fits, entries))
    left_out = [f"{prefix}{name}/" for name in folders - shown]
    left_out += [prefix + name for name in objects if name in folders or name not in shown]

    is_dataset = is_dataset or prefix.endswith(".bp/") or "md.idx" in objects
    runs = {} if view is View.OBJECTS else _runs(objects, is_dataset)
    for stem, run in runs.items():
        if stem in entries or not _fits(stem):
            continue
        numbers, names = zip(*run, strict=True)
        entries[stem] = _file([objects[name] for name in names])
        # One with a gap fails to open, which would stop a `cp -r` of a sparse zarr array.
        if numbers == tuple(range(len(run))):
            shown.add(stem)
            if view is View.JOINED:
                shown -= set(names) - folders
    return Listing(shown, entries, sorted(left_out))


def _runs(names: Collection[str], is_dataset: bool) -> dict[str, list[tuple[int, str]]]:
    """The numbers and names of what may be segments, in order, by the name of their file."""
    runs: dict[str, list[tuple[int, str]]] = {}
    for name in names:
        stem = name.rpartition(".")[0]
        number = segment_number(stem, name)
        if number is not None and not (is_dataset and _ADIOS2_FILE.fullmatch(name)):
            runs.setdefault(stem, []).append((number, name))
    # Without a segment 0 they are more likely files, such as app.log.1 and report.2024.
    return {stem: sorted(run) for stem, run in runs.items() if f"{stem}.0" in names}


def _file(objects: list[ListEntry]) -> ListedFile:
    times = [int(entry.last_modified.timestamp()) for entry in objects if entry.last_modified]
    return ListedFile(
        size=sum(entry.size for entry in objects),
        modified_ns=max(times) * 10**9 if times else None,
        version=version_of(objects),
    )


def _fits(name: str) -> bool:
    """Whether a file can have this name."""
    if name in ("", ".", "..") or "\0" in name or "/" in name:
        return False
    return len(name.encode(errors="replace")) <= MAX_NAME_BYTES
