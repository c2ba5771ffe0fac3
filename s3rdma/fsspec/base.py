"""What the file system stands on: one client, on one loop, whoever calls and from where."""

import asyncio
import functools
from collections.abc import Awaitable, Callable, Iterable
from typing import Any, TypeVar, cast

from fsspec import AbstractFileSystem
from fsspec.asyn import AsyncFileSystem, get_loop
from fsspec.exceptions import FSTimeoutError
from fsspec.utils import stringify_path

from s3rdma._util.concurrency import for_each
from s3rdma._util.validation import check_integer
from s3rdma.client import Client
from s3rdma.fsspec.options import client_options, object_headers
from s3rdma.models import Stats
from s3rdma.s3.headers import access_headers
from s3rdma.sync.client import SyncClient, async_client_of, portal_of
from s3rdma.trees.entries import split
from s3rdma.trees.remote import RemoteTree
from s3rdma_signing import Credentials

T = TypeVar("T")
Method = TypeVar("Method", bound=Callable[..., Awaitable[Any]])

_BATCH_SIZE = 64
_BLOCKING = (
    "cat cat_file cat_ranges copy cp_file du exists expand_path find get get_file glob info isdir "
    "isfile ls makedirs mkdir mv pipe pipe_file put put_file rm rm_file rmdir size sizes"
)


def on_client_loop(method: Method) -> Method:
    """Lets any loop await a method that uses the client."""

    @functools.wraps(method)
    async def moved(self: "Base", /, *args: Any, **kwargs: Any) -> Any:
        return await portal_of(self._sync).call(lambda: method(self, *args, **kwargs))

    return cast(Method, moved)


def _blocking(name: str) -> Callable[..., Any]:
    """In place of fsspec's own bridge, where Ctrl-C would leave the transfer running."""

    def method(self: "Base", *args: Any, timeout: float | None = None, **kwargs: Any) -> Any:
        async def call() -> Any:
            try:
                async with asyncio.timeout(timeout or None) as limit:
                    return await getattr(self, f"_{name}")(*args, **kwargs)
            except TimeoutError as error:
                if limit.expired():
                    raise FSTimeoutError(f"{name} took over {timeout} s") from error
                raise

        return portal_of(self._sync).run(call)

    method.__name__, method.__doc__ = name, getattr(AbstractFileSystem, name).__doc__
    return method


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


class Base(AsyncFileSystem, metaclass=_Cached):  # type: ignore[misc]
    protocol = "s3rdma"
    mirror_sync_methods = False

    def __init__(
        self,
        *,
        default_block_size: int | None = None,
        default_cache_type: str = "readahead",
        headers: dict[str, str] | None = None,
        s3_additional_kwargs: dict[str, Any] | None = None,
        requester_pays: bool = False,
        asynchronous: bool = False,
        loop: asyncio.AbstractEventLoop | None = None,
        batch_size: int | None = None,
        **options: Any,
    ) -> None:
        super().__init__(asynchronous=True, batch_size=batch_size)
        self.asynchronous = asynchronous
        self.default_block_size = default_block_size or 8 << 20
        self.default_cache_type = default_cache_type
        self._given_loop = loop
        self._sync = SyncClient(**client_options(options))
        self._headers = object_headers({**(s3_additional_kwargs or {}), "headers": headers})
        if requester_pays:
            self._headers["x-amz-request-payer"] = "requester"

    @property
    def stats(self) -> Stats:
        """The totals so far in this process: the bytes on each path, and any fallbacks."""
        return self._sync.stats

    @property
    def loop(self) -> asyncio.AbstractEventLoop:
        """Where file systems that wrap this one run their own coroutines."""
        return self._given_loop or cast(asyncio.AbstractEventLoop, get_loop())

    @classmethod
    def _strip_protocol(cls, path: Any) -> Any:
        stripped = super()._strip_protocol(path)
        if isinstance(stripped, list):
            return stripped
        # So that it can be registered in s3fs's place.
        return "" if stripped == "s3:" else stripped.removeprefix("s3://").lstrip("/")

    @property
    def _client(self) -> Client:
        return async_client_of(self._sync)

    @property
    def _tree(self) -> RemoteTree:
        return RemoteTree(self._client, access_headers(self._headers))

    def _with_slash(self, path: str) -> str:
        """As `_strip_protocol`, but it keeps the final slash that tells `d/` from the file `d`."""
        name: str = self._strip_protocol(path)
        return f"{name}/" if name and stringify_path(path).endswith("/") else name

    def _locate(self, path: str) -> tuple[str, str]:
        """The bucket and key of a path that must be a file's."""
        bucket, key = split(self._with_slash(path))
        if not key or key.endswith("/"):
            raise IsADirectoryError(f"{path!r} names a directory; a file's path is needed")
        return bucket, key

    def _write_headers(self, keywords: dict[str, Any]) -> dict[str, str]:
        return self._headers | object_headers(keywords)

    def _read_headers(self, keywords: dict[str, Any]) -> dict[str, str]:
        return access_headers(self._write_headers(keywords))

    async def _each(
        self, items: Iterable[T], work: Callable[[T], Awaitable[object]], batch_size: int | None
    ) -> None:
        """Unlike fsspec's batches, it leaves nothing running when it is cancelled."""
        items, size = list(items), batch_size or self.batch_size or _BATCH_SIZE
        at_once = len(items) if size == -1 else check_integer("batch_size", size, 1)
        await for_each(items, work, at_once=at_once)


for _name in _BLOCKING.split():
    setattr(Base, _name, _blocking(_name))
