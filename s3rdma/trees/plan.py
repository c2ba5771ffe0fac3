"""Where each entry of a tree goes. A plan is checked whole before anything is written.

Each check yields the steps that must not be taken, with the reason. A caller may skip those, or
give up.
"""

import os
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache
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


class TargetFolder:
    """Keys come from whoever can write to the bucket, so none may lead out of a local folder."""

    def __init__(self, folder: str) -> None:
        self._folder = folder
        self._root = os.path.join(os.path.realpath(folder), "")
        self._real_parent = lru_cache(256)(os.path.realpath)

    def resolve(self, name: str) -> str:
        """Where in the folder links make `name` lead. Raises `InvalidArgumentError` if outside."""
        path = os.path.join(self._folder, name)
        if name and ("\0" in name or {"", ".", ".."} & set(name.removesuffix("/").split("/"))):
            message = f"{name!r} is not a plain path inside {self._folder}, and may lead out of it"
            raise InvalidArgumentError(message)
        parent, last = os.path.split(self._root + name)
        real = os.path.join(self._real_parent(parent), last)
        if os.path.islink(real):
            real = os.path.realpath(real)
        if not real.startswith(self._root):
            message = f"{path} has a symbolic link that would lead out of {self._folder}"
            raise InvalidArgumentError(message)
        return real.removeprefix(self._root)


def escapes(plan: Plan, folder: str) -> Conflicts:
    """The steps that lead out of a local `folder`. As in fsspec, `a//b` is taken for `a/b`."""
    inside = TargetFolder(folder)
    for step in plan:
        segments = step.target.removeprefix(folder.rstrip("/")).split("/")
        try:
            inside.resolve("/".join(name for name in segments if name not in ("", ".")))
        except InvalidArgumentError as error:
            yield step, error.message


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
