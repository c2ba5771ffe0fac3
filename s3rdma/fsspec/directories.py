"""Listing, making and removing."""

from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from glob import has_magic
from typing import Any

from s3rdma.errors import AlreadyExistsError, InvalidArgumentError, PermissionDeniedError
from s3rdma.fsspec.base import Base, on_client_loop
from s3rdma.fsspec.info import Info, describe
from s3rdma.fsspec.layout import Paths, as_list, as_paths, check_depth
from s3rdma.fsspec.patterns import find_matches, is_also_a_name
from s3rdma.trees.entries import Entry, by_name, missing, split
from s3rdma.trees.remote import RemoteTree


class Directories(Base):
    @on_client_loop
    async def _info(self, path: str, version_id: str | None = None, **kwargs: Any) -> Info:
        tree = RemoteTree(self._client, self._read_headers(kwargs))
        return describe(await tree.entry(self._strip_protocol(path), version_id))

    # fsspec's own `isfile` and `isdir` take any error, such as a refusal, for a no.
    @on_client_loop
    async def _isfile(self, path: str) -> bool:
        return await self._tree.file(self._strip_protocol(path)) is not None

    @on_client_loop
    async def _isdir(self, path: str) -> bool:
        return await self._tree.is_directory(self._strip_protocol(path))

    @on_client_loop
    async def _ls(self, path: str, detail: bool = False, **kwargs: Any) -> list[Any]:
        path = self._strip_protocol(path)
        found = await self._tree.scan(path, 1)
        if path and not found:
            entries = await self._file_alone(path)
            if not entries:
                raise missing(path)
        else:
            entries = sorted((i for i in found if i.name != path), key=lambda i: i.name)
        return [describe(entry) if detail else entry.name for entry in entries]

    @on_client_loop
    async def _find(
        self,
        path: str,
        maxdepth: int | None = None,
        withdirs: bool = False,
        detail: bool = False,
        prefix: str = "",
        **kwargs: Any,
    ) -> list[str] | dict[str, Info]:
        check_depth(maxdepth)
        path = self._strip_protocol(path)
        found = await self._tree.scan(path, maxdepth, prefix)
        if not (found or prefix):
            found = await self._file_alone(path)
        entries = by_name([entry for entry in found if withdirs or entry.is_file])
        return {n: describe(e) for n, e in entries.items()} if detail else list(entries)

    async def _du(
        self, path: str, total: bool = True, maxdepth: int | None = None, **kwargs: Any
    ) -> int | dict[str, int]:
        found: Any = await self._find(path, maxdepth, detail=True, **kwargs)
        sizes = {name: info["size"] for name, info in found.items()}
        return sum(sizes.values()) if total else sizes

    @on_client_loop
    async def _mkdir(self, path: str, create_parents: bool = True, **kwargs: Any) -> None:
        """Only a bucket is ever made. A directory exists once there is a file in it."""
        bucket, key = split(self._strip_protocol(path))
        exists = True
        with suppress(PermissionDeniedError):  # It may be writable though it cannot be listed.
            exists = await self._tree.is_directory(bucket)
        if exists and not key:
            raise AlreadyExistsError("the bucket exists", bucket=bucket)
        if not exists:
            if key and not create_parents:
                raise missing(bucket)
            await self._client.create_bucket(bucket)

    async def _makedirs(self, path: str, exist_ok: bool = False) -> None:
        with suppress(*([FileExistsError] if exist_ok else [])):
            await self._mkdir(path)

    @on_client_loop
    async def _rmdir(self, path: str) -> None:
        path = self._strip_protocol(path)
        bucket, key = split(path)
        found = await self._tree.scan(path, 1) if bucket else []
        if not found:
            raise missing(path)
        if any(entry.name != path for entry in found):
            raise OSError(f"{path} is not empty; use rm with recursive=True")
        await (self._delete([f"{path}/"], {}) if key else self._client.delete_bucket(bucket))

    @on_client_loop
    async def _rm_file(self, path: str, version_id: str | None = None, **kwargs: Any) -> None:
        """With a final slash, it is a directory's marker."""
        check_removable(path, self._strip_protocol(path))
        bucket, _ = self._locate(self._strip_protocol(path))
        key, headers = split(self._with_slash(path))[1], self._read_headers(kwargs)
        await self._client.delete(bucket, key, version_id=version_id, headers=headers)

    @on_client_loop
    async def _rm(
        self,
        path: Paths,
        recursive: bool = False,
        maxdepth: int | None = None,
        version_id: str | None = None,
        **kwargs: Any,
    ) -> None:
        paths = as_list(as_paths(path))
        if version_id is not None:
            if recursive or len(paths) != 1:
                raise InvalidArgumentError("version_id is one file's; name one, without recursive")
            await self._rm_file(paths[0], version_id, **kwargs)
            return
        names = [self._strip_protocol(path) for path in paths]
        to_delete: list[str] = []
        for given, name in zip(paths, names, strict=True):
            check_removable(given, name)
            if recursive or has_magic(name):
                found = await self._expand(given, recursive, maxdepth, removing=True)
                to_delete += [i.key for i in found if i.key and (recursive or i.is_file)]
            elif "/" in name:
                to_delete.append(self._with_slash(given))
        await self._delete(to_delete, kwargs)
        for name in names:
            if "/" not in name and maxdepth is None:
                await self._client.delete_bucket(name)

    async def _delete(self, paths: Iterable[str], keywords: dict[str, Any]) -> None:
        headers, keys = self._read_headers(keywords), defaultdict(list)
        for bucket, key in map(split, dict.fromkeys(paths)):
            keys[bucket].append(key)
        for bucket, batch in keys.items():
            if len(batch) == 1:
                await self._client.delete(bucket, batch[0], headers=headers)
            else:
                await self._client.delete_many(bucket, batch, headers=headers)

    async def _expand(
        self, source: Paths, recursive: bool, maxdepth: int | None, *, removing: bool = False
    ) -> list[Entry]:
        """As `expand_path`, but it keeps what the listings said, and each path must match."""
        check_depth(maxdepth)
        found: list[Entry] = []
        for path in map(self._with_slash, as_list(source)):
            entries = await self._expand_glob(path, recursive, maxdepth) if has_magic(path) else []
            if removing and entries and await is_also_a_name(self._tree, path):
                raise InvalidArgumentError(
                    f"{path!r} is both a name and a pattern that matches, so nothing was removed; "
                    "for the name, pass it through glob.escape"
                )
            # Brackets and stars are legal in keys.
            if not (entries := entries or await self._expand_name(path, recursive, maxdepth)):
                raise missing(path)
            found += entries
        return list({(entry.name, entry.key): entry for entry in found}.values())

    async def _expand_name(self, path: str, recursive: bool, maxdepth: int | None) -> list[Entry]:
        name = path.rstrip("/")
        files = await self._file_alone(name) if name == path else []
        if recursive:
            return await self._tree.scan(name, maxdepth) + files
        return files or ([Entry.directory(name)] if await self._tree.is_directory(name) else [])

    async def _expand_glob(
        self, pattern: str, recursive: bool, maxdepth: int | None
    ) -> list[Entry]:
        entries = await find_matches(self._tree, pattern, maxdepth)

        async def descend(name: str) -> None:
            entries.extend(await self._tree.scan(name, maxdepth and maxdepth - 1))

        if recursive and maxdepth != 1:
            directories = {entry.name for entry in entries if not entry.is_file}
            if maxdepth is None:  # A scan of its parent covers it.
                directories = {d for d in directories if d.rpartition("/")[0] not in directories}
            await self._each(directories, descend, None)
        return entries

    async def _file_alone(self, path: str) -> list[Entry]:
        entry = await self._tree.file(path)
        return [entry] if entry else []


def check_removable(given: str, name: str) -> None:
    """Refuse what an empty variable makes of a path. `name` is `given`, stripped."""
    if not name or has_magic(split(name)[0]):
        raise InvalidArgumentError(f"{given!r} could empty every bucket; name each of them")
    if str(given).endswith("//"):
        raise InvalidArgumentError(f"{given!r} ends in //, as if a name were missing from it")
