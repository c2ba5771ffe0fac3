"""A source tree and a target tree, of any size, and what it takes to make the one like the other.

Both are listed to their ends before anything is changed. So no copy is copied in its turn, the
order of a listing does not matter, and one that fails has done no harm.
"""

import itertools
import os
import re
import unicodedata
from collections.abc import AsyncIterator, Iterator
from typing import NamedTuple, Self

from s3rdma._util.concurrency import WorkerGroup, in_thread
from s3rdma.client import Client
from s3rdma.errors import InvalidArgumentError, NotFoundError
from s3rdma.trees import local
from s3rdma.trees.filters import Filter
from s3rdma.trees.inventory import Inventory, Item, Kind
from s3rdma.trees.plan import TargetFolder

# A local folder, or a bucket and a prefix that is "" or ends in a slash.
Root = str | tuple[str, str]

_ITEMS_AT_ONCE = 1000
_NOT_UTF8 = re.compile("[\\ud800-\\udfff]")  # How Python keeps the other bytes of a file's name.


class Copy(NamedTuple):
    """`present` is what the target has there. With a `problem`, the copy must not be made."""

    item: Item
    present: Item | None
    problem: str | None


class TreePair:
    """`on_error` is told what cannot be read in a local folder. Other failures are raised."""

    def __init__(
        self, client: Client, source: Root, target: Root, wanted: Filter, on_error: local.OnError
    ) -> None:
        if source == target:
            raise InvalidArgumentError("the source and the target are the same")
        self._client = client
        self._source, self._target = source, target
        self._wanted, self._on_error = wanted, on_error
        self._folder = TargetFolder(target) if isinstance(target, str) else None
        self._sources, self._targets = Inventory(), Inventory()
        # Where the target folder ignores case, the sources once more, by their folded names.
        self._folded = (
            Inventory() if isinstance(target, str) and local.ignores_case(target) else None
        )
        self._knows_target = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exc_info: object) -> None:
        self._sources.close()
        self._targets.close()
        if self._folded:
            self._folded.close()

    @property
    def source_size(self) -> int:
        return self._sources.total_size()

    async def list_source(self, *, follow_links: bool = True) -> None:
        await self._list_source(follow_links, None)

    async def list_both(self) -> None:
        """Where one tree lies inside the other, it is no part of the outer one."""
        async with WorkerGroup() as workers:
            workers.start(self._list_source(True, _inside(self._target, self._source)))
            workers.start(self._list_target(_inside(self._source, self._target)))
        self._knows_target = True

    def copies(self) -> Iterator[Copy]:
        """In order of name. Folders are copied only from a bucket, where they are objects."""
        for item in self._sources.ascending():
            if item.is_folder and isinstance(self._source, str):
                continue
            if not item.name and not isinstance(self._target, str) and not self._target[1]:
                continue  # A bucket's root needs no marker, and can have none.
            present = self._targets.get(item.place) if self._knows_target else None
            problem = self._problem(item)
            if self._knows_target and not problem and present is None:
                problem = self._change_of_kind(item)
            yield Copy(item, present, problem)

    def extras(self, *, only_obstacles: bool = False) -> Iterator[Item]:
        """What only the target has, each folder after what it holds. Each is given once.

        An obstacle is a file where the source has a folder, or in a folder where it has a file.
        """
        for item in self._targets.descending():
            if self._is_extra(item) and (not only_obstacles or self._is_obstacle(item)):
                self._targets.discard(item.name)
                yield item

    async def _list_source(self, follow_links: bool, inner: str | None) -> None:
        if isinstance(self._source, str):
            return await self._scan(self._source, self._sources, follow_links)
        is_empty = True
        async for items in self._pages(self._source, inner):
            is_empty = False
            wanted = [self._resolved(item) for item in items if self._wanted.includes(item.name)]
            self._sources.add(wanted)
            if self._folded:
                self._folded.add(Item(item.name, alias=_fold(item.place)) for item in wanted)
        if is_empty and self._source[1]:
            raise NotFoundError(f"there is nothing under s3://{'/'.join(self._source)}")
        return None

    async def _list_target(self, inner: str | None) -> None:
        if not isinstance(self._target, str):
            async for items in self._pages(self._target, inner):
                self._targets.add(item for item in items if self._wanted.includes(item.name))
        elif os.path.lexists(self._target):  # noqa: ASYNC240
            await self._scan(self._target, self._targets, follow_links=False)

    async def _scan(self, folder: str, inventory: Inventory, follow_links: bool) -> None:
        found = local.scan(folder, self._on_error, self._wanted, follow_links=follow_links)
        while items := await in_thread(lambda: list(itertools.islice(found, _ITEMS_AT_ONCE))):
            inventory.add(items)

    async def _pages(self, root: tuple[str, str], inner: str | None) -> AsyncIterator[list[Item]]:
        items = []
        async for item in objects_under(self._client, *root):
            if inner is None or not item.name.startswith(inner):
                items.append(item)
            if len(items) == _ITEMS_AT_ONCE:
                yield items
                items = []
        if items:
            yield items

    def _resolved(self, item: Item) -> Item:
        try:
            place = self._folder.resolve(item.name) if self._folder else item.name
        except InvalidArgumentError:
            return item._replace(kind=int(Kind.UNSAFE))
        return item if place == item.name else item._replace(alias=place)

    def _problem(self, item: Item) -> str | None:
        if item.kind == Kind.SPECIAL:
            return "it is not a regular file"
        if item.kind == Kind.LINK:
            return "it is a symbolic link, and what it points to may be needed where it is"
        if self._folder is not None:
            return self._problem_in_folder(item, self._folder)
        if isinstance(self._source, str) or isinstance(self._target, str):
            return "its name is not UTF-8" if _NOT_UTF8.search(item.name) else None
        (bucket, prefix), key = self._source, self._target[1] + item.name
        if bucket != self._target[0] or not key.startswith(prefix):
            return None
        if self._knows_target and _inside(self._source, self._target):
            return f"{key!r} is inside the source"
        if self._sources.get(key.removeprefix(prefix)):
            return f"{key!r} is being copied too, as both a source and a target"
        return None

    def _problem_in_folder(self, item: Item, folder: TargetFolder) -> str | None:
        place = item.place
        if item.kind == Kind.UNSAFE:
            try:
                folder.resolve(item.name)
            except InvalidArgumentError as error:
                return error.message
        if item.is_folder:
            return "it holds data, but its key ends in / as a folder's does" if item.size else None
        if not self._wanted.includes(place):
            return f"a symbolic link leads it onto {place!r}, which is excluded"
        if self._sources.has_folder(f"{place}/"):
            return "a folder of the same name is being copied, and a file cannot be both"
        # The key of the file's own name wins over those that links lead there.
        is_owner = item.alias is None and self._folded is None
        if not is_owner and (count := self._sources_at(place)) > 1:
            return f"{count} files would overwrite each other at {place!r}"
        return None

    def _sources_at(self, place: str) -> int:
        return (
            self._folded.count_at(_fold(place)) if self._folded else self._sources.count_at(place)
        )

    def _change_of_kind(self, item: Item) -> str | None:
        """A bucket can hold both kinds under one name. Where either side does, so be it."""
        sources, targets, folder = self._sources, self._targets, f"{item.place}/"
        if not item.is_folder and targets.has_folder(folder) and not sources.has_folder(folder):
            return f"{item.place!r} is a folder in the target; --delete would replace it"
        for name in _folders_above(item.place):
            if targets.get(name) and not targets.has_folder(f"{name}/") and not sources.get(name):
                return f"{name!r} is a file in the target; --delete would replace it"
        return None

    def _is_extra(self, item: Item) -> bool:
        if item.is_folder:
            return bool(item.name) and not self._sources.has_folder(item.name)
        if self._sources.get(item.name) or self._sources_at(item.name):
            return False
        # A link to a folder may be the way to what was copied, or to what is excluded.
        return item.kind != Kind.LINK or not os.path.isdir(f"{self._target}/{item.name}")

    def _is_obstacle(self, item: Item) -> bool:
        if not item.is_folder and self._sources.has_folder(f"{item.name}/"):
            return True
        return any(map(self._sources.get, _folders_above(item.name)))


async def objects_under(client: Client, bucket: str, prefix: str) -> AsyncIterator[Item]:
    async for entry in client.list(bucket, prefix):
        if entry.key.startswith(prefix):  # Whatever the server makes of the prefix.
            modified = entry.last_modified.timestamp() if entry.last_modified else None
            yield Item(entry.key[len(prefix) :], entry.size, modified, etag=entry.etag)


def _inside(inner: Root, outer: Root) -> str | None:
    """The name that `inner` has in `outer`, if it lies there."""
    if isinstance(inner, str) or isinstance(outer, str) or inner[0] != outer[0]:
        return None
    return inner[1].removeprefix(outer[1]) if inner[1].startswith(outer[1]) else None


def _fold(name: str) -> str:
    return unicodedata.normalize("NFD", name).casefold()


def _folders_above(name: str) -> Iterator[str]:
    """Without their final slashes. A folder is above itself."""
    while "/" in name:
        name = name.rpartition("/")[0]
        yield name
