"""The names, in SQLite or PostgreSQL. docs/namespace.md has the schema.

Every change first locks the namespace's head row. So changes take effect one at a time, each has a
sequence number, and two renames cannot make a cycle.
"""

import os
import sqlite3
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple, TypeVar
from weakref import WeakSet

import sqlalchemy as sql
from sqlalchemy import BigInteger, Column, Double, Integer, Text, bindparam
from sqlalchemy.exc import ArgumentError, SQLAlchemyError

from s3rdma._util.concurrency import in_thread
from s3rdma._util.forks import around_each_fork
from s3rdma._util.validation import check_text
from s3rdma.errors import (
    ClosedError,
    ConfigurationError,
    InvalidArgumentError,
    OutcomeUnknownError,
    TransportError,
)
from s3rdma.namespace.entries import ROOT, Path, Row, new_id

T = TypeVar("T")

SCHEMA_VERSION = 1
_LOCK_SECONDS = 60

_metadata = sql.MetaData()
_schema = sql.Table("s3rdma_schema", _metadata, Column("version", Integer, nullable=False))
_heads = sql.Table(
    "s3rdma_heads",
    _metadata,
    Column("namespace", Integer, primary_key=True),
    Column("url", Text, nullable=False, unique=True),
    Column("identity", Text, nullable=False),
    Column("sequence", BigInteger, nullable=False),
    Column("checkpoint", BigInteger, nullable=False),
    Column("horizon", BigInteger, nullable=False),
)
_entries = sql.Table(
    "s3rdma_entries",
    _metadata,
    Column("namespace", Integer, primary_key=True),
    Column("id", Text, primary_key=True),
    Column("version", BigInteger, nullable=False),
    Column("parent", Text, nullable=False),
    Column("name", Text, nullable=False),
    Column("data", Text),
    Column("size", BigInteger, nullable=False),
    Column("modified", Double, nullable=False),
    sql.UniqueConstraint("namespace", "parent", "name"),
)


class Head(NamedTuple):
    """`identity` tells this database from any other that has held the namespace.

    `sequence` counts changes. `checkpoint` is its value at the last snapshot, and fences off
    changes that were logged before that. Data that was begun at or before `horizon` may have been
    removed as unnamed, so it can no longer be given a name.
    """

    identity: str
    sequence: int = 0
    checkpoint: int = 0
    horizon: int = 0


_OUR_HEAD = _heads.c.namespace == bindparam("ours")
_OUR_ENTRIES = _entries.c.namespace == bindparam("ours")
_HEAD = sql.select(*(_heads.c[name] for name in Head._fields)).where(_OUR_HEAD)
_LOCK = _HEAD.with_for_update()
_SET_HEAD = _heads.update().where(_OUR_HEAD)
_ROWS = sql.select(*(_entries.c[name] for name in Row._fields)).where(_OUR_ENTRIES)
_CHILDREN = _ROWS.where(_entries.c.parent == bindparam("parent"))
_CHILD = _CHILDREN.where(_entries.c.name == bindparam("name"))
_CLEAR = _entries.delete().where(_OUR_ENTRIES)
_REMOVE = _CLEAR.where(_entries.c.id == bindparam("id"))


class Transaction:
    """One namespace's rows, as of one moment."""

    def __init__(self, connection: sql.Connection, namespace: int) -> None:
        self._connection = connection
        self._namespace = namespace

    def head(self) -> Head:
        return Head._make(self._run(_HEAD).one())

    def resolve(self, path: Path) -> list[Row]:
        """The root, and the rows along `path` as far as they exist."""
        rows = [ROOT]
        for name in path:
            found = self._run(_CHILD, parent=rows[-1].id, name=name).first()
            if found is None:
                break
            rows.append(Row._make(found))
        return rows

    def children(self, folder: Row) -> list[Row]:
        return [Row._make(row) for row in self._run(_CHILDREN, parent=folder.id)]

    def descendants(self, folder: Row) -> list[Row]:
        rows = self.children(folder)
        for row in rows:  # It grows.
            if row.data is None:
                rows += self.children(row)
        return rows

    def rows(self) -> list[Row]:
        return [Row._make(row) for row in self._run(_ROWS)]

    def set_head(self, head: Head) -> None:
        self._run(_SET_HEAD, **head._asdict())

    def clear(self) -> None:
        self._run(_CLEAR)

    def remove(self, rows: Iterable[Row]) -> None:
        if ids := [{"ours": self._namespace, "id": row.id} for row in rows]:
            self._connection.execute(_REMOVE, ids)

    def insert(self, rows: Sequence[Row]) -> None:
        if values := [{"namespace": self._namespace, **row._asdict()} for row in rows]:
            self._connection.execute(_entries.insert(), values)

    def _run(self, statement: sql.Executable, **values: object) -> sql.CursorResult[Any]:
        return self._connection.execute(statement, {"ours": self._namespace, **values})


