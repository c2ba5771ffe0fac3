"""A folder on this machine as a tree. All of it blocks."""

import errno
import glob
import os
import re
import stat
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import NamedTuple

from s3rdma.errors import IntegrityError
from s3rdma.trees.entries import Entry
from s3rdma.trees.filters import Filter, Rule
from s3rdma.trees.inventory import Item, Kind

OnError = Callable[[Exception], None]

# What a download writes until it is whole, and leaves if it is killed.
_PARTIAL = re.compile(r"\.s3rdma-[0-9a-f]{16,}(\..+)?")
_MAX_LINKS = 40  # In a chain, as in Linux.


class _OpenFolder(NamedTuple):
    name: str
    identity: tuple[int, int]
    linked: float  # When a link on the way to it was last made.
    entries: Iterator[os.DirEntry[str]]  # Those still to come.


def scan(
    root: str,
    on_error: OnError,
    wanted: Filter,
    *,
    follow_links: bool = True,
    depth: int | None = None,
) -> Iterator[Item]:
    """The folder `root` and what it holds down to `depth`, in no order, but for partial downloads.

    Links are followed, as by the AWS CLI, except in circles. Without `follow_links` each is an
    item of its own. Memory grows with the tree's depth alone. What `wanted` leaves out is no error.
    """
    stack: list[_OpenFolder] = []

    def enter(name: str, path: str, status: os.stat_result, linked: float) -> None:
        if len(stack) == depth:
            return
        identity = (status.st_dev, status.st_ino)
        if any(identity == above.identity for above in stack):
            raise OSError(errno.ELOOP, "it links to a folder that holds it", path)
        stack.append(_OpenFolder(name, identity, linked, _entries(path, on_error)))

    enter("", root, os.stat(root), _linked_at(root.rstrip("/")))
    yield Item("")
    while stack:
        folder, _, linked, entries = stack[-1]
        if (entry := next(entries, None)) is None:
            stack.pop()
            continue
        name = folder + entry.name
        try:
            status = entry.stat(follow_symlinks=follow_links)
            if entry.is_symlink():
                linked = max(linked, _linked_at(entry.path))
            if not stat.S_ISDIR(status.st_mode):
                if wanted.includes(name) and not _PARTIAL.fullmatch(entry.name):
                    yield item_of(name, status)._replace(changed=max(status.st_ctime, linked))
            elif not wanted.excludes_all_under(f"{name}/"):
                enter(f"{name}/", entry.path, status, linked)
                if wanted.includes(f"{name}/"):
                    yield Item(f"{name}/")
        except OSError as error:
            if not wanted.excludes_unseen(name):
                on_error(error)


def _linked_at(path: str) -> float:
    """A link that is pointed elsewhere changes what its name holds, but no file's ctime."""
    latest = 0.0
    for _ in range(_MAX_LINKS):
        if not os.path.islink(path):
            break
        latest = max(latest, os.lstat(path).st_ctime)
        path = os.path.join(os.path.dirname(path), os.readlink(path).rstrip("/"))
    return latest


def _entries(folder: str, on_error: OnError) -> Iterator[os.DirEntry[str]]:
    try:
        with os.scandir(folder) as entries:
            yield from entries
    except OSError as error:
        on_error(error)


def ignores_case(path: str) -> bool:
    """Whether `A` and `a` are one name in the folder `path`, which need not exist yet."""
    folder = os.path.realpath(path)
    while not os.path.isdir(folder):
        folder = os.path.dirname(folder)
    with suppress(OSError), os.scandir(folder) as entries:
        for entry in entries:
            if entry.name.isascii() and entry.name != entry.name.swapcase():
                other = os.path.join(folder, entry.name.swapcase())
                return os.path.lexists(other) and os.path.samestat(os.lstat(other), os.lstat(entry))
    # It has no name to try. The folder above is most likely on the same file system.
    return folder != "/" and ignores_case(os.path.dirname(folder))


def item_of(name: str, status: os.stat_result) -> Item:
    kinds = {stat.S_IFREG: Kind.PLAIN, stat.S_IFLNK: Kind.LINK}
    kind = kinds.get(stat.S_IFMT(status.st_mode), Kind.SPECIAL)
    return Item(name, status.st_size, status.st_mtime, status.st_ctime, kind=int(kind))


def walk(
    folder: str,
    on_error: OnError,
    *,
    depth: int | None = None,
    stem: str = "",
    with_folders: bool = False,
) -> Iterator[Entry]:
    """What `scan` finds, by whole paths and in order. With `stem`, only paths that start so."""
    wanted = Filter([Rule("*", False), Rule(f"{glob.escape(stem)}*", True)])
    for item in sorted(scan(folder, on_error, wanted, depth=depth)):
        path = os.path.join(folder, item.name)
        if not item.is_folder:
            yield Entry(path, True, item.size)
        elif with_folders:
            yield Entry(path.rstrip("/") or "/", False)


def remove_unchanged(path: str, seen: Item) -> None:
    """Remove a file, unless it has been written or replaced since it was `seen`."""
    with suppress(FileNotFoundError):
        now = item_of(seen.name, os.stat(path, follow_symlinks=seen.kind != Kind.LINK))
        # Not by `changed`, which the removal of another hard link moves too.
        if (now.size, now.modified) != (seen.size, seen.modified):
            raise IntegrityError(f"{path} has changed meanwhile, so it was not removed")
        os.unlink(path)


def remove_if_empty(folder: str) -> bool:
    try:
        os.rmdir(folder)
    except OSError:
        return False
    return True


def make_folder(folder: str, *, durable: bool = False) -> None:
    """With its parents. If `durable`, the new names outlast a crash of the machine."""
    if not folder or os.path.isdir(folder):
        return
    parent = os.path.dirname(folder.rstrip("/"))
    make_folder(parent, durable=durable)
    os.makedirs(folder, exist_ok=True)
    if durable:
        flush_folder(parent)


def flush_folder(folder: str) -> None:
    """Make the names in a folder outlast a crash of the machine."""
    fd = os.open(folder or ".", os.O_RDONLY)
    try:
        os.fsync(fd)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # Some file systems have no such call.
            raise
    finally:
        os.close(fd)


def set_modified(path: str, seconds: float) -> None:
    """Where that is not allowed, the file is only compared with more care the next time."""
    with suppress(OSError, OverflowError):
        os.utime(path, (seconds, seconds))
