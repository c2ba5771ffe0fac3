"""`files.open`."""

from collections.abc import Awaitable, Callable, Generator
from functools import partial
from typing import Any, Generic, Literal, TypedDict, TypeVar, Unpack, overload

from s3rdma._util.validation import check_bucket, check_choice, check_integer, check_key
from s3rdma.client import Client, lifetime_of
from s3rdma.errors import InvalidArgumentError, InvalidTypeError
from s3rdma.files.blocking import SyncFileReader, SyncFileWriter
from s3rdma.files.cache import PageCache
from s3rdma.files.object_sink import ObjectSink
from s3rdma.files.reader import FileReader, open_reader
from s3rdma.files.segment_sink import SegmentSink
from s3rdma.files.segments import Headers, segment_key
from s3rdma.files.sink import Target
from s3rdma.files.writer import FileWriter
from s3rdma.s3.headers import build_headers, condition_headers
from s3rdma.sync.client import SyncClient, async_client_of, portal_of

File = TypeVar("File", FileReader, FileWriter)

_BUFFER_SIZE = 64 << 20
_SEGMENT_SIZE = 1 << 30
_DIRECT_THRESHOLD = 1 << 20


class Opening(Generic[File]):
    """Use it in `async with`, or await it and call the file's `aclose`."""

    def __init__(self, start: Callable[[], Awaitable[File]]) -> None:
        self._start: Callable[[], Awaitable[File]] = start

    def __await__(self) -> Generator[Any, None, File]:
        return self._start().__await__()

    async def __aenter__(self) -> File:
        self._file: File = await self._start()
        return self._file

    async def __aexit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        await self._file.__aexit__(kind, error, traceback)


class _ReadOptions(TypedDict, total=False):
    cache: PageCache | None
    headers: Headers


class _WriteOptions(TypedDict, total=False):
    segmented: bool
    buffer_size: int | None
    segment_size: int | None
    direct_threshold: int | None
    content_type: str | None
    metadata: Headers
    headers: Headers


@overload
def open(
    client: Client, bucket: str, key: str, mode: Literal["rb"] = ..., **_: Unpack[_ReadOptions]
) -> Opening[FileReader]: ...
@overload
def open(
    client: Client, bucket: str, key: str, mode: Literal["wb", "ab"], **_: Unpack[_WriteOptions]
) -> Opening[FileWriter]: ...
@overload
def open(
    client: SyncClient, bucket: str, key: str, mode: Literal["rb"] = ..., **_: Unpack[_ReadOptions]
) -> SyncFileReader: ...
@overload
def open(
    client: SyncClient, bucket: str, key: str, mode: Literal["wb", "ab"], **_: Unpack[_WriteOptions]
) -> SyncFileWriter: ...
def open(
    client: Client | SyncClient,
    bucket: str,
    key: str,
    mode: str = "rb",
    *,
    cache: PageCache | None = None,
    segmented: bool = False,
    buffer_size: int | None = None,
    segment_size: int | None = None,
    direct_threshold: int | None = None,
    content_type: str | None = None,
    metadata: Headers = None,
    headers: Headers = None,
) -> Opening[FileReader] | Opening[FileWriter] | SyncFileReader | SyncFileWriter:
    """Open a file: with a `Client` for `async with`, with a `SyncClient` as an `io.RawIOBase`.

    "rb" reads the object `key` or else its segments `key.0`, `key.1`, ..., through `cache` or a
    cache of its own. "wb" writes one object, which replaces the old file when it is closed; with
    `segmented`, it deletes the old file at once and writes segments. "ab" always adds segments.

    A writer gathers up to `buffer_size` (64 MiB, or a quarter of the client's `memory_limit` if
    that is less), and has as much again on its way. A write of `direct_threshold` (1 MiB) or more
    is a segment of its own, and no segment is larger than `segment_size` (1 GiB).
    """
    if not isinstance(client, Client | SyncClient):
        raise InvalidTypeError(f"client must be a Client or a SyncClient, not {type(client)}")
    check_bucket(bucket)
    check_key(key)
    check_choice("mode", mode, ("rb", "wb", "ab"))
    merged = build_headers(headers, metadata, content_type=content_type)
    target = Target(
        client if isinstance(client, Client) else async_client_of(client), bucket, key, merged
    )
    segment_options = {"segment_size": segment_size, "direct_threshold": direct_threshold}

    if mode == "rb":
        attributes = {"content_type": content_type, "metadata": metadata}
        _refuse("reading", buffer_size=buffer_size, **segment_options, **attributes)
        _refuse("reading", **condition_headers(merged))
        if not isinstance(cache, PageCache | None):
            raise InvalidTypeError(f"cache must be a PageCache, not {type(cache).__name__}")
        read = partial(open_reader, target.client, bucket, key, merged, cache)
        if isinstance(client, Client):
            return Opening(read)
        return SyncFileReader(client, portal_of(client).run(read))

    _refuse("writing", cache=cache)
    roomy = min(_BUFFER_SIZE, lifetime_of(target.client).options.memory_limit // 4)
    buffer_size = _size("buffer_size", buffer_size, roomy)
    if segmented or mode == "ab":
        _refuse("a segmented file", **condition_headers(merged))
        check_key(segment_key(key, 0))
        segment_size = _size("segment_size", segment_size, _SEGMENT_SIZE)
        threshold = _size("direct_threshold", direct_threshold, _DIRECT_THRESHOLD)
        write = partial(_open_segments, target, mode, buffer_size, segment_size, threshold)
    else:
        _refuse("a single object", **segment_options)
        write = partial(_open_object, target, buffer_size)
    if isinstance(client, Client):
        return Opening(write)
    return SyncFileWriter(client, portal_of(client).run(write))


async def _open_segments(
    target: Target, mode: str, buffer_size: int, segment_size: int, direct_threshold: int
) -> FileWriter:
    sink = SegmentSink(target, buffer_size, segment_size, direct_threshold)
    await (sink.resume() if mode == "ab" else sink.start_anew())
    return FileWriter(sink, mode)


async def _open_object(target: Target, buffer_size: int) -> FileWriter:
    context = await lifetime_of(target.client).running()
    return FileWriter(ObjectSink(target, context, buffer_size), "wb")


def _size(name: str, value: int | None, default: int) -> int:
    return default if value is None else check_integer(name, value, 1)


def _refuse(purpose: str, **options: object) -> None:
    for name, value in options.items():
        if value is not None:
            raise InvalidArgumentError(f"{name} does not apply to {purpose}; leave it out")
