"""Reading and writing whole objects and ranges, with no file in between."""

import mimetypes
import os
import shutil
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from functools import partial
from glob import has_magic
from tempfile import NamedTemporaryFile
from typing import Any

from fsspec.callbacks import DEFAULT_CALLBACK, Callback
from fsspec.utils import isfilelike

from s3rdma._util.buffers import BytesLike
from s3rdma._util.concurrency import in_thread
from s3rdma._util.validation import check_choice
from s3rdma.errors import InvalidArgumentError, InvalidRangeError, NotFoundError
from s3rdma.fsspec import transaction
from s3rdma.fsspec.errors import CannotTouchError, translated
from s3rdma.fsspec.info import Info, describe
from s3rdma.fsspec.paths import Paths, as_list, as_paths, strip, with_slash
from s3rdma.fsspec.patterns import expand
from s3rdma.fsspec.remote import PinnedObject
from s3rdma.fsspec.store import Location, Store, changing
from s3rdma.trees.entries import Entry

Limits = Iterable[int | None] | int | None


async def cat_file(
    store: Store,
    path: str,
    start: int | None = None,
    end: int | None = None,
    version_id: str | None = None,
    **kwargs: Any,
) -> bytes:
    """A file's bytes, or the slice `[start:end]` of them. A negative limit costs a HEAD."""
    bucket, key, version_id = location = store.locate(path, version_id)
    headers, start = store.read_headers(kwargs), start or 0
    if start < 0 or (end or 0) < 0:
        found = await store.client.head(bucket, key, version_id=version_id, headers=headers)
        start, end, _ = slice(start, end).indices(found.size)
        source = PinnedObject(store, location, describe(Entry.of(bucket, found)), headers)
        return await source.read(start, end)
    length = None if end is None else max(0, end - start)
    try:
        return await store.client.get(
            bucket, key, start, length, version_id=version_id, headers=headers
        )
    except InvalidRangeError:
        return b""


