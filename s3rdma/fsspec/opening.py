"""Opening files, to block on or to await."""

from collections.abc import Callable
from functools import partial
from typing import Any

from fsspec import AbstractFileSystem

from s3rdma._util.validation import check_choice
from s3rdma.client import lifetime_of
from s3rdma.config.options import MAX_PART_SIZE, MIN_PART_SIZE
from s3rdma.errors import InvalidArgumentError
from s3rdma.fsspec import remote
from s3rdma.fsspec.async_files import AsyncReadFile, AsyncWriteFile
from s3rdma.fsspec.info import Info
from s3rdma.fsspec.reading import ReadFile
from s3rdma.fsspec.store import Keywords, Store, changing
from s3rdma.fsspec.writing import WriteFile
from s3rdma.transfer.upload.sizes import stream_part_size

_MODES = ("rb", "wb", "ab", "xb")


class ObjectWriteFile(WriteFile):
    """With the attributes of s3fs's files. `version_id` is set once the file is stored."""

    def __init__(
        self,
        fs: AbstractFileSystem,
        store: Store,
        path: str,
        mode: str,
        autocommit: bool,
        keywords: Keywords,
    ) -> None:
        self.bucket, self.key, self.version_id = target = store.locate_target(path)
        self.blocksize = keywords.get("block_size") or fs.default_block_size
        headers, sizes = store.write_headers(keywords), _part_sizes(fs, store, self.blocksize)
        writer = partial(remote.open_writer, store, target, mode, headers, sizes)
        super().__init__(fs, store.sync, target.path, mode, writer, autocommit=autocommit)

    def setxattr(self, copy_kwargs: object = None, **kwargs: Any) -> None:
        raise NotImplementedError("pass metadata= to open, or set it once the file is closed")

    async def _finish(self) -> None:
        with changing([self.path]):
            await super()._finish()
        self.version_id = self._writer.stats.version_id


def open_blocking(
    fs: AbstractFileSystem,
    store: Store,
    path: str,
    mode: str,
    autocommit: bool,
    pinned: Info | None = None,
    **options: Any,
) -> ReadFile | WriteFile:
    check_choice("mode", mode, _MODES)
    if mode != "rb":
        return ObjectWriteFile(fs, store, path, mode, autocommit, options)
    for name in ("block_size", "cache_type", "fill_cache"):
        if options.get(name) in (None, "default") or (name == "block_size" and not options[name]):
            options[name] = getattr(fs, f"default_{name}")
    return ReadFile(fs, store.run(remote.pin_object, store, path, options, pinned), **options)


async def open_async(
    fs: AbstractFileSystem, store: Store, path: str, mode: str, keywords: Keywords
) -> AsyncReadFile | AsyncWriteFile:
    check_choice("mode", mode, _MODES)
    if keywords.get("compression"):
        raise InvalidArgumentError("an async file cannot be compressed; use open")
    if mode == "rb":
        return AsyncReadFile(fs, await remote.pin_object(store, path, keywords))
    target, headers = store.locate_target(path), store.write_headers(keywords)
    sizes = _part_sizes(fs, store, keywords.get("block_size"))
    writer = await remote.open_writer(store, target, mode, headers, sizes)
    return AsyncWriteFile(fs, store, target.path, writer)


def _part_sizes(
    fs: AbstractFileSystem, store: Store, block_size: object
) -> Callable[[int], int] | None:
    """The size of each part, by its number. None leaves it to the client."""
    if store.parts_are_blocks:
        block = block_size if isinstance(block_size, int) and block_size else fs.default_block_size
        least = min(max(block, MIN_PART_SIZE), MAX_PART_SIZE)
    elif fs.fixed_upload_size:
        least = lifetime_of(store.client).options.base_part_size
    else:
        return None
    if fs.fixed_upload_size:  # `stream_part_size` still refuses a part too many.
        return lambda number: min(least, stream_part_size(number, least))
    return lambda number: stream_part_size(number, least)
