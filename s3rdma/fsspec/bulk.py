"""Copying many files: down, up and within the server."""

import os
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any

from fsspec.callbacks import DEFAULT_CALLBACK, Callback

from s3rdma._util.concurrency import in_thread
from s3rdma.errors import InvalidArgumentError, NotFoundError, PermissionDeniedError
from s3rdma.fsspec import buckets, copying, layout, local, objects
from s3rdma.fsspec.paths import Paths, as_list, as_paths, check_depth, each_path, strip, with_slash
from s3rdma.fsspec.patterns import expand, expand_name
from s3rdma.fsspec.removal import check_removable
from s3rdma.fsspec.store import Store
from s3rdma.fsspec.transaction import deferrable
from s3rdma.trees.entries import Entry, missing
from s3rdma.trees.plan import Plan, Step, collisions, escapes, refuse


async def get(
    store: Store,
    rpath: Paths,
    lpath: Paths,
    recursive: bool = False,
    callback: Callback = DEFAULT_CALLBACK,
    maxdepth: int | None = None,
    batch_size: int | None = None,
    **kwargs: Any,
) -> None:
    source, target, into = as_paths(rpath), each_path(local.absolute, lpath), False
    if isinstance(source, list) and isinstance(target, list):
        parts = await _plan_pairs(store, source, target, recursive, maxdepth, batch_size)
        for part, folder in zip(parts, target, strict=True):
            await in_thread(refuse, escapes(part, folder))
        plan = layout.joined(parts)
    else:
        if isinstance(target, str):
            into = target.endswith("/") or await in_thread(os.path.isdir, target)
        plan = await _plan(store, source, target, recursive, maxdepth, into)
        if isinstance(target, str):
            await in_thread(refuse, escapes(plan, target))
    await in_thread(refuse, collisions(plan, os.path.realpath))
    plan = layout.with_room_for_folders(plan)
    for entry, place in plan:
        if not entry.is_file:
            await objects.make_folder(place)

    async def get_one(entry: Entry, place: str, child: Callback) -> None:
        await objects.get_file(store, entry.name, place, child, size=entry.size, **kwargs)

    await _each_file(store, plan, get_one, callback, batch_size)


async def put(
    store: Store,
    lpath: Paths,
    rpath: Paths,
    recursive: bool = False,
    callback: Callback = DEFAULT_CALLBACK,
    maxdepth: int | None = None,
    batch_size: int | None = None,
    **kwargs: Any,
) -> None:
    source, target = each_path(local.absolute, lpath), each_path(with_slash, rpath)
    into = await _goes_inside(store, target)
    plan = await in_thread(local.plan_put, source, target, recursive, maxdepth, into)
    refuse(collisions(plan, strip))
    if recursive and isinstance(target, str) and not all(step.source.is_file for step in plan):
        await buckets.makedirs(store, target, exist_ok=True)  # As a folder would be, anywhere.

    async def put_one(entry: Entry, path: str, child: Callback) -> None:
        await objects.put_file(store, entry.name, path, child, **kwargs)

    await _each_file(store, plan, put_one, callback, batch_size)


@deferrable()
async def copy(
    store: Store,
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

    async def copy_one(step: Step) -> None:
        try:
            await copying.copy_key(store, str(step.source.key), step.target_key, **kwargs)
        except NotFoundError as error:
            if not may_vanish or error.code == "NoSuchBucket":
                raise

    plan = await _plan_copies(store, path1, path2, recursive, maxdepth, batch_size, skips=skips)
    await store.each(plan, copy_one, batch_size)


@deferrable()
async def mv(
    store: Store,
    path1: Paths,
    path2: Paths,
    recursive: bool = False,
    maxdepth: int | None = None,
    batch_size: int | None = None,
    **kwargs: Any,
) -> None:
    """Copy inside the server, and then remove exactly what was copied.

    A source that another writer replaces meanwhile stays, and `PreconditionError` is raised.
    """
    path1, path2 = as_paths(path1), as_paths(path2)
    if kwargs.get("version_id") is not None or any(map(store.names_a_version, as_list(path1))):
        raise InvalidArgumentError("mv takes no version_id; copy that version, and then rm it")
    for path in as_list(path1):
        check_removable(path, strip(path))
    if each_path(strip, path1) != each_path(strip, path2):
        plan = await _plan_copies(store, path1, path2, recursive, maxdepth, batch_size, moving=True)
        await copying.move(store, plan, batch_size, kwargs)


async def mv_file(store: Store, path1: str, path2: str) -> None:
    """`mv` of one file, whose path is never taken for a pattern."""
    await mv(store, [path1], [path2])


async def _plan(
    store: Store,
    source: Paths,
    target: Paths,
    recursive: bool,
    maxdepth: int | None,
    into: bool,
    moving: bool = False,
) -> Plan:
    return layout.lay_out(
        each_path(with_slash, source),
        await expand(store, source, recursive, maxdepth, removing=moving),
        target,
        whole_trees=recursive and maxdepth is None,
        into_directory=into,
        moving=moving,
    )


async def _plan_pairs(
    store: Store,
    sources: list[str],
    targets: list[str],
    recursive: bool,
    maxdepth: int | None,
    batch_size: int | None,
    skips: bool = False,
) -> list[Plan]:
    """A plan for each pair. The sources are names, never patterns."""
    check_depth(maxdepth)
    pairs = layout.in_pairs([with_slash(source) for source in sources], targets)
    found = {source: [_unlisted(source)] for source, _ in pairs}

    async def look_up(source: str) -> None:
        found[source] = await expand_name(store, source, True, maxdepth)
        if not (found[source] or skips):
            raise missing(source)

    if recursive:
        await store.each(found, look_up, batch_size)
    return [layout.lay_out_pair(s, found[s], target, maxdepth is None) for s, target in pairs]


async def _plan_copies(
    store: Store,
    path1: Paths,
    path2: Paths,
    recursive: bool,
    maxdepth: int | None,
    batch_size: int | None,
    *,
    moving: bool = False,
    skips: bool = False,
) -> Plan:
    source, target = as_paths(path1), each_path(with_slash, path2)
    if isinstance(source, list) and isinstance(target, list):
        parts = await _plan_pairs(store, source, target, recursive, maxdepth, batch_size, skips)
        return layout.object_copies(layout.joined(parts))
    into = await _goes_inside(store, target)
    return layout.object_copies(
        await _plan(store, source, target, recursive, maxdepth, into, moving)
    )


async def _goes_inside(store: Store, target: Paths) -> bool:
    if isinstance(target, str):
        with suppress(PermissionDeniedError):  # Writing does not need the right to list.
            return target.endswith("/") or await store.tree().is_directory(target)
    return False


async def _each_file(
    store: Store,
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
    await store.each(files, step, batch_size)


def _unlisted(path: str) -> Entry:
    """What a path is taken for without asking the server."""
    return Entry(path.rstrip("/"), not path.endswith("/"), key=path)
