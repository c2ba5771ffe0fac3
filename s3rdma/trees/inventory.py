"""A whole tree's listing, in bounded memory."""

import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from enum import IntEnum
from typing import Any, NamedTuple

from s3rdma.errors import S3RdmaError

_ROWS_AT_ONCE = 1000
_AFTER_ANY_TEXT = b"\xff"  # UTF-8 has no such byte.


class Kind(IntEnum):
    PLAIN = 0
    LINK = 1
    SPECIAL = 2  # A pipe, a socket or a device.
    UNSAFE = 3  # A key that can have no file in the target folder.


class Item(NamedTuple):
    """A file, an object or a folder, on either side.

    `name` is relative to the tree's root, and a folder's ends in a slash, or is "" for the root.
    The times are in seconds. `changed` is the latest ctime of a file and the links to it.
    `alias` is the name that a download to `name` would write, if a link makes that another.
    """

    name: str
    size: int = 0
    modified: float | None = None
    changed: float | None = None
    etag: str | None = None
    kind: int = Kind.PLAIN
    alias: str | None = None

    @property
    def is_folder(self) -> bool:
        return not self.name or self.name.endswith("/")

    @property
    def place(self) -> str:
        return self.name if self.alias is None else self.alias


class Inventory:
    """Items by name, whatever order they came in.

    They are in a temporary SQLite database. Past its cache of 2 MB it goes to a file that has no
    name, so that nothing is left however the process ends.
    """

    def __init__(self) -> None:
        self._database = sqlite3.connect("")
        self._database.executescript("""
            PRAGMA journal_mode = OFF;
            CREATE TABLE items (
                name BLOB PRIMARY KEY, size, modified, changed, etag, kind, alias
            ) WITHOUT ROWID;
            CREATE INDEX aliases ON items (alias) WHERE alias IS NOT NULL;
        """)

    def close(self) -> None:
        self._database.close()

    def add(self, items: Iterable[Item]) -> None:
        rows = [(_encode(i.name), *i[1:-1], i.alias and _encode(i.alias)) for i in items]
        try:
            self._database.executemany("REPLACE INTO items VALUES (?, ?, ?, ?, ?, ?, ?)", rows)
        except (sqlite3.Error, OverflowError) as error:
            raise _unusable(error) from error

    def discard(self, name: str) -> None:
        self._query("DELETE FROM items WHERE name = ?", _encode(name))

    def get(self, name: str) -> Item | None:
        rows = self._query("SELECT * FROM items WHERE name = ?", _encode(name))
        return _item(rows[0]) if rows else None

    def ascending(self) -> Iterator[Item]:
        return self._in_order("name >= ? ORDER BY name", b"", b"\0")

    def descending(self) -> Iterator[Item]:
        """What a folder holds comes before the folder."""
        return self._in_order("name < ? ORDER BY name DESC", _AFTER_ANY_TEXT, b"")

    def count_at(self, place: str) -> int:
        """How many items have this `place`."""
        query = """SELECT (SELECT count(*) FROM items WHERE name = ?1 AND alias IS NULL)
                        + (SELECT count(*) FROM items WHERE alias = ?1)"""
        return int(self._query(query, _encode(place))[0][0])

    def has_folder(self, folder: str) -> bool:
        """Whether any name or alias starts with `folder`."""
        query = """SELECT EXISTS (SELECT 1 FROM items WHERE name >= ?1 AND name < ?2)
                       OR EXISTS (SELECT 1 FROM items WHERE alias >= ?1 AND alias < ?2)"""
        start = _encode(folder)
        return bool(self._query(query, start, start + _AFTER_ANY_TEXT)[0][0])

    def total_size(self) -> int:
        return int(self._query("SELECT total(size) FROM items")[0][0])

    def _in_order(self, clause: str, bound: bytes, step: bytes) -> Iterator[Item]:
        """A page at a time, so that items may be discarded meanwhile."""
        while rows := self._query(
            f"SELECT * FROM items WHERE {clause} LIMIT ?", bound, _ROWS_AT_ONCE
        ):
            yield from map(_item, rows)
            bound = rows[-1][0] + step

    def _query(self, query: str, *values: object) -> list[Any]:
        try:
            return self._database.execute(query, values).fetchall()
        except sqlite3.Error as error:
            raise _unusable(error) from error


def _encode(name: str) -> bytes:
    """A file's name need not be UTF-8, and a key may hold a NUL, so neither is SQL's text."""
    return name.encode("utf-8", "surrogatepass")


def _item(row: Sequence[Any]) -> Item:
    name, size, modified, changed, etag, kind, alias = row
    name, alias = (
        name.decode("utf-8", "surrogatepass"),
        alias and alias.decode("utf-8", "surrogatepass"),
    )
    return Item(name, size, modified, changed, etag, kind, alias)


def _unusable(error: Exception) -> S3RdmaError:
    return S3RdmaError(f"the listing cannot be kept in a temporary file (see TMPDIR): {error}")
