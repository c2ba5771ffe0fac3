"""The file system: its options, and each of fsspec's and s3fs's methods bound to a function."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from datetime import datetime
from functools import partial
from typing import Any, cast

from fsspec import AbstractFileSystem
from fsspec.asyn import AsyncFileSystem, get_loop
from fsspec.exceptions import FSTimeoutError

from s3rdma._util.forks import PerProcess
from s3rdma.fsspec import (
    attributes,
    buckets,
    bulk,
    copying,
    directories,
    objects,
    opening,
    paths,
    removal,
    versions,
)
from s3rdma.fsspec.async_files import AsyncReadFile, AsyncWriteFile
from s3rdma.fsspec.boto_client import BotoClient
from s3rdma.fsspec.keywords import object_headers
from s3rdma.fsspec.listings import Listings, forget_everywhere
from s3rdma.fsspec.options import client_options, takes_s3fs_sizes
from s3rdma.fsspec.store import Store
from s3rdma.fsspec.transaction import Transaction
from s3rdma.fsspec.writing import open_file
from s3rdma.models import Stats
from s3rdma.sync.client import SyncClient
from s3rdma.trees.entries import split
from s3rdma_signing import Credentials

Method = Callable[..., Any]

_S3FS_BLOCK_SIZE = 50 << 20


def _blocking(name: str, doc: str | None = None) -> Method:
    """In place of fsspec's own bridge, where Ctrl-C would leave the transfer running."""

    def method(self: Any, *args: Any, timeout: float | None = None, **kwargs: Any) -> Any:
        async def call() -> Any:
            try:
                async with asyncio.timeout(timeout or None) as limit:
                    return await getattr(self, f"_{name}")(*args, **kwargs)
            except TimeoutError as error:
                if limit.expired():
                    raise FSTimeoutError(f"{name} took over {timeout} s") from error
                raise

        return self._store.run(call)

    method.__name__, method.__doc__ = name, doc or getattr(AbstractFileSystem, name).__doc__
    return method


def _verb(function: Callable[..., Awaitable[Any]]) -> tuple[Method, Method]:
    """A function of a `Store` as two methods: one that any loop may await, and one that blocks."""

    async def method(self: Any, /, *args: Any, **kwargs: Any) -> Any:
        return await self._store.call(lambda: function(self._store, *args, **kwargs))

    blocking = _blocking(function.__name__, function.__doc__)
    method.__name__, method.__doc__ = f"_{function.__name__}", blocking.__doc__
    return method, blocking


def _raise_unless_missing(error: OSError) -> None:
    if not isinstance(error, FileNotFoundError):
        raise error


def _walk_options(on_error: Any, keywords: dict[str, Any]) -> dict[str, Any]:
    """fsspec's `walk` passes its other keywords on to subdirectories, but not `on_error`."""
    on_error = on_error or keywords.get("on_deeper_error") or _raise_unless_missing
    return {**keywords, "on_error": on_error, "on_deeper_error": on_error}


class _Cached(type(AsyncFileSystem)):  # type: ignore[misc]
    def __call__(cls, *args: Any, **options: Any) -> Any:
        # Instances are cached by the repr of their options, and that of Credentials hides the
        # secret and the token. zarr also needs the options to be JSON.
        if isinstance(given := options.get("credentials"), Credentials) and "key" not in options:
            del options["credentials"]
            options.update(key=given.access_key, secret=given.secret_key, token=given.session_token)
            if given.session_token is None:  # fsspec cannot put None in JSON.
                del options["token"]
        return super().__call__(*args, **options)


