"""Reading and writing whole objects and ranges, with no file in between."""

import mimetypes
import os
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from functools import partial
from glob import has_magic
from typing import Any

from fsspec.callbacks import DEFAULT_CALLBACK, Callback
from fsspec.utils import isfilelike

from s3rdma._util.buffers import BytesLike
from s3rdma._util.concurrency import in_thread
from s3rdma._util.validation import check_choice
from s3rdma.errors import InvalidArgumentError, InvalidRangeError, NotFoundError
from s3rdma.fsspec import remote
from s3rdma.fsspec.base import on_client_loop
from s3rdma.fsspec.directories import Directories
from s3rdma.fsspec.info import describe
from s3rdma.fsspec.layout import Paths, as_list, as_paths
from s3rdma.trees.entries import Entry

Limits = Iterable[int | None] | int | None


def _condition(mode: str) -> str | None:
    check_choice("mode", mode, ("overwrite", "create"))
    return "*" if mode == "create" else None


class Objects(Directories):
    @on_client_loop
    async def _cat_file(
        self,
        path: str,
        start: int | None = None,
        end: int | None = None,
        version_id: str | None = None,
        **kwargs: Any,
    ) -> bytes:
        bucket, key = self._locate(path)
        headers, start = self._read_headers(kwargs), start or 0
        if start < 0 or (end or 0) < 0:
            found = await self._client.head(bucket, key, version_id=version_id, headers=headers)
            start, end, _ = slice(start, end).indices(found.size)
            info = describe(Entry.of(bucket, found))
            return await remote.PinnedObject(self._sync, info, version_id, headers).read(start, end)
        length = None if end is None else max(0, end - start)
        try:
            return await self._client.get(
                bucket, key, start, length, version_id=version_id, headers=headers
            )
        except InvalidRangeError:
            return b""

    @on_client_loop
    async def _cat(
        self,
        path: Paths,
        recursive: bool = False,
        on_error: str = "raise",
        batch_size: int | None = None,
        **kwargs: Any,
    ) -> Any:
        check_choice("on_error", on_error, ("raise", "omit", "return"))
        path = as_paths(path)
        names: set[str] = set()
        for pattern in as_list(path):
            if recursive or has_magic(pattern):
                found = await self._expand(pattern, recursive, None)
                names.update(entry.name for entry in found if entry.is_file)
            else:
                names.add(self._strip_protocol(pattern))
        contents: dict[str, bytes | Exception] = {}

        async def read(name: str) -> None:
            try:
                contents[name] = await self._cat_file(name, **kwargs)
            except Exception as error:
                if on_error == "raise":
                    raise
                contents[name] = error

        await self._each(names, read, batch_size)
        if isinstance(path, str) and names == {self._strip_protocol(path)}:
            return contents.popitem()[1]
        kept = (n for n in sorted(names) if on_error != "omit" or isinstance(contents[n], bytes))
        return {name: contents[name] for name in kept}

    @on_client_loop
    async def _cat_ranges(
        self,
        paths: list[str],
        starts: Limits,
        ends: Limits,
        max_gap: int | None = None,
        batch_size: int | None = None,
        on_error: str = "return",
        **kwargs: Any,
    ) -> list[Any]:
        """Near ranges of one object share a request, whatever `max_gap` is."""
        firsts, lasts = (
            list(limits) if isinstance(limits, Iterable) else [limits] * len(paths)
            for limits in (starts, ends)
        )
        if isinstance(paths, str) or not len(paths) == len(firsts) == len(lasts):
            raise InvalidArgumentError("paths must be a list, with a start and an end for each")
        pieces: list[Any] = [None] * len(paths)
        groups: defaultdict[str | int, dict[int, tuple[int, int]]] = defaultdict(dict)
        for index, (path, start, end) in enumerate(zip(paths, firsts, lasts, strict=True)):
            # Only a range that is known without the object's size can join others.
            known = end is not None and 0 <= (start or 0) <= end
            groups[path if known else index][index] = (start or 0, (end or 0) - (start or 0))

        async def read(group: dict[int, tuple[int, int]]) -> list[bytes]:
            path = paths[min(group)]
            if len(group) > 1:
                with suppress(InvalidRangeError):
                    return await self._client.get_ranges(
                        *self._locate(path),
                        group.values(),
                        version_id=kwargs.get("version_id"),
                        headers=self._read_headers(kwargs),
                    )
            return [await self._cat_file(path, firsts[i], lasts[i], **kwargs) for i in group]

        async def fill(group: dict[int, tuple[int, int]]) -> None:
            try:
                results: list[Any] = await read(group)
            except Exception as error:
                if on_error != "return":
                    raise
                results = [error] * len(group)
            for index, result in zip(group, results, strict=True):
                pieces[index] = result

        await self._each(groups.values(), fill, batch_size)
        return pieces

    @on_client_loop
    async def _pipe_file(
        self, path: str, value: BytesLike, mode: str = "overwrite", **kwargs: Any
    ) -> None:
        headers = self._write_headers(kwargs)
        await self._client.put(
            *self._locate(path), value, if_none_match=_condition(mode), headers=headers
        )

    @on_client_loop
    async def _pipe(
        self, path: Any, value: Any = None, batch_size: int | None = None, **kwargs: Any
    ) -> None:
        values = path if isinstance(path, dict) else {path: value}
        await self._each(values.items(), lambda item: self._pipe_file(*item, **kwargs), batch_size)

    @on_client_loop
    async def _put_file(
        self,
        lpath: str,
        rpath: str,
        callback: Callback = DEFAULT_CALLBACK,
        mode: str = "overwrite",
        **kwargs: Any,
    ) -> None:
        if await in_thread(os.path.isdir, lpath):
            return
        callback.set_size(await in_thread(os.path.getsize, lpath))
        headers = self._write_headers(kwargs)
        kind, encoding = await in_thread(mimetypes.guess_type, lpath)
        if kind and not encoding:
            headers.setdefault("content-type", kind)
        await self._client.upload_file(
            lpath,
            *self._locate(rpath),
            if_none_match=_condition(mode),
            headers=headers,
            progress=callback.relative_update,
        )

    @on_client_loop
    async def _get_file(
        self,
        rpath: str,
        lpath: Any = None,
        callback: Callback = DEFAULT_CALLBACK,
        outfile: Any = None,
        version_id: str | None = None,
        size: int | None = None,
        **kwargs: Any,
    ) -> None:
        bucket, key = self._locate(self._strip_protocol(rpath))  # It may be a directory's.
        options: dict[str, Any] = {"version_id": version_id, "headers": self._read_headers(kwargs)}
        try:
            if size is None and callback is not DEFAULT_CALLBACK:
                size = (await self._client.head(bucket, key, **options)).size
            callback.set_size(size)
            options["progress"] = callback.relative_update
            if outfile is not None or isfilelike(lpath):
                async with self._client.stream(bucket, key, **options) as chunks:
                    async for chunk in chunks:
                        await in_thread((lpath if outfile is None else outfile).write, chunk)
            else:
                await make_folder(os.path.dirname(lpath))
                await self._client.download_file(bucket, key, lpath, **options)
        except NotFoundError:
            if outfile is not None or isfilelike(lpath) or not await self._isdir(rpath):
                raise
            await make_folder(lpath)

    @on_client_loop
    async def _cp_file(self, path1: str, path2: str, **kwargs: Any) -> None:
        await self._client.copy(
            *self._locate(path1),
            *self._locate(path2),
            version_id=kwargs.get("version_id"),
            headers=self._write_headers(kwargs),
        )


async def make_folder(path: str) -> None:
    await in_thread(partial(os.makedirs, path or ".", exist_ok=True))
