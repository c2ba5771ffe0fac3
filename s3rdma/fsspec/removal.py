"""Removing files and trees."""

from collections import defaultdict
from collections.abc import Iterable
from glob import has_magic
from typing import Any

from s3rdma.errors import InvalidArgumentError, NotFoundError
from s3rdma.fsspec import versions
from s3rdma.fsspec.paths import Paths, as_list, as_paths, strip, with_slash
from s3rdma.fsspec.patterns import expand
from s3rdma.fsspec.store import Keywords, Store, changing
from s3rdma.fsspec.transaction import deferrable
from s3rdma.trees.entries import split


@deferrable(NotFoundError)
async def rm_file(store: Store, path: str, version_id: str | None = None, **kwargs: Any) -> None:
    """Remove a file or one of its versions, or with a final slash a directory's marker."""
    name, version_id = store.split_version(path, version_id)
    check_removable(path, name.rstrip("/"))
    store.locate(name.rstrip("/"))
    headers = store.account_headers(kwargs)
    with changing([name.rstrip("/")]):
        await store.client.delete(*split(name), version_id=version_id, headers=headers)


@deferrable(NotFoundError)
async def rm(
    store: Store,
    path: Paths,
    recursive: bool = False,
    maxdepth: int | None = None,
    version_id: str | None = None,
    **kwargs: Any,
) -> list[str]:
    """Remove files, what patterns match, or with `recursive` whole trees. Returns the paths.

    A bucket that is named is removed too; only with `version_aware=True` are its old versions.
    """
    paths = as_list(as_paths(path))
    if version_id is not None:
        if recursive or len(paths) != 1:
            raise InvalidArgumentError("version_id is one file's; name one, without recursive")
        await rm_file(store, paths[0], version_id, **kwargs)
        return [strip(paths[0])]
    keys: list[str] = []
    named_versions: list[str] = []
    buckets: list[str] = []
    for given in paths:
        name = strip(given)
        check_removable(given, name)
        if store.names_a_version(name):
            named_versions.append(name)
        elif recursive or has_magic(name):
            found = await expand(store, given, recursive, maxdepth, removing=True)
            keys += [entry.key for entry in found if entry.key and (recursive or entry.is_file)]
        elif split(name)[1]:
            keys.append(with_slash(given))
        if not split(name)[1] and maxdepth is None:
            buckets.append(name)
    await delete(store, keys, kwargs)
    await store.each(named_versions, lambda name: rm_file(store, name, **kwargs), None)
    with changing(buckets):
        for bucket in buckets:
            if recursive and store.version_aware:
                await versions.delete_all(store, bucket)
            await store.client.delete_bucket(bucket)
    return list(dict.fromkeys(keys + named_versions))


async def delete(store: Store, paths: Iterable[str], keywords: Keywords) -> None:
    headers, keys, unique = store.account_headers(keywords), defaultdict(list), dict.fromkeys(paths)
    for bucket, key in map(split, unique):
        keys[bucket].append(key)
    with changing(unique):
        for bucket, batch in keys.items():
            if len(batch) == 1:
                await store.client.delete(bucket, batch[0], headers=headers)
            else:
                await store.client.delete_many(bucket, batch, headers=headers)


def check_removable(given: str, name: str) -> None:
    """Refuse what an empty variable makes of a path. `name` is `given`, stripped."""
    if not name or has_magic(split(name)[0]):
        raise InvalidArgumentError(f"{given!r} could empty every bucket; name each of them")
    check_no_name_is_missing(given)


def check_no_name_is_missing(given: str) -> None:
    if str(given).endswith("//"):
        raise InvalidArgumentError(f"{given!r} ends in //, as if a name were missing from it")