class Database:
    """Each transaction runs whole in a worker thread, so no lock is held across an `await`."""

    def __init__(self, store: str, url: str) -> None:
        self._engine = _engine_for(store)
        self._is_sqlite = self._engine.name == "sqlite"
        self._url = url
        self._namespace = 0
        self._closed = False
        self.name = self._engine.url.set(drivername=self._engine.name, query={}).render_as_string()

    async def open(self) -> None:
        """Make the tables, and the namespace's head, if they are not there."""
        try:
            self._namespace = await in_thread(self._prepare)
        except (SQLAlchemyError, sqlite3.Error) as error:
            raise ConfigurationError(f"cannot open {self.name}: {_reason(error)}") from error

    def close(self) -> None:
        self._closed = True
        self._engine.dispose()

    async def aclose(self) -> None:
        await in_thread(self.close)

    async def read(self, work: Callable[[Transaction], T]) -> T:
        return await in_thread(self._transact, work, False)

    async def write(self, work: Callable[[Transaction], T]) -> T:
        """Unless it raises `OutcomeUnknownError`, an error means that nothing has changed."""
        return await in_thread(self._transact, work, True)

    def _transact(self, work: Callable[[Transaction], T], writes: bool) -> T:
        if self._closed:
            raise ClosedError(f"the namespace {self._url} is closed")
        committing, pool = False, self._engine.pool
        try:
            with self._engine.connect() as connection:
                self._begin(connection, writes)
                if writes:
                    connection.execute(_LOCK, {"ours": self._namespace})
                result = work(Transaction(connection, self._namespace))
                committing = writes
                connection.commit()
                return result
        except SQLAlchemyError as error:
            message = f"{self.name} failed: {_reason(error)}"
            if committing:
                raise OutcomeUnknownError(f"{message}; the change may have been made") from error
            raise TransportError(message) from error
        finally:
            if pool is not self._engine.pool:  # It was emptied while this connection was out.
                pool.dispose()

    def _begin(self, connection: sql.Connection, writes: bool) -> None:
        if self._is_sqlite:
            connection.exec_driver_sql("BEGIN IMMEDIATE" if writes else "BEGIN")
        elif writes:
            connection.exec_driver_sql(f"SET LOCAL lock_timeout = '{_LOCK_SECONDS}s'")
        else:
            connection.exec_driver_sql("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ")

    def _prepare(self) -> int:
        with self._engine.connect() as connection:
            self._begin(connection, writes=True)
            if not self._is_sqlite:  # Or two that begin at once would both make the tables.
                connection.execute(sql.select(sql.func.pg_advisory_xact_lock(0x73337264)))
            if not sql.inspect(connection).has_table(_schema.name):
                _metadata.create_all(connection)
                connection.execute(_schema.insert(), {"version": SCHEMA_VERSION})
            version = connection.scalar(sql.select(_schema.c.version))
            if version != SCHEMA_VERSION:
                raise ConfigurationError(
                    f"{self.name} has schema version {version}, and this release reads version "
                    f"{SCHEMA_VERSION}; upgrade s3rdma"
                )
            ours = sql.select(_heads.c.namespace).where(_heads.c.url == self._url)
            if connection.scalar(ours) is None:
                connection.execute(_heads.insert(), {"url": self._url, **Head(new_id())._asdict()})
            namespace: int = connection.execute(ours).scalar_one()
            connection.commit()
            if self._is_sqlite:
                _use_write_ahead_log(connection)
            return namespace


def _use_write_ahead_log(connection: sql.Connection) -> None:
    """SQLite does not wait for the lock that this takes. If it stays busy, a later open does it."""
    for _ in range(20):
        with suppress(sql.exc.OperationalError):
            connection.exec_driver_sql("PRAGMA journal_mode = WAL").close()
            return
        time.sleep(0.01)


def _engine_for(store: str) -> sql.Engine:
    check_text("store", store)
    wrong = InvalidArgumentError(
        "store must be a URL such as sqlite:///names.db or postgresql://user@host/database"
    )
    try:
        url = sql.make_url(store)
    except (ArgumentError, ValueError):
        raise wrong from None  # Its message could hold the password.
    if url.drivername == "sqlite" and not url.host and url.database not in (None, "", ":memory:"):
        url = url.set(database=os.path.abspath(str(url.database)))
        options = {"isolation_level": None, "timeout": _LOCK_SECONDS}
        engine = sql.create_engine(url, connect_args=options)
    elif url.drivername in ("postgres", "postgresql", "postgresql+psycopg"):
        engine = sql.create_engine(
            url.set(drivername="postgresql+psycopg", query={"connect_timeout": "10", **url.query}),
            isolation_level="READ COMMITTED",  # So that a writer sees those that it waited for.
            pool_pre_ping=True,
        )
    else:
        raise wrong
    _engines.add(engine)
    return engine


def _reason(error: Exception) -> str:
    return " ".join(str(getattr(error, "orig", error)).split())


def _disconnect_all() -> None:
    """Before a fork, not after: a child would take its parent's SQLite locks for its own."""
    for engine in list(_engines):
        engine.dispose()


_engines: WeakSet[sql.Engine] = WeakSet()
around_each_fork(_disconnect_all)
