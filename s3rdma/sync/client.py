"""`Client`'s verbs, made blocking. Their signatures and docstrings are `Client`'s own."""

import copy
import functools
import inspect
import threading
import weakref
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import AbstractAsyncContextManager, AbstractContextManager, contextmanager
from typing import Any, Concatenate, ParamSpec, Self, TypeVar, cast

from s3rdma._util.forks import PerProcess
from s3rdma.client import Client
from s3rdma.errors import ClosedError
from s3rdma.models import Stats, TransferResult
from s3rdma.sync.portal import Portal
from s3rdma.transfer.download.stream import ObjectStream

P = ParamSpec("P")
T = TypeVar("T")
U = TypeVar("U")

_PAGE_SIZE = 1000
_lock = PerProcess(threading.RLock)


class SyncObjectStream:
    """An object's bytes as chunks of `part_size`, for `for`. `SyncClient.stream` makes these.

    `size` is how many bytes it yields in all.
    """

    def __init__(self, loop: Portal, chunks: ObjectStream) -> None:
        self.size = chunks.size
        self._portal = loop
        self._chunks = chunks

    @property
    def result(self) -> TransferResult:
        """What has been fetched so far, and how."""
        return self._chunks.result

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> bytes:
        chunk: bytes | None = self._portal.run(anext, self._chunks, None)
        if chunk is None:
            raise StopIteration
        return chunk


def _like(
    verb: Callable[Concatenate[Client, P], object],
) -> Callable[[Callable[..., T]], Callable[Concatenate["SyncClient", P], T]]:
    """Gives a method `verb`'s parameters, for type checkers and for `help`."""

    def decorate(method: Callable[..., T]) -> Callable[Concatenate["SyncClient", P], T]:
        wrapped: Any = functools.wraps(verb)(method)
        wrapped.__module__, wrapped.__qualname__ = __name__, f"SyncClient.{verb.__name__}"
        signature = inspect.signature(verb)
        returned = str(signature.return_annotation).replace("AsyncIterator", "Iterator")
        wrapped.__signature__ = signature.replace(
            return_annotation=returned.replace("ObjectStream", "SyncObjectStream")
        )
        return cast("Callable[Concatenate[SyncClient, P], T]", wrapped)

    return decorate


def _call(
    verb: Callable[Concatenate[Client, P], Awaitable[T]],
) -> Callable[Concatenate["SyncClient", P], T]:
    def method(self: "SyncClient", /, *args: P.args, **kwargs: P.kwargs) -> T:
        return portal_of(self).run(lambda: verb(async_client_of(self), *args, **kwargs))

    return _like(verb)(method)


def _iterator(
    verb: Callable[Concatenate[Client, P], AsyncIterator[T]],
) -> Callable[Concatenate["SyncClient", P], Iterator[T]]:
    def method(self: "SyncClient", /, *args: P.args, **kwargs: P.kwargs) -> Iterator[T]:
        items = verb(async_client_of(self), *args, **kwargs)
        return _in_pages(self, items, cast(int, kwargs.get("page_size")) or _PAGE_SIZE)

    return _like(verb)(method)


def _in_pages(client: "SyncClient", items: AsyncIterator[T], page_size: int) -> Iterator[T]:
    """Changes threads once a page, since that costs more than parsing an entry does."""

    async def fill(page: list[T]) -> None:
        async for item in items:
            page.append(item)
            if len(page) == page_size:
                return

    portal = portal_of(client)
    while True:
        page: list[T] = []
        try:
            portal.run(fill, page)
        except Exception:
            yield from page
            raise
        yield from page
        if len(page) < page_size:
            return


def _context(
    verb: Callable[Concatenate[Client, P], AbstractAsyncContextManager[T]],
    convert: Callable[[Portal, T], U],
) -> Callable[Concatenate["SyncClient", P], AbstractContextManager[U, None]]:
    def method(self: "SyncClient", /, *args: P.args, **kwargs: P.kwargs) -> Iterator[U]:
        portal = portal_of(self)
        with portal.hold(verb(async_client_of(self), *args, **kwargs)) as value:
            yield convert(portal, value)

    return _like(verb)(cast(Any, contextmanager(method)))


