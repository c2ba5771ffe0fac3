"""Copying many files: down, up and within the server."""

import os
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any

from fsspec.callbacks import DEFAULT_CALLBACK, Callback

from s3rdma._util.concurrency import in_thread
from s3rdma.errors import InvalidArgumentError, NotFoundError, PermissionDeniedError
from s3rdma.fsspec import layout
from s3rdma.fsspec.base import on_client_loop
from s3rdma.fsspec.directories import check_removable
from s3rdma.fsspec.layout import Paths, as_list, as_paths, check_depth
from s3rdma.fsspec.objects import Objects, make_folder
from s3rdma.trees.entries import Entry, missing, split
from s3rdma.trees.plan import Plan, Step, collisions, escapes, refuse


class Bulk(Objects):
    @on_client_loop
    async def _get(
        self,
        rpath: Paths,
        lpath: Paths,
        recursive: bool = False,
        callback: Callback = DEFAULT_CALLBACK,
        maxdepth: int | None = None,
        batch_size: int | None = None,
        **kwargs: Any,
    ) -> None:
        source, target, into = as_paths(rpath), _each_path(layout.local_path, lpath), False
        if isinstance(source, list) and isinstance(target, list):
            parts = await self._plan_pairs(source, target, recursive, maxdepth, batch_size)
            for part, folder in zip(parts, target, strict=True):
                await in_thread(refuse, escapes(part, folder))
            plan = layout.joined(parts)
        else:
            if isinstance(target, str):
                into = target.endswith("/") or await in_thread(os.path.isdir, target)
            plan = await self._plan(source, target, recursive, maxdepth, into)
            if isinstance(target, str):
                await in_thread(refuse, escapes(plan, target))
        await in_thread(refuse, collisions(plan, os.path.realpath))
        for entry, place in plan:
            if not entry.is_file:
                await make_folder(place)

        async def get(entry: Entry, place: str, child: Callback) -> None:
            await self._get_file(entry.name, place, child, size=entry.size, **kwargs)

        await self._each_file(plan, get, callback, batch_size)

    @on_client_loop
    async def _put(
        self,
        lpath: Paths,
        rpath: Paths,
        recursive: bool = False,
        callback: Callback = DEFAULT_CALLBACK,
        maxdepth: int | None = None,
        batch_size: int | None = None,
        **kwargs: Any,
    ) -> None:
        source, target = as_paths(lpath), _each_path(self._with_slash, rpath)
        if isinstance(source, list) and isinstance(target, list):
            plan = await in_thread(layout.local_pairs, source, target, recursive, maxdepth)
        else:
            source = layout.local_path(source) if isinstance(source, str) else source
            plan = layout.lay_out(
                source,
                await in_thread(layout.local_sources, source, recursive, maxdepth),
                target,
                whole_trees=recursive and maxdepth is None,
                into_directory=await self._goes_inside(target),
            )
        refuse(collisions(plan, self._strip_protocol))

        async def put(entry: Entry, path: str, child: Callback) -> None:
            await self._put_file(entry.name, path, child, **kwargs)

        await self._each_file(plan, put, callback, batch_size)

    @on_client_loop
    async def _copy(
        self,
        path1: Paths,
        path2: Paths,
        recursive: bool = False,
        maxdepth: int | None = None,
        on_error: str | None = None,
        batch_size: int | None = None,
        **kwargs: Any,
    ) -> None:
        skips = on_error == "ignore"
        # A listed key may be gone by its turn, but a missing version is the caller's mistake.
        may_vanish = skips or (on_error is None and recursive and not kwargs.get("version_id"))
        pairs = await self._plan_copies(path1, path2, recursive, maxdepth, batch_size, skips=skips)
        await self._copy_objects(pairs, may_vanish, batch_size, kwargs)

    @on_client_loop
    async def _mv(
        self,
        path1: Paths,
        path2: Paths,
        recursive: bool = False,
        maxdepth: int | None = None,
        batch_size: int | None = None,
        **kwargs: Any,
    ) -> None:
        """Removes just what it copied. fsspec's own lists the source again, and removes that."""
        if kwargs.get("version_id") is not None:
            raise InvalidArgumentError("mv takes no version_id; copy that version, and then rm it")
        path1, path2 = as_paths(path1), as_paths(path2)
        for path in as_list(path1):
            check_removable(path, self._strip_protocol(path))
        if self._strip_protocol(path1) != self._strip_protocol(path2):
            pairs = await self._plan_copies(
                path1, path2, recursive, maxdepth, batch_size, moving=True
            )
            await self._copy_objects(pairs, False, batch_size, kwargs)
            await self._delete((source for source, _ in pairs), kwargs)

    async def _mv_file(self, path1: str, path2: str) -> None:
        await self._mv([path1], [path2])

    async def _plan(
        self,
        source: Paths,
        target: Paths,
        recursive: bool,
        maxdepth: int | None,
        into: bool,
        moving: bool = False,
    ) -> Plan:
        return layout.lay_out(
            _each_path(self._with_slash, source),
            await self._expand(source, recursive, maxdepth, removing=moving),
            target,
            whole_trees=recursive and maxdepth is None,
            into_directory=into,
            moving=moving,
        )

    async def _plan_pairs(
        self,
        sources: list[str],
        targets: list[str],
        recursive: bool,
        maxdepth: int | None,
        batch_size: int | None,
        skips: bool = False,
    ) -> list[Plan]:
        """A plan for each pair. The sources are names, never patterns."""
        check_depth(maxdepth)
        pairs = layout.in_pairs([self._with_slash(source) for source in sources], targets)
        found = {source: [_unlisted(source)] for source, _ in pairs}

        async def expand(source: str) -> None:
            found[source] = await self._expand_name(source, True, maxdepth)
            if not (found[source] or skips):
                raise missing(source)

        if recursive:
            await self._each(found, expand, batch_size)
        return [layout.lay_out_pair(s, found[s], target, maxdepth is None) for s, target in pairs]

    async def _plan_copies(
        self,
        path1: Paths,
        path2: Paths,
        recursive: bool,
        maxdepth: int | None,
        batch_size: int | None,
        *,
        moving: bool = False,
        skips: bool = False,
    ) -> list[tuple[str, str]]:
        source, target = as_paths(path1), _each_path(self._with_slash, path2)
        if isinstance(source, list) and isinstance(target, list):
            parts = await self._plan_pairs(source, target, recursive, maxdepth, batch_size, skips)
            return layout.object_copies(layout.joined(parts))
        into = await self._goes_inside(target)
        plan = await self._plan(source, target, recursive, maxdepth, into, moving)
        return layout.object_copies(plan)

    async def _goes_inside(self, target: Paths) -> bool:
        if isinstance(target, str):
            with suppress(PermissionDeniedError):  # Writing does not need the right to list.
                return target.endswith("/") or await self._isdir(target)
        return False

    async def _copy_objects(
        self,
        pairs: list[tuple[str, str]],
        may_vanish: bool,
        batch_size: int | None,
        keywords: dict[str, Any],
    ) -> None:
        headers, version_id = self._write_headers(keywords), keywords.get("version_id")

        async def copy(pair: tuple[str, str]) -> None:
            source, target = map(split, pair)
            try:
                await self._client.copy(*source, *target, version_id=version_id, headers=headers)
            except NotFoundError as error:
                if not may_vanish or error.code == "NoSuchBucket":
                    raise

        await self._each(pairs, copy, batch_size)

    async def _each_file(
        self,
        plan: Plan,
        transfer: Callable[[Entry, str, Callback], Awaitable[None]],
        callback: Callback,
        batch_size: int | None,
    ) -> None:
        async def step(item: Step) -> None:
            entry, target = item
            with callback.branched(entry.name, target) as child:
                await transfer(entry, target, child)
            callback.relative_update(1)

        files = [item for item in plan if item[0].is_file]
        callback.set_size(len(files))
        await self._each(files, step, batch_size)


def _each_path(convert: Callable[[str], str], paths: object) -> Paths:
    given = as_paths(paths)
    return convert(given) if isinstance(given, str) else [convert(path) for path in given]


def _unlisted(path: str) -> Entry:
    """What a path is taken for without asking the server."""
    return Entry(path.rstrip("/"), not path.endswith("/"), key=path)
