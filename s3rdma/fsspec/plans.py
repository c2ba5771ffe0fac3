"""Where each path goes in a bulk copy. A plan is checked whole before anything is written."""

import os
from collections import Counter
from collections.abc import Iterable
from glob import has_magic

from fsspec.implementations.local import LocalFileSystem, make_path_posix
from fsspec.utils import other_paths, stringify_path

from s3rdma.errors import InvalidArgumentError
from s3rdma.fsspec.tree import Info, by_name, is_file

Paths = str | list[str]
Plan = list[tuple[Info, str]]


def as_paths(paths: object) -> Paths:
    if isinstance(paths, list | tuple):
        return [stringify_path(path) for path in paths]
    return str(stringify_path(paths))


def as_list(paths: Paths) -> list[str]:
    return [paths] if isinstance(paths, str) else paths


def one_to_one(infos: list[Info], targets: list[str]) -> Plan:
    if len(infos) != len(targets):
        raise InvalidArgumentError(f"{len(infos)} sources cannot go to {len(targets)} targets")
    return list(zip(infos, targets, strict=True))


def lay_out(
    source: Paths, found: list[Info], target: Paths, *, whole_trees: bool, into_directory: bool
) -> Plan:
    """fsspec's rules, which are much like `cp`'s. `found` is what `source` expands to."""
    wanted = [info for info in found if is_file(info) or whole_trees or isinstance(source, list)]
    if not wanted:
        return []
    if isinstance(target, list):
        return one_to_one(list(by_name(wanted).values()), target)
    names = list(by_name(wanted))
    if isinstance(source, list):
        targets = other_paths(names, target, flatten=True)
    elif has_magic(source) and not source.rstrip("/").endswith(min(by_name(found))):
        targets = other_paths(names, target, exists=len(names) == 1)
    else:
        # With the directory itself, or a lone file in it would take the target's own name.
        names = list(by_name(found))
        targets = other_paths(names, target, exists=into_directory and not source.endswith("/"))
    target_of = dict(zip(names, targets, strict=True))
    return [(info, target_of[info["name"]]) for info in wanted]


def local_sources(source: Paths, recursive: bool, maxdepth: int | None) -> list[Info]:
    paths = LocalFileSystem().expand_path(source, recursive=recursive, maxdepth=maxdepth)
    return [{"name": p, "type": "directory" if os.path.isdir(p) else "file"} for p in paths]


def local_path(path: str) -> str:
    """Absolute, and with its trailing slash if it has one."""
    return str(make_path_posix(path))


def check_download(plan: Plan, folder: str) -> None:
    """Keys come from whoever can write to the bucket, so none may lead out of `folder`."""
    root = os.path.realpath(folder)
    places = []
    for info, target in plan:
        place = os.path.realpath(target)
        climbs = ".." in target.removeprefix(folder.rstrip("/")).split("/")
        if climbs or os.path.commonpath([root, place]) != root:
            raise InvalidArgumentError(
                f"{info['name']!r} has '..' or a link in its path, which could lead out of "
                f"{folder}; fetch it with get_file, under a name of your own"
            )
        if is_file(info):
            places.append(place)
    check_distinct(places)


def check_distinct(targets: Iterable[str]) -> None:
    for target, count in Counter(targets).most_common(1):
        if count > 1:
            raise InvalidArgumentError(f"{count} files would overwrite each other at {target!r}")


def object_copies(plan: Plan) -> list[tuple[str, str]]:
    """The objects to copy, markers included, less those that are in place already."""
    pairs = [
        (info["Key"], target + info["Key"].removeprefix(info["name"]))
        for info, target in plan
        # A marker has no place at the top of a bucket.
        if "Key" in info and (is_file(info) or "/" in target)
    ]
    pairs = list(dict.fromkeys(pairs))
    check_distinct(target for _, target in pairs)
    pairs = [(source, target) for source, target in pairs if source != target]
    if both := {source for source, _ in pairs} & {target for _, target in pairs}:
        raise InvalidArgumentError(f"{min(both)!r} is both a source and a target; take two steps")
    return pairs
