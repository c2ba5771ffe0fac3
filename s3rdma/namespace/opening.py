"""`namespace.open` and `namespace.fsck`."""

from collections.abc import Coroutine, Generator
from contextlib import aclosing
from typing import Any, TypedDict, Unpack, overload

from s3rdma._util.validation import check_bucket, check_key, check_text
from s3rdma.client import Client
from s3rdma.errors import InvalidArgumentError, InvalidTypeError
from s3rdma.namespace.blocking import SyncNamespace
from s3rdma.namespace.checking import Checker, Report
from s3rdma.namespace.database import Database
from s3rdma.namespace.journal import Journal
from s3rdma.namespace.log import Log, Name
from s3rdma.namespace.tree import Namespace
from s3rdma.sync.client import SyncClient, async_client_of, portal_of

GRACE_SECONDS = 24 * 3600.0


class Opening:
    """Use it in `async with`, or await it and call the namespace's `aclose`."""

    def __init__(self, journal: Journal) -> None:
        self._journal = journal

    def __await__(self) -> Generator[Any, None, Namespace]:
        return self.__aenter__().__await__()

    async def __aenter__(self) -> Namespace:
        try:
            await self._journal.database.open()
            await self._journal.attach()
        except BaseException:
            await self._journal.database.aclose()
            raise
        return Namespace(self._journal)

    async def __aexit__(self, *exc_info: object) -> None:
        await self._journal.database.aclose()


@overload
def open(client: Client, bucket: str, prefix: str = ..., *, store: str) -> Opening: ...
@overload
def open(client: SyncClient, bucket: str, prefix: str = ..., *, store: str) -> SyncNamespace: ...
def open(
    client: Client | SyncClient, bucket: str, prefix: str = "", *, store: str
) -> Opening | SyncNamespace:
    """Open the namespace under `prefix`, or begin one. With a `SyncClient`, its calls block.

    `store` is the database of its names: "sqlite:///names.db" for one host, or
    "postgresql://user@host/database" for many. One database may hold many namespaces.

    It costs two listings. It raises `ConfigurationError` if the database cannot be opened, or does
    not match the log in the bucket, as when it has been lost: see `fsck`.
    """
    log = _log(client, bucket, prefix)
    journal = Journal(Database(store, log.url), log)
    if isinstance(client, Client):
        return Opening(journal)
    portal_of(client).run(Opening(journal).__aenter__)
    return SyncNamespace(client, journal)


class _Options(TypedDict, total=False):
    repair: bool
    compact: bool
    remove_unnamed: bool
    grace: float


@overload
def fsck(
    client: Client, bucket: str, prefix: str = ..., *, store: str, **_: Unpack[_Options]
) -> Coroutine[Any, Any, Report]: ...
@overload
def fsck(
    client: SyncClient, bucket: str, prefix: str = ..., *, store: str, **_: Unpack[_Options]
) -> Report: ...
def fsck(
    client: Client | SyncClient,
    bucket: str,
    prefix: str = "",
    *,
    store: str,
    repair: bool = False,
    compact: bool = False,
    remove_unnamed: bool = False,
    grace: float = GRACE_SECONDS,
) -> Coroutine[Any, Any, Report] | Report:
    """Compare the database, the log and the data. By default it only reports.

    `repair` rebuilds a lost database from the log, or amends the log from a live database. Stop
    all writers before a rebuild; everything else is safe while they work. `compact` replaces the
    log with one snapshot. `remove_unnamed` deletes the data that no entry names, if its upload
    began `grace` seconds ago (a day) or more. Nothing is removed while the database is lost, nor
    by the run that rebuilds it.

    It lists the data, and reads one record for each change since the last snapshot. It raises
    `NotFoundError` if there is no namespace under `prefix`.
    """
    if isinstance(grace, bool) or not isinstance(grace, int | float):
        raise InvalidTypeError(f"grace must be a number of seconds, not {type(grace).__name__}")
    if not grace >= 0:
        raise InvalidArgumentError(f"grace must be at least 0, not {grace}")
    log = _log(client, bucket, prefix)
    database = Database(store, log.url)

    async def check() -> Report:
        async with aclosing(database):
            await database.open()
            return await Checker(database, log).run(
                repair=repair, compact=compact, grace=grace if remove_unnamed else None
            )

    return check() if isinstance(client, Client) else portal_of(client).run(check)


def _log(client: Client | SyncClient, bucket: str, prefix: str) -> Log:
    if not isinstance(client, Client | SyncClient):
        raise InvalidTypeError(f"client must be a Client or a SyncClient, not {type(client)}")
    check_bucket(bucket)
    check_text("prefix", prefix)
    folder = prefix.strip("/")
    log = Log(
        client if isinstance(client, Client) else async_client_of(client),
        bucket,
        folder and f"{folder}/",
    )
    check_key(log.key(Name(0, "0" * 24, "snapshot")))  # The longest of its keys.
    return log
