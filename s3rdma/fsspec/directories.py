"""Looking at paths and listing them. Only these verbs go by the listings cache."""

from contextlib import suppress
from typing import Any

from fsspec.utils import tokenize

from s3rdma.errors import InvalidArgumentError
from s3rdma.fsspec import versions as versioning
from s3rdma.fsspec.errors import NotAFileError
from s3rdma.fsspec.info import Info, describe, is_file
from s3rdma.fsspec.paths import check_depth, parent, strip
from s3rdma.fsspec.store import Store
from s3rdma.s3.headers import bare_etag
from s3rdma.trees.entries import Entry, missing


async def info(
    store: Store, path: str, version_id: str | None = None, refresh: bool = False, **kwargs: Any
) -> Info:
    """A file's or a directory's description. Where both have the name, a final slash picks the
    directory. It costs a HEAD, and a listing if there is no such file."""
    path, version_id = store.split_version(path, version_id)
    name = path.rstrip("/")
    if refresh:
        store.listings.forget([name])
    elif version_id is None and (known := store.listings.named(name)) is not None:
        if not known:
            raise missing(name)
        return (max if name == path else min)(known, key=is_file)
    elif version_id is None and store.listings.children(name) and path != name:
        return describe(Entry.directory(name))
    return describe(await store.tree(kwargs).entry(path, version_id))


async def file_info(store: Store, path: str, **kwargs: Any) -> Info:
    found = await info(store, path, **kwargs)
    if not is_file(found):
        raise NotAFileError(f"{path!r} is a directory; a file's path is needed")
    return found


# fsspec's own `isfile` and `isdir` take any error, such as a refusal, for a no.
async def isfile(store: Store, path: str) -> bool:
    path, version_id = store.split_version(path)
    if path.endswith("/"):
        return False
    try:
        found = await _file_alone(store, path, version_id)
    except PermissionError:
        if not await store.tree().is_directory(path):
            raise
        return False
    if found:
        store.footers.note(found[0])
    return bool(found)


async def isdir(store: Store, path: str) -> bool:
    name = strip(path)
    if (known := store.listings.named(name)) is not None:
        return not all(map(is_file, known))
    return store.listings.children(name) is not None or await store.tree().is_directory(name)


async def checksum(store: Store, path: str, refresh: bool = False) -> int:
    """A file's ETag as a number. It is the same for the same bytes, if they were sent in the same
    parts and the server does not encrypt them with KMS or a customer's key."""
    found = await info(store, path, refresh=refresh)
    etag = bare_etag(found.get("ETag") or "")
    with suppress(ValueError):
        return int(etag.partition("-")[0], 16)
    return int(tokenize(etag or found), 16)


async def ls(
    store: Store,
    path: str,
    detail: bool = False,
    refresh: bool = False,
    versions: bool = False,
    **kwargs: Any,
) -> list[Any]:
    """The names in a directory, or with `detail` their descriptions.

    `refresh` passes by the listings cache. `versions` lists every version of each file, as
    `path?versionId=...`, and needs `version_aware=True`.
    """
    name = strip(path)
    if versions:
        found = await versioning.describe_all(store, name, 1)
    elif (children := await _children(store, name, refresh)) is not None:
        found = children
    elif not (found := await _file_alone(store, name)):
        raise missing(name)
    return found if detail else [info["name"] for info in found]


async def find(
    store: Store,
    path: str,
    maxdepth: int | None = None,
    withdirs: bool | None = False,
    detail: bool = False,
    prefix: str | None = "",
    refresh: bool = False,
    versions: bool = False,
    **kwargs: Any,
) -> list[str] | dict[str, Info]:
    """The files under `path`; with `prefix`, under those of its children whose names start so.

    It is one listing, or with `maxdepth` one for each directory. See `ls` for the other options.
    """
    check_depth(maxdepth)
    name, prefix = strip(path), prefix or ""
    if versions and prefix:
        raise InvalidArgumentError("find takes versions or prefix, not both")
    if versions:
        found = await versioning.describe_all(store, name, maxdepth)
    elif maxdepth == 1 and not refresh and (known := store.listings.children(name)) is not None:
        start = f"{name}/{prefix}" if name else prefix
        found = [info for info in known if info["name"].startswith(start)]
        if not prefix:
            found.append(describe(Entry.directory(name)))
    else:
        scanned = await _scan(store, name, maxdepth, prefix)
        found = [info for info in scanned if not prefix or info["name"] != name]
    if not (found or prefix):
        found = await _file_alone(store, name)
    # Where a file and a directory share a name, the file has it.
    ordered = sorted(found, key=lambda info: (info["name"], is_file(info)))
    named = {i["name"]: i for i in ordered if i["name"] and (withdirs or is_file(i))}
    return named if detail else list(named)


async def du(
    store: Store, path: str, total: bool = True, maxdepth: int | None = None, **kwargs: Any
) -> int | dict[str, int]:
    found: Any = await find(store, path, maxdepth, detail=True, **kwargs)
    sizes = {name: info["size"] for name, info in found.items()}
    return sum(sizes.values()) if total else sizes


async def _children(store: Store, name: str, refresh: bool) -> list[Info] | None:
    """None if it is no directory."""
    if not refresh and (known := store.listings.children(name)) is not None:
        return known
    found = await _scan(store, name, 1)
    return [info for info in found if info["name"] != name] if found or not name else None


async def _scan(store: Store, name: str, depth: int | None, stem: str = "") -> list[Info]:
    """The directory and what is under it, in order and each once."""
    listings, changes = store.listings, store.listings.changes
    entries = await store.tree().scan(name, depth, stem)
    # A directory comes both as a parent and as its marker, which is the later and tells more.
    unique = {(entry.name, entry.is_file): entry for entry in entries}
    found = [describe(unique[key]) for key in sorted(unique)]
    if store.version_aware and name and found:
        await versioning.add_version_ids(store, name, depth, stem, found)
    if listings.enabled and not stem:
        if found:
            listings.keep(_by_directory(found, name, depth), changes)
        elif listings.children(name) is not None:  # Another writer has emptied it.
            listings.forget([name], below=True)
    return found


def _by_directory(found: list[Info], top: str, depth: int | None) -> dict[str, list[Info]]:
    """The directories that the scan saw the whole of."""
    below = [info for info in found if info["name"] != top]
    if depth == 1:
        return {top: below}
    if not top or any("//" in info["Key"] for info in found):
        return {}
    whole: dict[str, list[Info]] = {
        info["name"]: []
        for info in found
        if not is_file(info) and (depth is None or info["name"].count("/", len(top)) < depth)
    }
    for info in below:
        # As the parent's own listing would have it, which shows no directory's marker.
        whole[parent(info["name"])].append(info | {"Key": info["name"]})
    return whole


async def _file_alone(store: Store, path: str, version_id: str | None = None) -> list[Info]:
    name, version_id = store.split_version(path, version_id)
    if version_id is None and (known := store.listings.named(name)) is not None:
        return list(filter(is_file, known))
    entry = await store.tree().file(name, version_id)
    return [describe(entry)] if entry else []
