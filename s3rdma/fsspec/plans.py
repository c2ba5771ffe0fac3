"""Where each path goes in a bulk copy. A plan is checked whole before anything is written."""

import os
from collections import Counter
from collections.abc import Iterable
from glob import has_magic
from typing import TypeVar

from fsspec.implementations.local import LocalFileSystem, make_path_posix
from fsspec.utils import stringify_path

from s3rdma.errors import InvalidArgumentError
from s3rdma.fsspec.patterns import fixed_folder
from s3rdma.fsspec.tree import Info, by_name, is_file

T = TypeVar("T")
Paths = str | list[str]
Plan = list[tuple[Info, str]]


def as_paths(paths: object) -> Paths:
    if isinstance(paths, list | tuple):
        return [stringify_path(path) for path in paths]
    return str(stringify_path(paths))


def as_list(paths: Paths) -> list[str]:
    return [paths] if isinstance(paths, str) else paths


def in_pairs(sources: list[T], targets: list[str]) -> list[tuple[T, str]]:
    if len(sources) != len(targets):
        raise InvalidArgumentError(f"{len(sources)} sources cannot go to {len(targets)} targets")
    return list(zip(sources, targets, strict=True))


def lay_out(
    source: Paths,
    found: list[Info],
    target: Paths,
    *,
    whole_trees: bool,
    into_directory: bool,
    moving: bool = False,
) -> Plan:
    """fsspec's rules, which are much like `cp`'s. `found` is what `source` expands to."""
    wanted = [info for info in found if is_file(info) or whole_trees or isinstance(source, list)]
    if not wanted:
        return []
    if isinstance(target, list):
        pairs = in_pairs(list(by_name(wanted).values()), target)
        return [step for i, place in pairs for step in lay_out_pair(i["name"], [i], place)]
    if isinstance(source, list):
        return [(info, _inside(target, info["name"])) for info in wanted]
    names = by_name(found)
    top = min(names)
    if has_magic(source) and top != source.rstrip("/"):
        folder = fixed_folder(source)
        # fsspec's test suite has a lone directory that a pattern picks by name give up that name.
        picks_by_name = source.rstrip("/").rpartition("/")[2].strip("*")
        is_lone = not is_file(names[top]) and all(f"{n}/".startswith(f"{top}/") for n in names)
        if picks_by_name and is_lone and not moving:
            folder = top
    elif into_directory and not source.endswith("/"):
        folder = top.rpartition("/")[0] or top.partition("/")[0]
    else:
        folder = top
    return [(info, _moved(info["name"], folder, target)) for info in wanted]


def lay_out_pair(source: str, found: list[Info], target: str, whole_trees: bool = True) -> Plan:
    """One of two lists' pairs. `source` becomes `target`, but a file goes inside a `target/`."""
    name = source.rstrip("/")

    def place(info: Info) -> str:
        goes_inside = is_file(info) and info["name"] == name and target.endswith("/")
        return _inside(target, name) if goes_inside else _moved(info["name"], name, target)

    return [(info, place(info)) for info in found if is_file(info) or whole_trees]


def joined(plans: Iterable[Plan]) -> Plan:
    """Lists may name both a directory and what is in it."""
    steps = (step for plan in plans for step in plan)
    return list({(i["name"], i.get("Key"), target): (i, target) for i, target in steps}.values())


def _inside(folder: str, name: str) -> str:
    return f"{folder.rstrip('/')}/{name.rpartition('/')[2]}"


def _moved(name: str, folder: str, target: str) -> str:
    """Where `name` is, once `folder` is called `target`."""
    rest = name.removeprefix(folder) if folder else f"/{name.lstrip('/')}"
    return target.rstrip("/") + rest


def local_sources(source: Paths, recursive: bool, maxdepth: int | None) -> list[Info]:
    local = LocalFileSystem()
    paths = local.expand_path(source, recursive=recursive, maxdepth=maxdepth)
    if isinstance(source, str) and source.endswith("/") and has_magic(source):
        folders = tuple(f"{folder}/" for folder in local.glob(source, maxdepth=maxdepth))
        paths = [path for path in paths if f"{path}/".startswith(folders)]
    return [_local_info(path) for path in paths]


def local_pairs(
    sources: list[str], targets: list[str], recursive: bool, maxdepth: int | None
) -> Plan:
    plans = []
    for source, target in in_pairs([local_path(source) for source in sources], targets):
        is_tree = recursive and os.path.isdir(source)
        paths = LocalFileSystem().find(source, maxdepth) if is_tree else [source]
        plans.append(lay_out_pair(source, [_local_info(path) for path in paths], target))
    return joined(plans)


def _local_info(path: str) -> Info:
    return {"name": path, "type": "directory" if os.path.isdir(path) else "file"}


def local_path(path: str) -> str:
    """Absolute, and with its trailing slash if it has one."""
    return str(make_path_posix(path))


def check_inside(plan: Plan, folder: str) -> None:
    """Keys come from whoever can write to the bucket, so none may lead out of `folder`."""
    root = os.path.realpath(folder)
    for info, target in plan:
        climbs = ".." in target.removeprefix(folder.rstrip("/")).split("/")
        if climbs or os.path.commonpath([root, os.path.realpath(target)]) != root:
            raise InvalidArgumentError(
                f"{info['name']!r} has '..' or a link in its path, which could lead out of "
                f"{folder}; fetch it with get_file, under a name of your own"
            )


def check_distinct_files(plan: Plan) -> None:
    check_distinct(os.path.realpath(target) for info, target in plan if is_file(info))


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
