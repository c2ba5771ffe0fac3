"""Paths with `*`, `?` or `[`. As in a shell, one that ends in a slash matches directories only."""

import re
from glob import has_magic
from itertools import takewhile

from fsspec.utils import glob_translate

from s3rdma.trees.entries import Entry
from s3rdma.trees.remote import RemoteTree


def fixed_folder(pattern: str) -> str:
    """The directories before the first wildcard."""
    return "/".join(takewhile(lambda part: not has_magic(part), pattern.split("/")))


async def find_matches(tree: RemoteTree, pattern: str, maxdepth: int | None) -> list[Entry]:
    """As `glob`, which would drop a directory that has a file's name."""
    folder = fixed_folder(pattern)
    rest = pattern.removeprefix(folder and f"{folder}/").rstrip("/")
    fixed, any_depth, _ = rest.partition("**")
    depth = fixed.count("/") + 1
    limit = (maxdepth and depth - 1 + maxdepth) if any_depth else depth
    found = await tree.scan(folder, limit, stem=re.split(r"[*?\[]", rest)[0])
    matches = re.compile(glob_translate(pattern)).match
    slash = "/" if pattern.endswith(("/", "/**")) else ""
    return [entry for entry in found if matches(entry.name + ("" if entry.is_file else slash))]


async def is_also_a_name(tree: RemoteTree, pattern: str) -> bool:
    """It goes by a listing, since removing does not need the right to read."""
    path = pattern.rstrip("/")
    folder, _, name = path.rpartition("/")
    return any(entry.name == path for entry in await tree.scan(folder, 1, stem=name))
