"""A blocking file that is open for reading, with fsspec's caches."""

from typing import Any

from fsspec.spec import AbstractBufferedFile

from s3rdma._util.buffers import BytesLike, flat_view
from s3rdma.fsspec import remote
from s3rdma.fsspec.base import Base
from s3rdma.sync.client import portal_of

_LINE_GUESS = 1 << 10


class ReadFile(AbstractBufferedFile):  # type: ignore[misc]
    """It returns the bytes that the object had when it was opened, or raises."""

    fs: Base
    loc: int

    def __init__(self, fs: Base, source: remote.PinnedObject, **options: Any) -> None:
        self._details = info = source.info
        self._source = source
        # fsspec pickles a file with its keywords, so this pins the copy to the same version.
        options |= {"size": info["size"], "pinned": info}
        super().__init__(fs, info["name"], "rb", **options)

    def read(self, length: int | None = -1) -> bytes:
        rest = max(self.size - self.loc, 0)
        count = rest if length is None or length < 0 else min(int(length), rest)
        if not self._passes_cache(count):
            return bytes(super().read(count))
        data = self._fetch_range(self.loc, self.loc + count)
        self.loc += count
        return data

    def readinto(self, buffer: BytesLike) -> int:
        with flat_view(buffer, writable=True) as whole:
            count = min(len(whole), max(self.size - self.loc, 0))
            with whole[:count] as view:
                if self._passes_cache(count):
                    portal_of(self._source.client).run(self._source.read_into, self.loc, view)
                    self.loc += count
                else:
                    view[:] = self.read(count)
            return count

    def readline(self, size: int | None = -1) -> bytes:
        """fsspec's own takes no size, and copies a whole block for each line."""
        start, line = self.loc, bytes(self.readuntil(b"\n", _LINE_GUESS))
        if size is not None and size >= 0:
            line = line[:size]
            self.loc = start + len(line)
        return line

    def _passes_cache(self, count: int) -> bool:
        """Read-ahead would only add copies to a read this large."""
        if self.closed or not count:
            return False
        kind: str = self.cache.name
        return kind == "none" or (kind == "readahead" and count >= self.blocksize)

    def _fetch_range(self, start: int, end: int) -> bytes:
        return portal_of(self._source.client).run(self._source.read, start, end)
