"""Where each entry of a tree goes. A plan is checked whole before anything is written.

Each check yields the steps that must not be taken, with the reason. A caller may skip those, or
give up.
"""

import os
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from s3rdma.errors import InvalidArgumentError
from s3rdma.trees.entries import Entry


class Step(NamedTuple):
    source: Entry
    target: str

    @property
    def target_key(self) -> str:
        """With a marker's final slash."""
        return self.target + (self.source.key or self.source.name).removeprefix(self.source.name)


Plan = list[Step]
Conflicts = Iterator[tuple[Step, str]]


def relocate(entries: Iterable[Entry], folder: str, target: str) -> Plan:
    """Where the entries are, once `folder` is called `target`."""
    cut, target = len(folder), target.rstrip("/")
    return [
        Step(entry, target + (entry.name[cut:] if folder else f"/{entry.name.lstrip('/')}"))
        for entry in entries
    ]


def escapes(plan: Plan, folder: str) -> Conflicts:
    """Keys come from whoever can write to the bucket, so none may lead out of a local `folder`."""
    root = os.path.realpath(folder)
    for step in plan:
        if "\0" in step.target or ".." in step.target.removeprefix(folder.rstrip("/")).split("/"):
            yield step, f"{step.source.name!r} is not a plain path, and could lead out of {folder}"
        elif os.path.commonpath([root, os.path.realpath(step.target)]) != root:
            yield step, f"{step.target} has a symbolic link that would lead out of {folder}"


def collisions(plan: Plan, resolve: Callable[[str], str] = str) -> Conflicts:
    """`resolve` gives the one name of a target that has several."""
    files = [(step, resolve(step.target)) for step in plan if step.source.is_file]
    counts = Counter(target for _, target in files)
    for step, target in files:
        if counts[target] > 1:
            yield step, f"{counts[target]} files would overwrite each other at {target!r}"


def overlaps(plan: Plan) -> Conflicts:
    """For a copy inside the server."""
    sources = {step.source.key for step in plan}
    for step in plan:
        if step.target_key in sources:
            yield step, f"{step.target_key!r} is being copied too, as both a source and a target"


def refuse(conflicts: Conflicts) -> None:
    for _, reason in conflicts:
        raise InvalidArgumentError(reason)
