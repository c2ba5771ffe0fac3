"""Turning one level of keys into a folder, in which segments appear as one file."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from s3rdma.files.segments import Segment, segment_number
from s3rdma.models import ListEntry
from s3rdma.mount.tree import Entry
from s3rdma.s3.headers import bare_etag

_MAX_NAME_BYTES = 255
# In a dataset these are files of their own: data.0 and data.1 are not segments of "data".
_ADIOS2_FILE = re.compile(r"(data|md|mmd)\.[0-9]+")

Version = tuple[tuple[int, str], ...]


@dataclass(frozen=True, slots=True, kw_only=True)
class ListedFile(Entry):
    version: Version


@dataclass(frozen=True, slots=True)
class Listing:
    """Segments are left out of `shown`, but `entries` has them, so they open by their own names."""

    shown: Sequence[str]
    entries: Mapping[str, Entry]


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


def arrange(prefix: str, listed: Sequence[ListEntry], *, is_dataset: bool = False) -> Listing:
    named = [(e.key[len(prefix) :], e) for e in listed if e.key.startswith(prefix)]
    folders = {name[:-1] for name, entry in named if entry.is_prefix}
    objects = {name: entry for name, entry in named if not entry.is_prefix}
    is_dataset = is_dataset or prefix.endswith(".bp/") or "md.idx" in objects

    numbered: dict[str, list[tuple[int, str]]] = {}
    for name in objects:
        stem = name.rpartition(".")[0]
        number = segment_number(stem, name)
        if number is not None and not (is_dataset and _ADIOS2_FILE.fullmatch(name)):
            numbered.setdefault(stem, []).append((number, name))

    entries: dict[str, Entry] = {name: _file([entry]) for name, entry in objects.items()}
    hidden = set()
    for stem, segments in numbered.items():
        # Without a segment 0 they are more likely files, such as app.log.1 and report.2024.
        if f"{stem}.0" in objects and stem not in objects and stem not in folders and _fits(stem):
            entries[stem] = _file([objects[name] for _, name in sorted(segments)])
            hidden |= {name for _, name in segments}
    entries |= dict.fromkeys(folders, Entry(is_folder=True))
    shown = sorted(name for name in entries.keys() - (hidden - folders) if _fits(name))
    return Listing(shown, entries)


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
    return len(name.encode(errors="replace")) <= _MAX_NAME_BYTES
