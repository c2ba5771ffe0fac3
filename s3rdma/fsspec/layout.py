"""What fsspec's arguments to a bulk copy mean, as a plan."""

import logging
from collections.abc import Iterable
from glob import has_magic
from typing import TypeVar

from s3rdma.errors import InvalidArgumentError
from s3rdma.fsspec.paths import Paths, parent
from s3rdma.fsspec.patterns import fixed_folder
from s3rdma.trees.entries import Entry, by_name
from s3rdma.trees.plan import Plan, Step, collisions, overlaps, refuse, relocate

T = TypeVar("T")
logger = logging.getLogger("s3rdma")


def in_pairs(sources: list[T], targets: list[str]) -> list[tuple[T, str]]:
    if len(sources) != len(targets):
        raise InvalidArgumentError(f"{len(sources)} sources cannot go to {len(targets)} targets")
    return list(zip(sources, targets, strict=True))


def lay_out(
    source: Paths,
    found: list[Entry],
    target: Paths,
    *,
    whole_trees: bool,
    into_directory: bool,
    moving: bool = False,
) -> Plan:
    """fsspec's rules, which are much like `cp`'s. `found` is what `source` expands to."""
    wanted = [entry for entry in found if entry.is_file or whole_trees or isinstance(source, list)]
    if not wanted:
        if not whole_trees and any(entry.name == str(source).rstrip("/") for entry in found):
            logger.warning("no file of the directory %r is copied; pass recursive=True", source)
        return []
    if isinstance(target, list):
        pairs = in_pairs(list(by_name(wanted).values()), target)
        return [step for i, place in pairs for step in lay_out_pair(i.name, [i], place)]
    if isinstance(source, list):
        return [Step(entry, _inside(target, entry.name)) for entry in wanted]
    names = by_name(found)
    top = min(names)
    if has_magic(source) and top != source.rstrip("/"):
        folder = fixed_folder(source)
        # fsspec's test suite has a lone directory that a pattern picks by name give up that name.
        picks_by_name = source.rstrip("/").rpartition("/")[2].strip("*")
        is_lone = not names[top].is_file and all(f"{n}/".startswith(f"{top}/") for n in names)
        if picks_by_name and is_lone and not moving:
            folder = top
    elif into_directory and not source.endswith("/"):
        folder = top.rpartition("/")[0] or top.partition("/")[0]
    else:
        folder = top
    return relocate(wanted, folder, target)


def lay_out_pair(source: str, found: list[Entry], target: str, whole_trees: bool = True) -> Plan:
    """One of two lists' pairs. `source` becomes `target`, but a file goes inside a `target/`."""
    name = source.rstrip("/")
    steps = relocate((entry for entry in found if entry.is_file or whole_trees), name, target)
    inside = _inside(target, name) if target.endswith("/") else target
    return [Step(e, inside if e.is_file and e.name == name else path) for e, path in steps]


def joined(plans: Iterable[Plan]) -> Plan:
    """Lists may name both a directory and what is in it."""
    steps = (step for plan in plans for step in plan)
    return list({(s.source.name, s.source.key, s.target): s for s in steps}.values())


def _inside(folder: str, name: str) -> str:
    return f"{folder.rstrip('/')}/{name.rpartition('/')[2]}"


def with_room_for_folders(plan: Plan) -> Plan:
    """On a disk, a file and a folder cannot share a name. Some tools mark a folder with an empty
    object of its name, which gives way; any other such file is an error."""
    folders = {step.target for step in plan if not step.source.is_file}
    for step in plan:
        folder = parent(step.target)
        while folder and folder not in folders:
            folders.add(folder)
            folder = parent(folder)
    kept = []
    for step in plan:
        if not (step.source.is_file and step.target in folders):
            kept.append(step)
        elif step.source.size == 0:
            logger.warning("the empty file %r gives way to the folder", step.source.name)
        else:
            raise InvalidArgumentError(
                f"{step.source.name!r} is both a file and a folder, so nothing was written; "
                "get the two separately"
            )
    return kept


def object_copies(plan: Plan) -> Plan:
    """The objects to copy, markers included, less those that are in place already."""
    # A marker has no place at the top of a bucket.
    plan = [s for s in joined([plan]) if s.source.key and (s.source.is_file or "/" in s.target)]
    refuse(collisions(plan))
    plan = [step for step in plan if step.source.key != step.target_key]
    refuse(overlaps(plan))
    return plan
