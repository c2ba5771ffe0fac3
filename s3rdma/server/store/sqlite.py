"""The back end for a data folder. docs/server.md describes the format."""

import fcntl
import os
import sqlite3
from collections.abc import Generator, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing
from pathlib import Path

from s3rdma.errors import ConfigurationError
from s3rdma.server.store.kv import KeyValueStore, past

FORMAT_VERSION = 1
_APPLICATION_ID = int.from_bytes(b"s3rd")
_SELECT = "SELECT value FROM entries WHERE key = ?"


class SqliteStore(KeyValueStore):
    def __init__(self, folder: Path) -> None:
        self._path = folder / "s3rdma.sqlite"
        try:
            with ExitStack() as stack:
                folder.mkdir(parents=True, exist_ok=True)
                lock = os.open(folder, os.O_RDONLY)
                stack.callback(os.close, lock)
                # A second server would sweep away the uploads that the first has under way.
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                self._db = stack.enter_context(self._connect())
                self._prepare()
                self._resources = stack.pop_all()
        except BlockingIOError:
            raise ConfigurationError(f"another server is using {folder}") from None
        except (OSError, sqlite3.Error) as error:
            raise ConfigurationError(f"cannot open {self._path}: {error}") from error

    def get(self, key: bytes) -> bytes | None:
        row = self._db.execute(_SELECT, (key,)).fetchone()
        return None if row is None else row[0]

    def scan(self, prefix: bytes, start: bytes = b"") -> Iterator[tuple[bytes, bytes]]:
        query = "SELECT key, value FROM entries WHERE key >= ? AND key < ? ORDER BY key"
        yield from self._db.execute(query, (max(prefix, start), past(prefix)))

    def snapshot(self, keys: Sequence[bytes]) -> Generator[bytes, None, None]:
        values = self._read_in_one_transaction(keys)
        next(values)
        return values

    def write(self, changes: Mapping[bytes, bytes | None]) -> None:
        with self._db:
            for key, value in changes.items():
                if value is None:
                    self._db.execute("DELETE FROM entries WHERE key = ?", (key,))
                else:
                    self._db.execute("REPLACE INTO entries VALUES (?, ?)", (key, value))

    def close(self) -> None:
        self._resources.close()

    def _connect(self) -> closing[sqlite3.Connection]:
        return closing(sqlite3.connect(self._path, check_same_thread=False))

    def _prepare(self) -> None:
        application, version, tables = self._db.execute(
            "SELECT *, (SELECT count(*) FROM sqlite_master) "
            "FROM pragma_application_id, pragma_user_version"
        ).fetchone()
        if tables and application != _APPLICATION_ID:
            raise ConfigurationError(f"{self._path} is not an s3rdma store; use another folder")
        if tables and version != FORMAT_VERSION:
            raise ConfigurationError(
                f"{self._path} has format version {version}, and this release reads version "
                f"{FORMAT_VERSION}; upgrade s3rdma"
            )
        self._db.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL;")
        if not tables:
            self._db.executescript(
                f"""BEGIN;
                PRAGMA application_id = {_APPLICATION_ID};
                PRAGMA user_version = {FORMAT_VERSION};
                CREATE TABLE entries (key BLOB PRIMARY KEY, value BLOB NOT NULL);
                COMMIT;"""
            )

    def _read_in_one_transaction(self, keys: Sequence[bytes]) -> Generator[bytes, None, None]:
        with self._connect() as db:
            db.execute("BEGIN")
            db.execute(_SELECT, (b"",)).fetchone()  # The first read fixes what it sees.
            yield b""
            for key in keys:
                yield db.execute(_SELECT, (key,)).fetchone()[0]