def _as_it_is(portal: Portal, view: memoryview) -> memoryview:
    return view


class SyncClient:
    """`Client` for code that blocks: the same options, verbs, results and errors.

    Make one and share it between threads; close it with `with` or `close`. Its transfers run on
    one background thread, which also calls `progress`. A forked child or an unpickled copy makes
    connections of its own. Ctrl-C cancels a call, and is raised once the call has cleaned up.
    """

    @_like(Client.__init__)
    def __init__(self, *args: Any, **options: Any) -> None:
        self._state = _State(Client(*args, **options))
        # At exit the thread is left running, since an `atexit` handler may yet need it.
        weakref.finalize(self, self._state.stop).atexit = False

    def __enter__(self) -> Self:
        self._state.reopen()
        try:
            portal_of(self).run(async_client_of(self).__aenter__)
        except BaseException:
            self.close()
            raise
        return self

    def __exit__(self, *exc_info: object) -> None:
        self.close()

    def close(self) -> None:
        """Cancel calls under way, close every connection, and revoke all registered memory."""
        if (portal := self._state.stop()) is not None:
            portal.join()

    def __reduce__(self) -> tuple[Any, ...]:
        return functools.partial(type(self), **async_client_of(self).__reduce__()[0].keywords), ()

    @property
    def stats(self) -> Stats:
        """The totals so far in this process, as a snapshot."""
        return async_client_of(self).stats

    put = _call(Client.put)
    upload_file = _call(Client.upload_file)
    get = _call(Client.get)
    get_into = _call(Client.get_into)
    get_ranges = _call(Client.get_ranges)
    stream = _context(Client.stream, SyncObjectStream)
    download_file = _call(Client.download_file)
    allocate = _context(Client.allocate, _as_it_is)
    head = _call(Client.head)
    list = _iterator(Client.list)
    delete = _call(Client.delete)
    delete_many = _call(Client.delete_many)
    copy = _call(Client.copy)
    presign = _call(Client.presign)
    create_bucket = _call(Client.create_bucket)
    delete_bucket = _call(Client.delete_bucket)
    list_buckets = _call(Client.list_buckets)
    create_multipart_upload = _call(Client.create_multipart_upload)
    upload_part = _call(Client.upload_part)
    list_parts = _call(Client.list_parts)
    complete_multipart_upload = _call(Client.complete_multipart_upload)
    abort_multipart_upload = _call(Client.abort_multipart_upload)
    list_multipart_uploads = _iterator(Client.list_multipart_uploads)


class _State:
    """A client and its thread, started on first use and again in each forked child."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self._portal: Portal | None = None
        self._closed = False

    def client(self) -> Client:
        if self._portal is not None and self._portal.inherited:
            with _lock.get():
                if self._portal is not None and self._portal.inherited:
                    self._forget_portal()
        return self._client

    def portal(self) -> Portal:
        with _lock.get():
            if self._closed:
                raise ClosedError("the client is closed; use it inside `with`")
            client = self.client()
            if self._portal is None:
                self._portal = Portal(on_stop=client.aclose)
            return self._portal

    def stop(self) -> Portal | None:
        with _lock.get():
            self._closed = True
            if self._portal is not None:
                self._portal.stop()
            return self._portal

    def reopen(self) -> None:
        with _lock.get():
            if self._closed:
                self._forget_portal()
                self._closed = False

    def _forget_portal(self) -> None:
        if self._portal is not None:
            self._portal.stop()
            self._client, self._portal = copy.copy(self._client), None


def portal_of(client: SyncClient) -> Portal:
    """For the layers of this package that stand on a client. It is not public."""
    return client._state.portal()  # noqa: SLF001


def async_client_of(client: SyncClient) -> Client:
    """This process's, to be awaited only through the portal."""
    return client._state.client()  # noqa: SLF001
