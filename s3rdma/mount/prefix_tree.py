"""The objects under a prefix, as folders and files."""

import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial

from s3rdma import files
from s3rdma._util.concurrency import SingleFlight
from s3rdma._util.text import some_of
from s3rdma.client import Client
from s3rdma.errors import PreconditionError, S3RdmaError
from s3rdma.files.cache import PageCache
from s3rdma.files.reader import FileReader
from s3rdma.mount.listing import ListedFile, Listing, arrange, extends, is_same, version_of
from s3rdma.mount.tree import Entry, View


class ObjectFile:
    """The kernel keeps one size and one set of pages for a path, whoever has it open.

    So an open file has to grow with the segments that are added, and to fail once it is replaced.
    """

    def __init__(self, reader: FileReader, on_close: Callable[["ObjectFile"], None]) -> None:
        self.reader = reader
        self._on_close = on_close
        self._first_version = version_of(reader.segments)
        self._known_size = reader.size
        self._is_replaced = False

    def notice(self, entry: Entry | None) -> None:
        """Take in what a newer listing, or a newer open file, shows."""
        if isinstance(entry, ListedFile):
            self._known_size = entry.size
            self._is_replaced |= not extends(entry.version, self._first_version)

    async def read(self, offset: int, size: int) -> bytes:
        if self._is_replaced:
            raise PreconditionError(f"{self.reader.name} has been replaced; open it again")
        if self.reader.size < min(offset + size, self._known_size):
            await self.reader.refresh()
        return await self.reader.read_at(offset, size)

    async def aclose(self) -> None:
        self._on_close(self)
        await self.reader.aclose()


class PrefixTree:
    """A folder's listing answers for all of its entries, for `ttl` seconds."""

    def __init__(
        self,
        client: Client,
        bucket: str,
        prefix: str,
        cache: PageCache,
        ttl: float,
        *,
        view: View = View.ALL,
        is_dataset: bool = False,
        warn: Callable[[str], None] | None = None,
    ) -> None:
        self.client, self.bucket, self._cache, self._ttl = client, bucket, cache, ttl
        self._root = prefix if prefix.endswith("/") or not prefix else f"{prefix}/"
        self._view, self._is_dataset, self._warn = view, is_dataset, warn
        self._warned_of: set[str] = set()
        self._listings: dict[str, tuple[float, Listing]] = {}  # The oldest comes first.
        self._loading: dict[str, SingleFlight[Listing]] = {}
        self._open: dict[str, set[ObjectFile]] = {}

    def key(self, path: str) -> str:
        return self._root + path

    async def names(self, folder: str) -> Iterable[str]:
        return sorted((await self._listing(folder)).shown)

    async def find(self, path: str) -> Entry | None:
        if not path:
            return Entry(is_folder=True)
        folder, _, name = path.rpartition("/")
        return (await self._listing(folder)).entries.get(name)

    async def open(self, path: str) -> ObjectFile:
        listed = await self.find(path)
        reader = await files.open(self.client, self.bucket, self.key(path), cache=self._cache)
        version = version_of(reader.segments)
        if not isinstance(listed, ListedFile) or not is_same(listed.version, version):
            self._listings.pop(path.rpartition("/")[0], None)  # Or `stat` would give another size.
        for other in self._open.get(path, ()):
            other.notice(ListedFile(size=reader.size, version=version))
        file = ObjectFile(reader, partial(self._forget, path))
        self._open.setdefault(path, set()).add(file)
        return file

    async def amend(self, path: str, entry: Entry | None) -> None:
        """Take in a change that this mount has made. Listing again would make `cp -r` quadratic."""
        folder, _, name = path.rpartition("/")
        if loading := self._loading.get(folder):  # It may have been asked for before the change.
            with suppress(S3RdmaError):
                await loading.join(lambda: self._load(folder))
        if folder in self._listings:
            self._listings[folder][1].amend(name, entry)

    def forget(self, top: str) -> None:
        """Drop the listings of a folder, and of those below it."""
        for folder in [f for f in self._listings if f"{f}/".startswith(f"{top}/")]:
            del self._listings[folder]

    async def _listing(self, folder: str) -> Listing:
        expiry, listing = self._listings.get(folder, (0.0, None))
        if listing is not None and time.monotonic() < expiry:
            return listing
        return await self._loading.setdefault(folder, SingleFlight()).join(
            lambda: self._load(folder)
        )

    async def _load(self, folder: str) -> Listing:
        prefix = self._root + (folder and f"{folder}/")
        # A file that is opened meanwhile may be newer than this listing.
        watched = [(p, list(f)) for p, f in self._open.items() if p.rpartition("/")[0] == folder]
        try:
            listed = [entry async for entry in self.client.list(self.bucket, prefix, "/")]
        finally:
            del self._loading[folder]
        listing = arrange(prefix, listed, self._view, is_dataset=self._is_dataset)
        if self._warn and (keys := [k for k in listing.left_out if k not in self._warned_of]):
            self._warned_of.update(keys)
            names = some_of([repr(key) for key in keys])
            self._warn(f"not shown, since a folder has the name or no file can have it: {names}")
        now = time.monotonic()
        self._listings.pop(folder, None)
        while self._listings and self._listings[oldest := next(iter(self._listings))][0] <= now:
            del self._listings[oldest]
        self._listings[folder] = now + self._ttl, listing
        for path, open_files in watched:
            for file in open_files:
                file.notice(listing.entries.get(path.rpartition("/")[2]))
        return listing

    def _forget(self, path: str, file: ObjectFile) -> None:
        self._open[path].discard(file)
        if not self._open[path]:
            del self._open[path]
