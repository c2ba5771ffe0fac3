"""Paths with `*`, `?` or `[`. As in a shell, one that ends in a slash matches directories only."""

import re
from glob import has_magic
from itertools import takewhile

from fsspec.utils import glob_translate

from s3rdma.errors import InvalidArgumentError, PermissionDeniedError
from s3rdma.fsspec.paths import Paths, as_list, check_depth, parent, with_slash
from s3rdma.fsspec.store import Store
from s3rdma.trees.entries import Entry, missing
from s3rdma.trees.remote import RemoteTree


class Pattern:
    """What to scan for matches: `folder`, to `depth`, among the children that start with `stem`.

    fsspec's `glob` would drop a directory that has a file's name, and pass by linked folders.
    """

    def __init__(self, text: str, maxdepth: int | None) -> None:
        self.folder = fixed_folder(text)
        rest = text.removeprefix(self.folder).strip("/")
        fixed, any_depth, _ = rest.partition("**")
        levels = fixed.count("/") + 1
        self.depth = (maxdepth and levels - 1 + maxdepth) if any_depth else levels
        self.stem = re.split(r"[*?\[]", rest)[0]
        self._match = re.compile(glob_translate(text)).match
        self._slash = "/" if text.endswith(("/", "/**")) else ""

    def matches(self, entry: Entry) -> bool:
        return self._match(entry.name + ("" if entry.is_file else self._slash)) is not None


def fixed_folder(pattern: str) -> str:
    """The directories before the first wildcard."""
    return "/".join(takewhile(lambda part: not has_magic(part), pattern.split("/")))


def to_descend(matches: list[Entry], maxdepth: int | None) -> set[str]:
    """The directories that a recursive call scans, to `maxdepth - 1`, after a pattern's match."""
    directories = {entry.name for entry in matches if not entry.is_file and maxdepth != 1}
    if maxdepth is None:  # A scan of its parent covers it.
        return {name for name in directories if parent(name) not in directories}
    return directories


async def expand(
    store: Store, source: Paths, recursive: bool, maxdepth: int | None, *, removing: bool = False
) -> list[Entry]:
    """As `expand_path`, but it keeps what the listings said, and each path must match."""
    check_depth(maxdepth)
    found: list[Entry] = []
    for path in map(with_slash, as_list(source)):
        is_pattern = has_magic(path) and not store.names_a_version(path)
        entries = await _expand_pattern(store, path, recursive, maxdepth) if is_pattern else []
        if removing and entries and await _is_also_a_name(store.tree(), path):
            raise InvalidArgumentError(
                f"{path!r} is both a name and a pattern that matches, so nothing was removed; "
                "for the name, pass it through glob.escape"
            )
        # Brackets and stars are legal in keys.
        if not (entries := entries or await expand_name(store, path, recursive, maxdepth)):
            raise missing(path)
        found += entries
    return list({(entry.name, entry.key): entry for entry in found}.values())


async def expand_name(
    store: Store, path: str, recursive: bool, maxdepth: int | None
) -> list[Entry]:
    tree, name = store.tree(), path.rstrip("/")
    if store.names_a_version(path):
        version = await tree.file(*store.split_version(path))
        return [Entry(path, True, version.size, path, version.stored)] if version else []
    file, refusal = None, None
    try:
        file = await tree.file(name) if name == path else None
    except PermissionDeniedError as error:  # The right to read `d/*` does not cover the key `d`.
        refusal = error
    if recursive:
        found = await tree.scan(name, maxdepth)
    else:
        found = [Entry.directory(name)] if not file and await tree.is_directory(name) else []
    if refusal and not found:
        raise refusal
    return [*found, file] if file else found


async def _expand_pattern(
    store: Store, text: str, recursive: bool, maxdepth: int | None
) -> list[Entry]:
    tree, pattern = store.tree(), Pattern(text, maxdepth)
    scanned = await tree.scan(pattern.folder, pattern.depth, pattern.stem)
    entries = list(filter(pattern.matches, scanned))

    async def descend(name: str) -> None:
        entries.extend(await tree.scan(name, maxdepth and maxdepth - 1))

    if recursive:
        await store.each(to_descend(entries, maxdepth), descend, None)
    return entries


async def _is_also_a_name(tree: RemoteTree, pattern: str) -> bool:
    """It goes by a listing, since removing does not need the right to read."""
    path = pattern.rstrip("/")
    folder, _, name = path.rpartition("/")
    return any(entry.name == path for entry in await tree.scan(folder, 1, stem=name))
