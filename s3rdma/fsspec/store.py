"""What every verb stands on: one client, on one loop, whoever calls and from where."""

from collections.abc import Awaitable, Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

from s3rdma._util.concurrency import for_each
from s3rdma._util.validation import check_bucket, check_integer
from s3rdma.client import Client, lifetime_of
from s3rdma.errors import InvalidArgumentError
from s3rdma.fsspec.errors import NotAFileError, as_s3fs_raises
from s3rdma.fsspec.footers import FooterHints
from s3rdma.fsspec.keywords import object_headers
from s3rdma.fsspec.listings import Listings, forget_everywhere
from s3rdma.fsspec.paths import VERSION_MARK, with_slash
from s3rdma.s3.headers import access_headers, account_headers
from s3rdma.s3.responses import Sender
from s3rdma.sync.client import SyncClient, async_client_of, portal_of
from s3rdma.trees.entries import split
from s3rdma.trees.remote import RemoteTree

T = TypeVar("T")
Keywords = Mapping[str, Any]

_BATCH_SIZE = 64


class Location(NamedTuple):
    bucket: str
    key: str
    version_id: str | None = None

    @property
    def path(self) -> str:
        return f"{self.bucket}/{self.key}"


@dataclass(frozen=True, slots=True, eq=False)
class Store:
    """`client`, `tree` and `session` are for use inside `run` or `call`."""

    sync: SyncClient
    headers: Mapping[str, str]
    listings: Listings
    version_aware: bool
    parts_are_blocks: bool  # Or else the client chooses the size of a file's parts.
    batch_size: int | None
    footers: FooterHints = field(default_factory=FooterHints)

    @property
    def client(self) -> Client:
        return async_client_of(self.sync)

    def tree(self, keywords: Keywords | None = None) -> RemoteTree:
        return RemoteTree(self.client, self.read_headers(keywords))

    async def session(self, bucket: str) -> Sender:
        """For the requests about `bucket` that the client has no verb for."""
        check_bucket(bucket)
        return (await lifetime_of(self.client).running()).session

    def run(self, function: Callable[..., Awaitable[T]], *args: object) -> T:
        """Block for a coroutine, which runs on the client's loop."""
        with as_s3fs_raises():
            return portal_of(self.sync).run(function, *args)

    async def call(self, function: Callable[[], Awaitable[T]]) -> T:
        """As `run`, from any event loop."""
        with as_s3fs_raises():
            return await portal_of(self.sync).call(function)

    async def each(
        self, items: Iterable[T], work: Callable[[T], Awaitable[object]], batch_size: int | None
    ) -> None:
        """Unlike fsspec's batches, it leaves nothing running when it is cancelled."""
        items, size = list(items), batch_size or self.batch_size or _BATCH_SIZE
        at_once = len(items) if size == -1 else check_integer("batch_size", size, 1)
        await for_each(items, work, at_once=at_once)

    def write_headers(self, keywords: Keywords | None = None) -> dict[str, str]:
        return {**self.headers, **object_headers(keywords or {})}

    def read_headers(self, keywords: Keywords | None = None) -> dict[str, str]:
        return access_headers(self.write_headers(keywords))

    def account_headers(self, keywords: Keywords | None = None) -> dict[str, str]:
        """For the requests that neither read an object nor write one."""
        return account_headers(self.write_headers(keywords))

    def split_version(self, path: Any, version_id: str | None = None) -> tuple[str, str | None]:
        """The path, with any final slash, and the version that it or the argument names."""
        name, named = with_slash(path), None
        if self.version_aware and VERSION_MARK in name:
            name, _, named = name.rpartition(VERSION_MARK)
        if named is not None and version_id not in (None, named):
            raise InvalidArgumentError(f"{path!r} names a version other than version_id")
        return name, version_id if named is None else named

    def names_a_version(self, path: str) -> bool:
        return self.version_aware and VERSION_MARK in path

    def locate(self, path: Any, version_id: str | None = None) -> Location:
        """A path that must be a file's."""
        name, version_id = self.split_version(path, version_id)
        bucket, key = split(name)
        if not key or key.endswith("/"):
            raise NotAFileError(f"{path!r} names a directory; a file's path is needed")
        return Location(bucket, key, version_id)

    def locate_target(self, path: Any) -> Location:
        """A path that is to be written."""
        found = self.locate(path)
        if found.version_id is not None:
            raise InvalidArgumentError(f"{path!r} names a version, which cannot be written")
        return found


@contextmanager
def changing(paths: Collection[str]) -> Iterator[None]:
    """Around every write. One that fails may have taken effect too."""
    try:
        yield
    finally:
        forget_everywhere(paths)
