"""What the local paths of a `put` stand for. Links are followed. All of it blocks."""

import errno
import os
from glob import has_magic

from fsspec.implementations.local import make_path_posix

from s3rdma.errors import InvalidArgumentError
from s3rdma.fsspec import layout
from s3rdma.fsspec.paths import Paths, as_list, check_depth
from s3rdma.fsspec.patterns import Pattern, to_descend
from s3rdma.trees.entries import Entry
from s3rdma.trees.local import walk
from s3rdma.trees.plan import Plan


def absolute(path: str) -> str:
    """It keeps a final slash."""
    return str(make_path_posix(path))


def plan_put(
    source: Paths, target: Paths, recursive: bool, maxdepth: int | None, into_directory: bool
) -> Plan:
    if isinstance(source, list) and isinstance(target, list):
        plan = layout.joined(
            layout.lay_out_pair(path, _expand_name(path, recursive, maxdepth), place)
            for path, place in layout.in_pairs(source, target)
        )
    else:
        found, whole = _expand(source, recursive, maxdepth), recursive and not maxdepth
        plan = layout.lay_out(
            source, found, target, whole_trees=whole, into_directory=into_directory
        )
    named = set(as_list(source))
    for step in plan:
        if step.source.name not in named:
            _check_readable(step.source)
    return plan


def _expand(source: Paths, recursive: bool, maxdepth: int | None) -> list[Entry]:
    """A path that exists is a name, whatever is in it. Each path must match something."""
    check_depth(maxdepth)
    found: list[Entry] = []
    for path in map(absolute, as_list(source)):
        if os.path.lexists(path) or not has_magic(path):
            found += _expand_name(path, recursive, maxdepth)
        else:
            found += _expand_pattern(path, recursive, maxdepth)
    return list({entry.name: entry for entry in found}.values())


def _expand_name(path: str, recursive: bool, maxdepth: int | None) -> list[Entry]:
    os.stat(path)
    name = path.rstrip("/") or "/"
    return _scan(name, maxdepth if recursive else 0)


def _check_readable(entry: Entry) -> None:
    """Raises for a link that leads nowhere, and for a pipe or a socket in a folder."""
    if entry.is_file and not os.path.isfile(entry.name):
        os.stat(entry.name)
        raise InvalidArgumentError(f"{entry.name} is not a regular file, so nothing was sent")


def _expand_pattern(text: str, recursive: bool, maxdepth: int | None) -> list[Entry]:
    pattern = Pattern(text, maxdepth)
    found = list(filter(pattern.matches, _scan(pattern.folder or "/", pattern.depth, pattern.stem)))
    if not found:
        raise FileNotFoundError(errno.ENOENT, "no file has this name or matches it", text)
    for folder in to_descend(found, maxdepth) if recursive else ():
        found += _scan(folder, maxdepth and maxdepth - 1)
    return found


def _scan(path: str, depth: int | None, stem: str = "") -> list[Entry]:
    """As `RemoteTree.scan`."""
    if not os.path.isdir(path):
        return [Entry(path, True)]
    broken: list[Entry] = []

    def on_error(error: Exception) -> None:
        """A link that leads nowhere is an error only if it is to be sent."""
        if not isinstance(error, OSError) or os.path.isdir(error.filename):
            raise error
        broken.append(Entry(error.filename, True))

    return [*walk(path, on_error, depth=depth, stem=stem, with_folders=True), *broken]
