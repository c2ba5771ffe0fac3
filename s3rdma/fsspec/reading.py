"""A blocking file that is open for reading, with fsspec's caches."""

from functools import partial
from typing import Any

from fsspec import AbstractFileSystem
from fsspec.spec import AbstractBufferedFile

from s3rdma._util.buffers import BytesLike, flat_view
from s3rdma.errors import ClosedError
from s3rdma.fsspec import remote
from s3rdma.fsspec.extents import ExtentCache

_LINE_GUESS = 1 << 10


class ReadFile(AbstractBufferedFile):  # type: ignore[misc]
    """It returns the bytes that the object had when it was opened, or raises."""

    cache: Any
    loc: int

    def __init__(
        self,
        fs: AbstractFileSystem,
        source: remote.PinnedObject,
        size: int | None = None,
        fill_cache: bool = True,
        **options: Any,
    ) -> None:
        self._details = info = source.info
        self._source = source
        self.bucket, self.key, self.version_id = source.location
        self.fill_cache, self.req_kw = fill_cache, fs.req_kw
        # fsspec pickles a file with its keywords, so this pins the copy to the same version.
        options |= {"pinned": info, "version_id": self.version_id}
        size = info["size"] if size is None else min(size, info["size"])
        super().__init__(fs, info["name"], "rb", size=size, **options)
        if self.cache.name == "readahead":
            # Not the file's own methods: a cycle would keep a dropped file's blocks in memory.
            fetch: Any = partial(source.store.run, source.read)
            fetch_into = partial(source.store.run, source.read_into)
            self.cache = ExtentCache(self.blocksize, fetch, self.size, fetch_into)
            if source.tail and self.size == info["size"]:
                self.cache.add(self.size - len(source.tail), source.tail)

    def read(self, length: int | None = -1) -> bytes:
        start, stop = self._span(length)
        data = bytes(self.cache._fetch(start, stop)) if start < stop else b""  # noqa: SLF001
        self.loc += len(data)
        return data

    def readinto(self, buffer: BytesLike) -> int:
        with flat_view(buffer, writable=True) as whole:
            start, stop = self._span(len(whole))
            with whole[: stop - start] as view:
                if isinstance(self.cache, ExtentCache):
                    self.cache.read_into(start, view)
                elif self.cache.name == "none" and view:
                    self._source.store.run(self._source.read_into, start, view)
                else:
                    view[:] = self.read(len(view))
            self.loc = stop
            return stop - start

    def readline(self, size: int | None = -1) -> bytes:
        """fsspec's own takes no size, and copies a whole block for each line."""
        start, line = self.loc, bytes(self.readuntil(b"\n", _LINE_GUESS))
        if size is not None and size >= 0:
            line = line[:size]
            self.loc = start + len(line)
        return line

    def metadata(self, refresh: bool = False, **kwargs: Any) -> dict[str, str]:
        return dict(self.fs.metadata(self.path, version_id=self.version_id, **kwargs))

    def getxattr(self, xattr_name: str, **kwargs: Any) -> Any:
        return self.fs.getxattr(self.path, xattr_name, version_id=self.version_id, **kwargs)

    def setxattr(self, copy_kwargs: dict[str, Any] | None = None, **kwargs: Any) -> None:
        self.fs.setxattr(self.path, copy_kwargs, **kwargs)

    def url(self, **kwargs: Any) -> str:
        return str(self.fs.url(self.path, **{"version_id": self.version_id, **kwargs}))

    def _span(self, length: int | None) -> tuple[int, int]:
        if self.closed:
            raise ClosedError(f"the file {self.path} is closed")
        rest = max(self.size - self.loc, 0)
        return self.loc, self.loc + (
            rest if length is None or length < 0 else min(int(length), rest)
        )

    def _fetch_range(self, start: int, end: int) -> bytes:
        return self._source.store.run(self._source.read, start, end)
