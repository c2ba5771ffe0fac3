"""fsspec's `copy`, `get` and `put` on a namespace, planned as they are on a bucket.

fsspec's own would leave out linked folders, and take a name with brackets for a pattern.
"""

import os
from collections.abc import Callable, Mapping
from glob import has_magic
from typing import Any

from fsspec import AbstractFileSystem
from fsspec.callbacks import Callback

from s3rdma.fsspec import layout, local
from s3rdma.fsspec.paths import Paths, as_list, check_depth, each_path
from s3rdma.trees.entries import Entry
from s3rdma.trees.plan import Plan, collisions, escapes, overlaps, refuse


def matches(fs: AbstractFileSystem, paths: Paths, maxdepth: int | None = None) -> list[str]:
    """A path that exists is taken as it is, even if it looks like a pattern."""
    found: set[str] = set()
    for path in as_list(each_path(_with_slash(fs), paths)):
        name = path.rstrip("/") or "/"
        is_pattern = has_magic(path) and not fs.exists(name)
        found.update((is_pattern and fs.glob(path, maxdepth=maxdepth)) or [name])
    return sorted(found)


def plan_copy(
    fs: AbstractFileSystem,
    source: Paths,
    target: Paths,
    recursive: bool,
    maxdepth: int | None,
    *,
    skips: bool,
) -> Plan:
    target = each_path(_with_slash(fs), target)
    plan = _plan(fs, source, target, recursive, maxdepth, _goes_inside(fs.isdir, target), skips)
    refuse(collisions(plan))
    plan = [step for step in plan if step.source.name != step.target]
    refuse(overlaps(plan))
    return plan


def plan_get(
    fs: AbstractFileSystem, source: Paths, target: Paths, recursive: bool, maxdepth: int | None
) -> Plan:
    target = each_path(local.absolute, target)
    plan = _plan(fs, source, target, recursive, maxdepth, _goes_inside(os.path.isdir, target))
    if isinstance(target, str):
        refuse(escapes(plan, target))
    refuse(collisions(plan, os.path.realpath))
    return plan


def plan_put(
    fs: AbstractFileSystem, source: Paths, target: Paths, recursive: bool, maxdepth: int | None
) -> Plan:
    source, target = each_path(local.absolute, source), each_path(_with_slash(fs), target)
    plan = local.plan_put(source, target, recursive, maxdepth, _goes_inside(fs.isdir, target))
    refuse(collisions(plan))
    return plan


def run(
    plan: Plan, transfer: Callable[..., None], callback: Callback, keywords: Mapping[str, Any]
) -> None:
    callback.set_size(len(plan))
    for entry, place in callback.wrap(plan):
        with callback.branched(entry.name, place) as child:
            transfer(entry.name, place, callback=child, **keywords)


def _plan(
    fs: AbstractFileSystem,
    source: Paths,
    target: Paths,
    recursive: bool,
    maxdepth: int | None,
    into_directory: bool,
    skips: bool = False,
) -> Plan:
    check_depth(maxdepth)
    source, whole = each_path(_with_slash(fs), source), recursive and not maxdepth

    def expand(path: str) -> list[Entry]:
        infos = {}
        for name in matches(fs, path, maxdepth):
            if skips and not fs.exists(name):
                continue
            infos[name] = fs.info(name)
            # A pattern's own match counts as one level.
            depth = maxdepth and maxdepth - (name != path.rstrip("/"))
            if recursive and depth != 0 and infos[name]["type"] == "directory":
                infos |= fs.find(name, depth, withdirs=True, detail=True)
        return [_entry(info) for info in infos.values()]

    if isinstance(source, list) and isinstance(target, list):
        pairs = layout.in_pairs(source, target)
        return layout.joined(layout.lay_out_pair(path, expand(path), to) for path, to in pairs)
    found = [entry for path in as_list(source) for entry in expand(path)]
    return layout.lay_out(source, found, target, whole_trees=whole, into_directory=into_directory)


def _entry(info: Mapping[str, Any]) -> Entry:
    if info["type"] == "directory":
        return Entry.directory(info["name"])
    return Entry(info["name"], True, info["size"], info["name"])


def _goes_inside(is_directory: Callable[[str], bool], target: Paths) -> bool:
    return isinstance(target, str) and (target.endswith("/") or is_directory(target))


def _with_slash(fs: AbstractFileSystem) -> Callable[[str], str]:
    """Strips the protocol, but keeps a final slash, which has a meaning."""
    strip = fs._strip_protocol  # noqa: SLF001
    return lambda path: strip(path).rstrip("/") + "/" if path.endswith("/") else strip(path)
