"""A namespace for code that does not await."""

import functools
from collections.abc import Awaitable, Callable
from typing import Concatenate, Literal, ParamSpec, Self, TypeVar, overload

from s3rdma.files import SyncFileReader, SyncFileWriter
from s3rdma.namespace.journal import Journal
from s3rdma.namespace.tree import Namespace
from s3rdma.sync.client import SyncClient, async_client_of, portal_of

P = ParamSpec("P")
T = TypeVar("T")


def _blocking(
    method: Callable[Concatenate[Namespace, P], Awaitable[T]],
) -> Callable[Concatenate["SyncNamespace", P], T]:
    @functools.wraps(method)
    def call(self: "SyncNamespace", /, *args: P.args, **kwargs: P.kwargs) -> T:
        return portal_of(self._client).run(lambda: method(async_tree_of(self), *args, **kwargs))

    return call


class SyncNamespace:
    """`Namespace`, blocking. Threads may share it, and a forked child may go on using it."""

    def __init__(self, client: SyncClient, journal: Journal) -> None:
        self._client = client
        self._journal = journal

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exc_info: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self._journal.log.url!r}>"

    def close(self) -> None:
        """Disconnect from the database. The client stays open."""
        self._journal.database.close()

    @overload
    def open(self, path: str, mode: Literal["rb"] = ...) -> SyncFileReader: ...
    @overload
    def open(self, path: str, mode: Literal["wb", "xb"]) -> SyncFileWriter: ...
    def open(
        self, path: str, mode: Literal["rb", "wb", "xb"] = "rb"
    ) -> SyncFileReader | SyncFileWriter:
        """As `Namespace.open`, but the file is an `io.RawIOBase`."""
        tree, portal = async_tree_of(self), portal_of(self._client)
        if mode == "rb":
            return SyncFileReader(self._client, portal.run(lambda: tree.open(path, "rb")))
        return SyncFileWriter(self._client, portal.run(lambda: tree.open(path, mode)))

    read = _blocking(Namespace.read)
    write = _blocking(Namespace.write)
    download_file = _blocking(Namespace.download_file)
    upload_file = _blocking(Namespace.upload_file)
    copy = _blocking(Namespace.copy)
    mkdir = _blocking(Namespace.mkdir)
    rename = _blocking(Namespace.rename)
    delete = _blocking(Namespace.delete)
    stat = _blocking(Namespace.stat)
    listdir = _blocking(Namespace.listdir)


def async_tree_of(tree: SyncNamespace) -> Namespace:
    """On this process's client, to be awaited only through its portal. It is not public."""
    return Namespace(tree._journal.through(async_client_of(tree._client)))  # noqa: SLF001
