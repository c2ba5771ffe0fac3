"""An offloaded ADIOS2 dataset, as it was before: its local files, and the data files in the bucket.

The sidecar is left out, since ADIOS2 would follow it to its own S3 transport.
"""

import os
import stat
from collections.abc import AsyncIterator, Callable, Iterable, Mapping, Sequence
from contextlib import asynccontextmanager
from typing import Any

from s3rdma._util.concurrency import in_thread
from s3rdma._util.text import runs_of
from s3rdma.adios.checking import REWRITTEN
from s3rdma.adios.coverage import find_restart, steps_not_stored
from s3rdma.adios.folder import INACTIVE_SIDECAR, METADATA, SIDECAR, Folder
from s3rdma.adios.metadata import read_metadata
from s3rdma.adios.reading import check_identity
from s3rdma.adios.restoring import check_available
from s3rdma.adios.results import DatasetError
from s3rdma.adios.settings import connect, resolve_offloaded
from s3rdma.adios.sidecar import DATA_FILE, Record
from s3rdma.adios.store import Store
from s3rdma.files.cache import PageCache
from s3rdma.files.segments import Segment
from s3rdma.mount.listing import Version, version_of
from s3rdma.mount.prefix_tree import PrefixTree
from s3rdma.mount.tree import Entry, OpenFile


class LocalFile:
    def __init__(self, path: str) -> None:
        self._descriptor = os.open(path, os.O_RDONLY)

    async def read(self, offset: int, size: int) -> bytes:
        return await in_thread(os.pread, self._descriptor, size, offset)

    async def aclose(self) -> None:
        os.close(self._descriptor)


class DatasetTree:
    def __init__(
        self, folder: Folder, record: Record | None, store: Store, cache: PageCache, ttl: float
    ) -> None:
        self.client = store.client
        self._folder, self._record, self._store = folder, record, store
        prefix = store.location.key("")
        self._stored = PrefixTree(store.client, store.bucket, prefix, cache, ttl, is_dataset=True)
        self._identified: dict[str, Version] = {}

    async def names(self, folder: str) -> Iterable[str]:
        stored = filter(DATA_FILE.fullmatch, await self._stored.names(""))
        return sorted({*await in_thread(self._local_names), *stored})

    async def find(self, path: str) -> Entry | None:
        if not path:
            return Entry(is_folder=True)
        entry = await in_thread(self._find_local, path)
        if entry is None and DATA_FILE.fullmatch(path):
            entry = await self._stored.find(path)
        return None if entry is None or entry.is_folder else entry

    async def open(self, path: str) -> OpenFile:
        if await in_thread(self._find_local, path):
            return await in_thread(LocalFile, self._folder / path)
        file = await self._stored.open(path)
        try:
            await self._identify(path, file.reader.segments)
        except BaseException:
            await file.aclose()
            raise
        return file

    async def check(self, warn: Callable[[str], None]) -> None:
        """Fail now, by name. ADIOS2 would hang on a short file, and believe a wrong one."""
        folder, record = self._folder, self._record
        metadata = await in_thread(read_metadata, folder, await in_thread(folder.read_index))
        index = metadata.index
        listing = await self._store.list_files()
        is_current = record is not None and await in_thread(folder.is_described_by, record)
        for name in index.data_files:
            if (step := find_restart(index, record if is_current else None, name)) is not None:
                raise DatasetError(
                    f"{folder / name} was begun anew at step {step}, so it cannot be shown as one "
                    "file; was the dataset appended to without being restored?"
                )
        stored = [n for n in sorted(index.data_files) if not await in_thread(self._find_local, n)]
        if stored and record and not is_current:
            raise DatasetError(f"{folder / METADATA} {REWRITTEN}")
        for name in stored:
            check_available(self._store, listing, index, record, name)
            if name in listing:
                await self._identify(name, listing[name].readable)
        if stored and (steps := steps_not_stored(index, listing, record)):
            warn(f"the bucket has no data for {runs_of(steps, 'step')}; reading there may hang")
        for name, steps in metadata.damaged.items():
            warn(f"{folder / name} lacks {runs_of(steps, 'step')}; reading may fail or hang")

    async def _identify(self, name: str, segments: Sequence[Segment]) -> None:
        if self._record and self._identified.get(name) != version_of(segments):
            await check_identity(self._store, self._record, name, segments)
            self._identified[name] = version_of(segments)

    def _local_names(self) -> list[str]:
        return [name for name in os.listdir(self._folder.path) if self._find_local(name)]

    def _find_local(self, name: str) -> Entry | None:
        if name in (SIDECAR, INACTIVE_SIDECAR):
            return None
        try:
            status = os.stat(self._folder / name)
        except FileNotFoundError:
            return None
        # A data file that is shorter than the offloaded one cannot be all of it.
        is_whole = self._record is None or status.st_size >= self._record.size(name)
        if stat.S_ISREG(status.st_mode) and is_whole:
            return Entry(size=status.st_size, modified_ns=status.st_mtime_ns)
        return None


@asynccontextmanager
async def open_dataset(
    path: str, options: Mapping[str, Any], cache: PageCache, ttl: float, warn: Callable[[str], None]
) -> AsyncIterator[DatasetTree]:
    folder = Folder(await in_thread(os.path.realpath, path))  # libfuse 3 changes to "/".
    sidecar = await in_thread(folder.read_sidecar)
    async with connect(resolve_offloaded(path, sidecar, options), options) as store:
        tree = DatasetTree(folder, sidecar.record if sidecar else None, store, cache, ttl)
        await tree.check(warn)
        yield tree
