"""Listing, making and removing."""

from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from glob import has_magic
from typing import Any

from s3rdma.errors import AlreadyExistsError, InvalidArgumentError, PermissionDeniedError
from s3rdma.fsspec.base import Base, on_client_loop
from s3rdma.fsspec.plans import Paths, as_list, as_paths
from s3rdma.fsspec.tree import Info, Tree, by_name, check_depth, is_file, missing, split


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
        await (self._delete([f"{path}/"]) if key else self._client.delete_bucket(bucket))

    @on_client_loop
    async def _rm_file(self, path: str, **kwargs: Any) -> None:
        await self._client.delete(*self._locate(path), headers=self._read_headers(kwargs))

    @on_client_loop
    async def _rm(
        self, path: Paths, recursive: bool = False, maxdepth: int | None = None, **kwargs: Any
    ) -> None:
        patterns = as_list(as_paths(path))
        names = [self._strip_protocol(pattern) for pattern in patterns]
        if "" in names:
            raise InvalidArgumentError("an empty path would remove every bucket; name them")
        doomed: list[str] = []
        for pattern, name in zip(patterns, names, strict=True):
            if recursive or has_magic(pattern):
                found = await self._expand(pattern, recursive, maxdepth)
                doomed += [info["Key"] for info in found if "Key" in info]
            elif "/" in name:
                doomed.append(name + "/" if pattern.endswith("/") else name)
        await self._delete(doomed)
        for name in names:
            if "/" not in name and not has_magic(name) and maxdepth is None:
                await self._client.delete_bucket(name)

    async def _delete(self, paths: Iterable[str]) -> None:
        headers, keys = self._read_headers({}), defaultdict(list)
        for bucket, key in map(split, dict.fromkeys(paths)):
            keys[bucket].append(key)
        for bucket, batch in keys.items():
            if len(batch) == 1:
                await self._client.delete(bucket, batch[0], headers=headers)
            else:
                await self._client.delete_many(bucket, batch, headers=headers)

    async def _expand(self, source: Paths, recursive: bool, maxdepth: int | None) -> list[Info]:
        """As `expand_path`, but it keeps what the listings said, and each path must match."""
        check_depth(maxdepth)
        found: list[Info] = []
        for pattern in as_list(source):
            path, infos = self._strip_protocol(pattern), []
            if has_magic(path):
                infos = await self._expand_glob(path, recursive, maxdepth)
            if not infos and recursive:  # Brackets and stars are legal in keys.
                infos = await self._tree.scan(path, maxdepth)
                if not (infos and pattern.endswith("/")):
                    infos += await self._file_alone(path)
            elif not infos:
                infos = [await self._tree.info(path)]
            if not infos:
                raise missing(path)
            found += infos
        return list({(info["name"], info.get("Key")): info for info in found}.values())

    async def _expand_glob(self, pattern: str, recursive: bool, maxdepth: int | None) -> list[Info]:
        matches = await self._glob(pattern, maxdepth=maxdepth, detail=True)
        infos = list(matches.values())

        async def descend(name: str) -> None:
            infos.extend(await self._tree.scan(name, maxdepth and maxdepth - 1))

        if recursive and maxdepth != 1:
            directories = [name for name, info in matches.items() if not is_file(info)]
            if maxdepth is None:  # A scan of its parent covers it.
                directories = [d for d in directories if d.rpartition("/")[0] not in matches]
            await self._each(directories, descend, None)
        return infos

    async def _file_alone(self, path: str) -> list[Info]:
        info = await self._tree.file(path)
        return [info] if info else []