async def cat(
    store: Store,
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
        if recursive or (has_magic(pattern) and not store.names_a_version(pattern)):
            found = await expand(store, pattern, recursive, None)
            names.update(entry.name for entry in found if entry.is_file)
        else:
            names.add(strip(pattern))
    contents: dict[str, bytes | Exception] = {}

    async def read(name: str) -> None:
        try:
            contents[name] = await cat_file(store, name, **kwargs)
        except Exception as error:
            if on_error == "raise":
                raise
            contents[name] = translated(error)

    await store.each(names, read, batch_size)
    if isinstance(path, str) and names == {strip(path)}:
        return contents.popitem()[1]
    kept = (n for n in sorted(names) if on_error != "omit" or isinstance(contents[n], bytes))
    return {name: contents[name] for name in kept}


async def cat_ranges(
    store: Store,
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
            bucket, key, version_id = store.locate(path, kwargs.get("version_id"))
            headers = store.read_headers(kwargs)
            with suppress(InvalidRangeError):
                return await store.client.get_ranges(
                    bucket, key, group.values(), version_id=version_id, headers=headers
                )
        return [await cat_file(store, path, firsts[i], lasts[i], **kwargs) for i in group]

    async def fill(group: dict[int, tuple[int, int]]) -> None:
        try:
            results: list[Any] = await read(group)
        except Exception as error:
            if on_error != "return":
                raise
            results = [translated(error)] * len(group)
        for index, result in zip(group, results, strict=True):
            pieces[index] = result

    await store.each(groups.values(), fill, batch_size)
    return pieces


async def pipe_file(
    store: Store,
    path: str,
    value: BytesLike | str | None = None,
    mode: str = "overwrite",
    *,
    data: BytesLike | str | None = None,
    **kwargs: Any,
) -> Info | None:
    """Store `value`, which s3fs calls `data`. Returns the object's `ETag` and `VersionId`.

    With `mode="create"` it raises `FileExistsError` if the key is taken.
    """
    if value is None and (value := data) is None:
        raise InvalidArgumentError("there is nothing to store; pass the bytes as value")
    body = value.encode() if isinstance(value, str) else value
    return await _put(store, store.locate_target(path), body, _headers(store, mode, kwargs))


async def pipe(
    store: Store, path: Any, value: Any = None, batch_size: int | None = None, **kwargs: Any
) -> None:
    values = path if isinstance(path, dict) else {path: value}
    await store.each(values.items(), lambda item: pipe_file(store, *item, **kwargs), batch_size)


async def touch(store: Store, path: str, truncate: bool = True, **kwargs: Any) -> Info | None:
    """Store an empty file, or with a final slash a directory's marker.

    S3 cannot change an object's date alone, so without `truncate` one that exists is an error.
    """
    target = store.locate_target(strip(path))
    if with_slash(path).endswith("/"):
        target = Location(target.bucket, f"{target.key}/")
    if not truncate and await store.tree(kwargs).file(target.path):
        raise CannotTouchError(f"{path!r} exists, and S3 cannot change its date alone")
    mode = "overwrite" if truncate else "create"
    return await _put(store, target, b"", _headers(store, mode, kwargs))


async def _put(store: Store, target: Location, body: Any, headers: dict[str, str]) -> Info | None:
    if transaction.is_under_way(store):
        content = body.read() if isfilelike(body) else memoryview(body).tobytes()
        transaction.defer(store, lambda: _put(store, target, content, headers))
        return None
    with changing([target.path]):
        result = await store.client.put(target.bucket, target.key, body, headers=headers)
    return {"ETag": result.etag, "VersionId": result.version_id}


async def put_file(
    store: Store,
    lpath: str,
    rpath: str,
    callback: Callback = DEFAULT_CALLBACK,
    mode: str = "overwrite",
    resume: bool = False,
    **kwargs: Any,
) -> None:
    """Upload one file. Its content type is guessed from its name, unless it is given.

    `resume` is as for `Client.upload_file`.
    """

    def look() -> tuple[bool, int, str | None, str | None]:
        return os.path.isdir(lpath), os.path.getsize(lpath), *mimetypes.guess_type(lpath)

    is_folder, size, kind, encoding = await in_thread(look)
    if is_folder:
        return
    callback.set_size(size)
    target, headers = store.locate_target(rpath), _headers(store, mode, kwargs)
    if kind and not encoding:
        headers.setdefault("content-type", kind)

    async def upload(source: str, resume: bool = False) -> None:
        with changing([target.path]):
            await store.client.upload_file(
                source,
                *target[:2],
                headers=headers,
                resume=resume,
                progress=callback.relative_update,
            )

    if transaction.is_under_way(store):
        copy = await in_thread(_snapshot, lpath)
        transaction.defer(store, partial(upload, copy), partial(os.unlink, copy))
    else:
        await upload(lpath, resume)


def _snapshot(path: str) -> str:
    """The file may be changed, or be gone, by the end of the transaction."""
    with NamedTemporaryFile(prefix="s3rdma-", delete=False) as copy:
        try:
            return shutil.copyfile(path, copy.name)
        except BaseException:
            os.unlink(copy.name)
            raise


def _headers(store: Store, mode: str, keywords: dict[str, Any]) -> dict[str, str]:
    check_choice("mode", mode, ("overwrite", "create"))
    return store.write_headers(keywords) | ({"if-none-match": "*"} if mode == "create" else {})


async def get_file(
    store: Store,
    rpath: str,
    lpath: Any = None,
    callback: Callback = DEFAULT_CALLBACK,
    outfile: Any = None,
    version_id: str | None = None,
    size: int | None = None,
    resume: bool = False,
    **kwargs: Any,
) -> None:
    """Download one file, to a path, which is replaced atomically, or into an open file."""
    bucket, key, version_id = store.locate(strip(rpath), version_id)  # It may be a directory's.
    options: dict[str, Any] = {"version_id": version_id, "headers": store.read_headers(kwargs)}
    stream = lpath if outfile is None and isfilelike(lpath) else outfile
    folder = "" if stream is not None else os.path.dirname(lpath)
    lacks_folder = bool(folder) and not await in_thread(os.path.isdir, folder)
    try:
        # No folder is made for a file that is not there.
        if size is None and (lacks_folder or callback is not DEFAULT_CALLBACK):
            size = (await store.client.head(bucket, key, **options)).size
        callback.set_size(size)
        options["progress"] = callback.relative_update
        if stream is not None:
            async with store.client.stream(bucket, key, **options) as chunks:
                async for chunk in chunks:
                    await in_thread(stream.write, chunk)
        else:
            if lacks_folder:
                await make_folder(folder)
            await store.client.download_file(bucket, key, lpath, resume=resume, **options)
    except NotFoundError:
        if stream is not None or not await store.tree(kwargs).is_directory(strip(rpath)):
            raise
        await make_folder(lpath)


async def make_folder(path: str) -> None:
    await in_thread(partial(os.makedirs, path, exist_ok=True))
