"""The rules of the tree: what each operation would change, given the rows as they are."""

import errno
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

from s3rdma.errors import InvalidArgumentError
from s3rdma.namespace.database import Transaction
from s3rdma.namespace.entries import Path, Row, path_error


class Change(NamedTuple):
    """`put` has the rows that are new or renamed."""

    put: list[Row]
    remove: list[Row]


# Asked before the change is logged and again under the lock. On the same rows it answers the same.
Plan = Callable[[Transaction], Change]


def find(names: Transaction, path: Path) -> Row:
    rows = names.resolve(path)
    if len(rows) <= len(path):
        raise path_error(errno.ENOENT, path)
    return rows[-1]


def find_file(names: Transaction, path: Path) -> Row:
    row = find(names, path)
    if row.data is None:
        raise path_error(errno.EISDIR, path)
    return row


def find_folder(names: Transaction, path: Path) -> Row:
    row = find(names, path)
    if row.data is not None:
        raise path_error(errno.ENOTDIR, path)
    return row


def create(path: Path, row: Row, *, overwrite: bool) -> Plan:
    place = _placer(path, overwrite)
    return lambda names: place(names, row)


def mkdir(path: Path, *, exist_ok: bool) -> Plan:
    make = create(path, Row.new(), overwrite=False)

    def plan(names: Transaction) -> Change:
        rows = names.resolve(path)
        if exist_ok and len(rows) > len(path) and rows[-1].data is None:
            return Change([], [])
        return make(names)

    return plan


def rename(source: Path, target: Path, *, overwrite: bool) -> Plan:
    place = _placer(target, overwrite)

    def plan(names: Transaction) -> Change:
        row = find(names, source)
        if source == target:
            return Change([], [])
        if row.data is None and target[: len(source)] == source:
            raise InvalidArgumentError(f"cannot move {'/'.join(source) or '/'} into itself")
        return place(names, row._replace(version=row.version + 1))

    return plan


def delete(path: Path, *, recursive: bool) -> Plan:
    if not path:
        raise InvalidArgumentError("the root cannot be deleted; delete what it holds")

    def plan(names: Transaction) -> Change:
        row = find(names, path)
        if row.data is not None:
            return Change([], [row])
        if not recursive and names.children(row):
            raise path_error(errno.ENOTEMPTY, path)
        return Change([], [row, *names.descendants(row)])

    return plan


def _placer(path: Path, overwrite: bool) -> Callable[[Transaction, Row], Change]:
    """Gives a row the name `path`, and makes the folders above it. Only a file replaces a file."""

    @cache
    def new_folder(depth: int) -> Row:
        return Row.new()

    def place(names: Transaction, row: Row) -> Change:
        rows, replaced = names.resolve(path), []
        if len(rows) > len(path):
            if not overwrite or row.data is None:
                raise path_error(errno.EEXIST, path)
            if rows[-1].data is None:
                raise path_error(errno.EISDIR, path)
            replaced.append(rows.pop())
        if rows[-1].data is not None:
            raise path_error(errno.ENOTDIR, path[: len(rows) - 1])
        found = len(rows)
        for depth in range(found, len(path) + 1):
            child = row if depth == len(path) else new_folder(depth)
            rows.append(child._replace(parent=rows[-1].id, name=path[depth - 1]))
        return Change(rows[found:], replaced)

    return place
