"""The file system, and opening its files. Its other verbs are in the classes that it extends."""

from datetime import datetime
from typing import Any

from fsspec.compression import compr
from fsspec.core import get_compression
from fsspec.transaction import Transaction

from s3rdma._util.validation import check_choice
from s3rdma.errors import InvalidArgumentError
from s3rdma.fsspec import remote
from s3rdma.fsspec.async_files import AsyncReadFile, AsyncWriteFile
from s3rdma.fsspec.base import on_client_loop
from s3rdma.fsspec.bulk import Bulk
from s3rdma.fsspec.info import Info
from s3rdma.fsspec.reading import ReadFile
from s3rdma.fsspec.writing import CompressedFile, WriteFile
from s3rdma.sync.client import portal_of

_MODES = ("rb", "wb", "ab", "xb")


class _Transaction(Transaction):  # type: ignore[misc]
    def complete(self, commit: bool = True) -> None:
        """Older fsspec stays in the transaction after a failed commit, so later writes vanish."""
        fs, files = self.fs, list(self.files)
        try:
            super().complete(commit)
        finally:
            fs._intrans, fs._transaction = False, None  # noqa: SLF001
            for file in files:
                file.discard()


class S3RdmaFileSystem(Bulk):
    """S3 for fsspec, as `s3rdma://bucket/key`. docs/fsspec.md describes it.

    It takes `Client`'s options, and s3fs's `key`, `secret`, `token`, `anon`, `client_kwargs`,
    `s3_additional_kwargs`, `requester_pays`, `default_block_size` and `default_cache_type`.
    `headers` go with every write. Both the blocking and the async methods always work, from any
    thread or event loop, and they share one client.
    """

    transaction_type = _Transaction

    def open(
        self,
        path: str,
        mode: str = "rb",
        block_size: int | None = None,
        cache_options: dict[str, Any] | None = None,
        compression: str | None = None,
        **kwargs: Any,
    ) -> Any:
        """A file to read, or to write. What is written is stored, whole, when it is closed."""
        self._locate(path)  # fsspec is about to drop a final slash.
        if "b" in mode and "r" not in mode and (name := get_compression(path, compression)):
            file = super().open(path, mode, block_size, cache_options, **kwargs)
            return CompressedFile(compr[name](file, mode=mode[0]), file)
        return super().open(path, mode, block_size, cache_options, compression, **kwargs)

    def _open(
        self,
        path: str,
        mode: str = "rb",
        block_size: int | None = None,
        autocommit: bool = True,
        cache_type: str | None = None,
        pinned: Info | None = None,
        **kwargs: Any,
    ) -> ReadFile | WriteFile:
        check_choice("mode", mode, _MODES)
        path = "/".join(self._locate(path))
        if mode != "rb":
            return WriteFile(
                self, self._sync, path, mode, self._write_headers(kwargs), autocommit=autocommit
            )
        return ReadFile(
            self,
            self._pin(pinned or portal_of(self._sync).run(self._file_info, path, kwargs), kwargs),
            block_size=block_size or self.default_block_size,
            cache_type=cache_type or self.default_cache_type,
            **kwargs,
        )

    @on_client_loop
    async def open_async(
        self, path: str, mode: str = "rb", **kwargs: Any
    ) -> AsyncReadFile | AsyncWriteFile:
        """A binary file whose `read`, `write` and `close` are awaited."""
        check_choice("mode", mode, _MODES)
        if kwargs.get("compression"):
            raise InvalidArgumentError("an async file cannot be compressed; use open")
        path = "/".join(self._locate(path))
        if mode == "rb":
            return AsyncReadFile(self, self._pin(await self._file_info(path, kwargs), kwargs))
        writer = await remote.open_writer(self._client, path, mode, self._write_headers(kwargs))
        return AsyncWriteFile(self, self._sync, path, writer)

    def modified(self, path: str) -> datetime | None:
        """When the file was written."""
        moment: datetime | None = portal_of(self._sync).run(self._file_info, path, {})[
            "LastModified"
        ]
        return moment

    def sign(self, path: str, expiration: int = 100, **kwargs: Any) -> str:
        """A URL that works for `expiration` seconds. It takes `Client.presign`'s options."""
        return self._sync.presign(*self._locate(path), expires_in=expiration, **kwargs)

    def url(self, path: str, expires: int = 3600, **kwargs: Any) -> str:
        """`sign`, as s3fs spells it."""
        return self.sign(path, expires, **kwargs)

    def _pin(self, info: Info, keywords: dict[str, Any]) -> remote.PinnedObject:
        headers = self._read_headers(keywords)
        return remote.PinnedObject(self._sync, info, keywords.get("version_id"), headers)

    async def _file_info(self, path: str, keywords: dict[str, Any]) -> Info:
        info = await self._info(path, **keywords)
        if info["type"] != "file":
            raise IsADirectoryError(f"{path!r} is a directory; a file's path is needed")
        return info
