"""A file that is open for reading."""

from collections.abc import Mapping

from s3rdma.client import Client, lifetime_of
from s3rdma.files.cache import PageCache
from s3rdma.files.pager import Pager
from s3rdma.files.seekable import SeekableFile
from s3rdma.files.segments import Segment, discover
from s3rdma.files.source import Source
from s3rdma.files.stats import ReadCounts, ReadStats


class FileReader(SeekableFile):
    """One object, or a run of segments, as a seekable file. `files.open` makes it.

    A read is short only at the end of the file. It returns the bytes that the file had when it was
    opened or refreshed, or raises. Any number of tasks may call the `_at` methods at once.
    """

    mode = "rb"

    def __init__(self, source: Source, cache: PageCache | None, server: str) -> None:
        super().__init__(f"s3://{source.bucket}/{source.key}")
        self._source = source
        self._cache = cache or PageCache()
        self._owns_cache = cache is None
        self._counts = ReadCounts(self._cache.page_size, source.counters)
        self._pager = Pager(source, self._cache, self._counts, server)

    async def __aexit__(self, *exc_info: object) -> None:
        await self.aclose()

    @property
    def size(self) -> int:
        return self._source.size

    @property
    def segments(self) -> tuple[Segment, ...]:
        """The objects that make up the file, in order."""
        return self._source.segments

    @property
    def stats(self) -> ReadStats:
        """The totals so far, as a snapshot."""
        return self._counts.snapshot()

    async def refresh(self) -> int:
        """Take in the segments that a writer has added since, and return the new size.

        If any of the known ones has changed or gone, it raises `PreconditionError`.
        """
        self._check_open()
        await self._source.refresh()
        return self.size

    async def aclose(self) -> None:
        """Stop reading ahead. `stats` stays readable."""
        self._closed = True
        await self._pager.aclose()
        if self._owns_cache:
            self._cache.clear()

    def _move_to(self, client: Client) -> None:
        """Go on in a forked child, with the child's client."""
        self._source.client = client
        self._pager.forget_fetches()

    async def _fill(self, offset: int, view: memoryview) -> None:
        await self._pager.read(offset, view)


async def open_reader(
    client: Client, bucket: str, key: str, headers: Mapping[str, str], cache: PageCache | None
) -> FileReader:
    segments = await discover(client, bucket, key, headers)
    server = str((await lifetime_of(client).running()).session.endpoint.origin)
    return FileReader(Source(client, bucket, key, headers, segments), cache, server)
