"""The listings cache. It holds whole listings only, and a write drops those that it outdates."""

import weakref
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Mapping, MutableMapping
from contextlib import suppress
from operator import itemgetter

from s3rdma.fsspec.info import Info
from s3rdma.fsspec.paths import parent

_NAME = itemgetter("name")
# Libraries make instances of their own from a file system's options, and write through those.
_in_use: weakref.WeakValueDictionary[int, "Listings"] = weakref.WeakValueDictionary()


class Listings:
    """`directories` is fsspec's `dircache`: what is in each directory, in order of name."""

    def __init__(self, directories: MutableMapping[str, list[Info]], *, enabled: bool) -> None:
        self.enabled = enabled
        self.changes = 0
        self._directories = directories
        if enabled:
            _in_use[id(self)] = self

    def children(self, path: str) -> list[Info] | None:
        found = self._directories.get(path) if self.enabled else None
        return None if found is None else [dict(info) for info in found]

    def named(self, path: str) -> list[Info] | None:
        """The file and the directory that have this name, or None if the cache cannot tell."""
        # The list of buckets has only one's own, and a listing hides an empty segment.
        if not self.enabled or "/" not in path or "//" in path:
            return None
        if (siblings := self._directories.get(parent(path))) is None:
            return None
        first, stop = (
            bisect_left(siblings, path, key=_NAME),
            bisect_right(siblings, path, key=_NAME),
        )
        return [dict(info) for info in siblings[first:stop]]

    def keep(self, listings: Mapping[str, list[Info]], changes: int) -> None:
        """`changes` is the count from before the listing began, which may have missed a write."""
        for path, children in listings.items():
            self._directories[path] = [dict(info) for info in children]
        if changes != self.changes:  # Checked afterwards, since other threads write too.
            self._drop(listings)

    def forget(self, paths: Iterable[str] | None = None, *, below: bool = False) -> None:
        """Drop the listings that `paths` show in, and if `below` those under them; or all."""
        self.changes += 1
        if paths is None:
            self._directories.clear()
            return
        stale = {""}
        for path in paths:
            if below:
                stale.update(name for name in self._directories if name.startswith(f"{path}/"))
            while path not in stale:
                stale.add(path)
                path = parent(path)
        self._drop(stale)

    def _drop(self, paths: Iterable[str]) -> None:
        for path in paths:
            with suppress(KeyError):
                del self._directories[path]


def forget_everywhere(paths: Iterable[str] | None = None) -> None:
    """After a write, by any instance in this process. `paths` is gone through once for each."""
    for reference in _in_use.valuerefs():
        if (listings := reference()) is not None:
            listings.forget(paths)
