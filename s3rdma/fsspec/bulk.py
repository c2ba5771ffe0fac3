"""Copying many files: down, up and within the server."""

import os
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any

from fsspec.callbacks import DEFAULT_CALLBACK, Callback

from s3rdma._tasks import in_thread
from s3rdma.errors import NotFoundError, PermissionDeniedError
from s3rdma.fsspec import plans
from s3rdma.fsspec.base import on_client_loop
from s3rdma.fsspec.objects import Objects, make_folder
from s3rdma.fsspec.plans import Paths, Plan, as_paths
from s3rdma.fsspec.tree import Info, is_file, split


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
        target, into = as_paths(lpath), False
        if isinstance(target, str):
            target = plans.local_path(target)
            into = target.endswith("/") or await in_thread(os.path.isdir, target)
        plan = await self._plan(as_paths(rpath), target, recursive, maxdepth, into)
        if isinstance(target, str):
            await in_thread(plans.check_download, plan, target)
        for info, place in plan:
            if not is_file(info):
                await make_folder(place)

        async def get(info: Info, place: str, child: Callback) -> None:
            await self._get_file(info["name"], place, child, size=info.get("size"), **kwargs)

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
        source, target = as_paths(lpath), as_paths(rpath)
        if isinstance(source, list) and isinstance(target, list):
            plan = plans.one_to_one([{"name": name, "type": "file"} for name in source], target)
        else:
            source = plans.local_path(source) if isinstance(source, str) else source
            plan = plans.lay_out(
                source,
                await in_thread(plans.local_sources, source, recursive, maxdepth),
                self._strip_protocol(target),
                whole_trees=recursive and maxdepth is None,
                into_directory=await self._goes_inside(target),
            )
        plans.check_distinct(self._strip_protocol(path) for info, path in plan if is_file(info))

        async def put(info: Info, path: str, child: Callback) -> None:
            await self._put_file(info["name"], path, child, **kwargs)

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
        may_vanish = on_error == "ignore" or (on_error is None and recursive)
        pairs = await self._plan_copies(path1, path2, recursive, maxdepth)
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
        if self._strip_protocol(path1) != self._strip_protocol(path2):
            pairs = await self._plan_copies(path1, path2, recursive, maxdepth)
            await self._copy_objects(pairs, False, batch_size, kwargs)
            await self._delete(source for source, _ in pairs)

    async def _mv_file(self, path1: str, path2: str) -> None:
        await self._mv([path1], [path2])

    async def _plan(
        self, source: Paths, target: Paths, recursive: bool, maxdepth: int | None, into: bool
    ) -> Plan:
        if isinstance(source, list) and isinstance(target, list):
            names = self._strip_protocol(source)
            return plans.one_to_one([{"name": n, "type": "file", "Key": n} for n in names], target)
        found = await self._expand(source, recursive, maxdepth)
        whole_trees = recursive and maxdepth is None
        return plans.lay_out(source, found, target, whole_trees=whole_trees, into_directory=into)

    async def _plan_copies(
        self, path1: Paths, path2: Paths, recursive: bool, maxdepth: int | None
    ) -> list[tuple[str, str]]:
        source, target = as_paths(path1), as_paths(path2)
        into = await self._goes_inside(target)
        plan = await self._plan(source, self._strip_protocol(target), recursive, maxdepth, into)
        return plans.object_copies(plan)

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
        transfer: Callable[[Info, str, Callback], Awaitable[None]],
        callback: Callback,
        batch_size: int | None,
    ) -> None:
        async def step(item: tuple[Info, str]) -> None:
            info, target = item
            with callback.branched(info["name"], target) as child:
                await transfer(info, target, child)
            callback.relative_update(1)

        files = [item for item in plan if is_file(item[0])]
        callback.set_size(len(files))
        await self._each(files, step, batch_size)