class S3RdmaFileSystem(AsyncFileSystem, metaclass=_Cached):  # type: ignore[misc]
    """S3 for fsspec, as `s3rdma://bucket/key` or in s3fs's place. docs/fsspec.md describes it.

    It takes s3fs's options and `Client`'s. `headers` go with every write. Listings are cached only
    with `use_listings_cache=True`. Both the blocking and the async methods always work, from any
    thread or event loop, and they share one client.
    """

    protocol = paths.Schemes()
    mirror_sync_methods = False
    transaction_type = Transaction
    default_block_size = _S3FS_BLOCK_SIZE
    _extra_tokenize_attributes = ("default_block_size",)

    def __init__(
        self,
        anon: bool | None = None,
        *,
        default_block_size: int | None = None,
        default_cache_type: str = "readahead",
        default_fill_cache: bool = True,
        fixed_upload_size: bool = False,
        version_aware: bool = False,
        headers: dict[str, str] | None = None,
        s3_additional_kwargs: dict[str, Any] | None = None,
        requester_pays: bool = False,
        session: Any = None,
        use_listings_cache: bool = False,
        listings_expiry_time: float | None = None,
        max_paths: int | None = None,
        asynchronous: bool = False,
        loop: asyncio.AbstractEventLoop | None = None,
        batch_size: int | None = None,
        **options: Any,
    ) -> None:
        super().__init__(
            asynchronous=True,
            batch_size=batch_size,
            use_listings_cache=use_listings_cache,
            listings_expiry_time=listings_expiry_time,
            max_paths=max_paths,
        )
        self.asynchronous, self._given_loop, self._given_session = asynchronous, loop, session
        self.default_block_size = default_block_size or self.default_block_size
        self.default_cache_type, self.default_fill_cache = default_cache_type, default_fill_cache
        self.fixed_upload_size, self.version_aware = fixed_upload_size, version_aware
        self.client_kwargs = options.get("client_kwargs") or {}
        self.config_kwargs = options.get("config_kwargs") or {}
        self.s3_additional_kwargs = s3_additional_kwargs or {}
        self.req_kw = {"RequestPayer": "requester"} if requester_pays else {}

        every_write = {**self.s3_additional_kwargs, **self.req_kw, "headers": headers}
        if algorithm := every_write.pop("ChecksumAlgorithm", None):
            options.setdefault("checksum", algorithm.lower())
        options = client_options({"anon": anon, **options}, session)
        self.anon, self.endpoint_url = bool(options.get("anonymous")), options.get("endpoint_url")
        if cuts_as_s3fs := takes_s3fs_sizes(options):
            options["part_size"] = _S3FS_BLOCK_SIZE
        self._sync = SyncClient(**options)
        listings = Listings(self.dircache, enabled=bool(use_listings_cache))
        self._store = Store(
            self._sync,
            object_headers(every_write),
            listings,
            version_aware,
            cuts_as_s3fs,
            batch_size,
        )
        options["proxies"] = self.config_kwargs.get("proxies")
        self._new_boto_client = partial(BotoClient, options, forget_everywhere)
        self._boto = PerProcess(self._new_boto_client)

    @property
    def stats(self) -> Stats:
        """The totals so far in this process: the bytes on each path, and any fallbacks."""
        return self._sync.stats

    @property
    def loop(self) -> asyncio.AbstractEventLoop:
        """Where file systems that wrap this one run their own coroutines."""
        return self._given_loop or cast(asyncio.AbstractEventLoop, get_loop())

    # Paths

    @classmethod
    def _strip_protocol(cls, path: Any) -> Any:
        return [paths.strip(p) for p in path] if isinstance(path, list) else paths.strip(path)

    @staticmethod
    def _get_kwargs_from_urls(path: str) -> dict[str, Any]:
        return {"version_aware": True} if paths.VERSION_MARK in path else {}

    def split_path(self, path: str) -> tuple[str, str, str | None]:
        """The bucket, the key, and with `version_aware` any version that the path names."""
        name, version_id = self._store.split_version(path)
        return *split(name), version_id

    # Looking and listing

    _checksum, checksum = _verb(directories.checksum)
    _du, du = _verb(directories.du)
    _find, find = _verb(directories.find)
    _info, info = _verb(directories.info)
    _isdir, isdir = _verb(directories.isdir)
    _isfile, isfile = _verb(directories.isfile)
    _ls, ls = _verb(directories.ls)
    exists, expand_path, glob = map(_blocking, ("exists", "expand_path", "glob"))
    size, sizes = map(_blocking, ("size", "sizes"))

    def walk(
        self,
        path: str,
        maxdepth: int | None = None,
        topdown: bool = True,
        on_error: Any = None,
        **kwargs: Any,
    ) -> Iterator[Any]:
        """As `os.walk`. A directory that cannot be listed raises, unless `on_error="omit"`."""
        yield from super().walk(path, maxdepth, topdown, **_walk_options(on_error, kwargs))

    async def _walk(
        self, path: str, maxdepth: int | None = None, *, on_error: Any = None, **kwargs: Any
    ) -> AsyncIterator[Any]:
        async for level in super()._walk(path, maxdepth, **_walk_options(on_error, kwargs)):
            yield level

    def modified(self, path: str, version_id: str | None = None, refresh: bool = False) -> Any:
        """When the file was written."""
        look = partial(directories.file_info, version_id=version_id, refresh=refresh)
        return cast("datetime | None", self._store.run(look, self._store, path)["LastModified"])

    def invalidate_cache(self, path: str | None = None) -> None:
        """Forget the cached listings above and below `path`, or all of them."""
        name = paths.strip(path or "")
        self._store.listings.forget([name] if name else None, below=True)

    # Reading and writing

    _cat, cat = _verb(objects.cat)
    _cat_file, cat_file = _verb(objects.cat_file)
    _cat_ranges, cat_ranges = _verb(objects.cat_ranges)
    _get, get = _verb(bulk.get)
    _get_file, get_file = _verb(objects.get_file)
    _pipe, pipe = _verb(objects.pipe)
    _pipe_file, pipe_file = _verb(objects.pipe_file)
    _put, put = _verb(bulk.put)
    _put_file, put_file = _verb(objects.put_file)
    _touch, touch = _verb(objects.touch)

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
        self._store.locate(path)  # fsspec is about to drop a final slash.
        kwargs |= {"block_size": block_size, "cache_options": cache_options}
        return open_file(self, path, mode, compression, **kwargs)

    def _open(
        self,
        path: str,
        mode: str = "rb",
        block_size: int | None = None,
        autocommit: bool = True,
        **kwargs: Any,
    ) -> Any:
        kwargs["block_size"] = block_size
        return opening.open_blocking(self, self._store, path, mode, autocommit, **kwargs)

    async def open_async(
        self, path: str, mode: str = "rb", **kwargs: Any
    ) -> AsyncReadFile | AsyncWriteFile:
        """A binary file whose `read`, `write` and `close` are awaited."""
        store = self._store
        return await store.call(lambda: opening.open_async(self, store, path, mode, kwargs))

    def start_transaction(self) -> Transaction:
        transaction: Transaction = self.transaction
        transaction.start()
        return transaction

    # Copying, moving and removing

    _copy, copy = _verb(bulk.copy)
    _cp_file, cp_file = _verb(copying.cp_file)
    _merge, merge = _verb(copying.merge)
    _mv, mv = _verb(bulk.mv)
    _mv_file, mv_file = _verb(bulk.mv_file)
    _rm, rm = _verb(removal.rm)
    _rm_file, rm_file = _verb(removal.rm_file)

    # Buckets and versions

    _makedirs, makedirs = _verb(buckets.makedirs)
    _mkdir, mkdir = _verb(buckets.mkdir)
    _rmdir, rmdir = _verb(buckets.rmdir)
    _abort_mpu, abort_mpu = _verb(buckets.abort_mpu)
    _clear_multipart_uploads, clear_multipart_uploads = _verb(buckets.clear_multipart_uploads)
    _list_multipart_uploads, list_multipart_uploads = _verb(buckets.list_multipart_uploads)
    _is_bucket_versioned, is_bucket_versioned = _verb(versions.is_bucket_versioned)
    _make_bucket_versioned, make_bucket_versioned = _verb(versions.make_bucket_versioned)
    _object_version_info, object_version_info = _verb(versions.object_version_info)

    # Attributes and URLs

    _chmod, chmod = _verb(attributes.chmod)
    _get_tags, get_tags = _verb(attributes.get_tags)
    _getxattr, getxattr = _verb(attributes.getxattr)
    _metadata, metadata = _verb(attributes.metadata)
    _put_tags, put_tags = _verb(attributes.put_tags)
    _setxattr, setxattr = _verb(attributes.setxattr)

    async def _url(
        self, path: str, expires: int = 3600, client_method: str = "get_object", **kwargs: Any
    ) -> str:
        store = self._store
        sign = partial(attributes.url, store, self.s3, path, expires, client_method, kwargs)
        return await store.call(sign)

    def url(self, path: str, expires: int = 3600, *args: Any, **kwargs: Any) -> str:
        """A URL that works for `expires` seconds. It takes `Client.presign`'s options, or else
        s3fs's `client_method` and boto's parameters, such as `ResponseContentDisposition`."""
        return self._store.run(lambda: self._url(path, expires, *args, **kwargs))

    def sign(self, path: str, expiration: int = 100, **kwargs: Any) -> str:
        """`url`, as fsspec spells it."""
        return self.url(path, expiration, **kwargs)

    # The rest of S3's API, as s3fs reaches it

    @property
    def s3(self) -> BotoClient:
        """A client of botocore's with the same settings, whose operations are awaited."""
        return self._boto.get()

    _s3 = s3

    @property
    def session(self) -> Any:
        return self._given_session or self.s3.session

    def connect(self, refresh: bool = False) -> BotoClient:
        """`s3`, made anew if `refresh`. Nothing needs it: the file system connects by itself."""
        if refresh:
            self._boto = PerProcess(self._new_boto_client)
        return self.s3

    async def set_session(self, refresh: bool = False) -> BotoClient:
        """`connect`, to await."""
        return self.connect(refresh)

    _connect = set_session

    async def _call_s3(self, method: str, *more: dict[str, Any], **kwargs: Any) -> Any:
        given = {**self.s3_additional_kwargs, **self.req_kw}
        for parameters in (*more, kwargs):
            given |= parameters
        return await self._store.call(lambda: self.s3.call(method, given))

    call_s3 = _blocking("call_s3", "Send one of boto's operations, such as `restore_object`.")

    def get_delegated_s3pars(self, exp: int = 3600) -> dict[str, Any]:
        """Options for another process. Keys that never expire become some that do, by STS."""
        return self.s3.delegate(exp)
