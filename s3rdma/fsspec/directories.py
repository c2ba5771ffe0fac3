"""Listing, making and removing."""

from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from glob import has_magic
from typing import Any

from s3rdma.errors import AlreadyExistsError, InvalidArgumentError, PermissionDeniedError
from s3rdma.fsspec.base import Base, on_client_loop
from s3rdma.fsspec.patterns import find_matches, is_also_a_name
from s3rdma.fsspec.plans import Paths, as_list, as_paths
from s3rdma.fsspec.tree import Info, Tree, by_name, check_depth, directory, is_file, missing, split


class Directories(Base):
    @on_client_loop
    async def _info(self, path: str, version_id: str | None = None, **kwargs: Any) -> Info:
        tree = Tree(self._client, self._read_headers(kwargs))
        return await tree.info(self._strip_protocol(path), version_id)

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
            infos = await self._file_alone(path)
            if not infos:
                raise missing(path)
        else:
            infos = sorted((i for i in found if i["name"] != path), key=lambda i: i["name"])
        return infos if detail else [info["name"] for info in infos]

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
        infos = by_name([info for info in found if withdirs or is_file(info)])
        return infos if detail else list(infos)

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
        if any(info["name"] != path for info in found):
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
        doomed: list[str] = []
        for given, name in zip(paths, names, strict=True):
            check_removable(given, name)
            if recursive or has_magic(name):
                found = await self._expand(given, recursive, maxdepth, removing=True)
                doomed += [i["Key"] for i in found if "Key" in i and (recursive or is_file(i))]
            elif "/" in name:
                doomed.append(self._with_slash(given))
        await self._delete(doomed, kwargs)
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
    ) -> list[Info]:
        """As `expand_path`, but it keeps what the listings said, and each path must match."""
        check_depth(maxdepth)
        found: list[Info] = []
        for path in map(self._with_slash, as_list(source)):
            infos = await self._expand_glob(path, recursive, maxdepth) if has_magic(path) else []
            if removing and infos and await is_also_a_name(self._tree, path):
                raise InvalidArgumentError(
                    f"{path!r} is both a name and a pattern that matches, so nothing was removed; "
                    "for the name, pass it through glob.escape"
                )
            # Brackets and stars are legal in keys.
            if not (infos := infos or await self._expand_name(path, recursive, maxdepth)):
                raise missing(path)
            found += infos
        return list({(info["name"], info.get("Key")): info for info in found}.values())

    async def _expand_name(self, path: str, recursive: bool, maxdepth: int | None) -> list[Info]:
        name = path.rstrip("/")
        files = await self._file_alone(name) if name == path else []
        if recursive:
            return await self._tree.scan(name, maxdepth) + files
        return files or ([directory(name)] if await self._tree.is_directory(name) else [])

    async def _expand_glob(self, pattern: str, recursive: bool, maxdepth: int | None) -> list[Info]:
        infos = await find_matches(self._tree, pattern, maxdepth)

        async def descend(name: str) -> None:
            infos.extend(await self._tree.scan(name, maxdepth and maxdepth - 1))

        if recursive and maxdepth != 1:
            directories = {info["name"] for info in infos if not is_file(info)}
            if maxdepth is None:  # A scan of its parent covers it.
                directories = {d for d in directories if d.rpartition("/")[0] not in directories}
            await self._each(directories, descend, None)
        return infos

    async def _file_alone(self, path: str) -> list[Info]:
        info = await self._tree.file(path)
        return [info] if info else []


def check_removable(given: str, name: str) -> None:
    """Refuse what an empty variable makes of a path. `name` is `given`, stripped."""
    if not name or has_magic(split(name)[0]):
        raise InvalidArgumentError(f"{given!r} could empty every bucket; name each of them")
    if str(given).endswith("//"):
        raise InvalidArgumentError(f"{given!r} ends in //, as if a name were missing from it")
