"""`files.open`."""

from collections.abc import Awaitable, Callable, Generator
from functools import partial
from typing import Any, Generic, Literal, TypedDict, TypeVar, Unpack, overload

from s3rdma._util.validation import check_bucket, check_choice, check_integer, check_key
from s3rdma.client import Client, lifetime_of
from s3rdma.errors import InvalidArgumentError, InvalidTypeError
from s3rdma.files.blocking import SyncFileReader, SyncFileWriter, SyncPagedFile
from s3rdma.files.cache import PageCache
from s3rdma.files.object_sink import ObjectSink
from s3rdma.files.paged import PagedFile, open_paged
from s3rdma.files.reader import FileReader, open_reader
from s3rdma.files.segment_sink import SegmentSink
from s3rdma.files.segments import Headers, discover, segment_key
from s3rdma.files.sink import Target, default_buffer_size
from s3rdma.files.writer import FileWriter
from s3rdma.s3.headers import build_headers, condition_headers
from s3rdma.sync.client import SyncClient, async_client_of, portal_of

File = TypeVar("File", FileReader, FileWriter, PagedFile)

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


class _PagedOptions(_ReadOptions, total=False):
    buffer_size: int | None
    content_type: str | None
    metadata: Headers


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
    client: Client, bucket: str, key: str, mode: Literal["r+b", "w+b"], **_: Unpack[_PagedOptions]
) -> Opening[PagedFile]: ...
@overload
def open(
    client: SyncClient, bucket: str, key: str, mode: Literal["rb"] = ..., **_: Unpack[_ReadOptions]
) -> SyncFileReader: ...
@overload
def open(
    client: SyncClient, bucket: str, key: str, mode: Literal["wb", "ab"], **_: Unpack[_WriteOptions]
) -> SyncFileWriter: ...
@overload
def open(
    client: SyncClient,
    bucket: str,
    key: str,
    mode: Literal["r+b", "w+b"],
    **_: Unpack[_PagedOptions],
) -> SyncPagedFile: ...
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
) -> Opening[Any] | SyncFileReader | SyncFileWriter | SyncPagedFile:
    """Open a file: with a `Client` for `async with`, with a `SyncClient` as an `io.RawIOBase`.

    "rb" reads the object `key` or else its segments `key.0`, `key.1`, ..., through `cache` or a
    cache of its own. "wb" writes one object, which replaces the old file when it is closed; with
    `segmented`, it deletes the old file at once and writes segments. "ab" always adds segments.
    "r+b" changes an object anywhere, and "w+b" starts empty; both store at `flush` and on closing.

    A writer gathers up to `buffer_size` (64 MiB, or a quarter of the client's `memory_limit` if
    that is less), and has as much again on its way. A write of `direct_threshold` (1 MiB) or more
    is a segment of its own, and no segment is larger than `segment_size` (1 GiB).
    With "r+b" and "w+b", changes in the first `buffer_size` bytes (no more than the cache's
    capacity, by default) are held in memory, and the others in a temporary file.

    "rb" and "r+b" raise `NotFoundError` if there is no such file. With `segmented`, "wb" raises
    `AlreadyExistsError` if keys such as `key.2024` are in the way. An option that does not apply to
    the mode raises `InvalidArgumentError`.
    """
    if not isinstance(client, Client | SyncClient):
        raise InvalidTypeError(f"client must be a Client or a SyncClient, not {type(client)}")
    check_bucket(bucket)
    check_key(key)
    check_choice("mode", mode, ("rb", "wb", "ab", "r+b", "w+b"))
    merged = build_headers(headers, metadata, content_type=content_type)
    target = Target(
        client if isinstance(client, Client) else async_client_of(client), bucket, key, merged
    )
    segment_options = {"segment_size": segment_size, "direct_threshold": direct_threshold}
    if not isinstance(cache, PageCache | None):
        raise InvalidTypeError(f"cache must be a PageCache, not {type(cache).__name__}")

    if mode == "rb":
        attributes = {"content_type": content_type, "metadata": metadata}
        _refuse("reading", buffer_size=buffer_size, **segment_options, **attributes)
        _refuse("reading", **condition_headers(merged))
        read = partial(open_reader, target.client, bucket, key, merged, cache)
        if isinstance(client, Client):
            return Opening(read)
        return SyncFileReader(client, portal_of(client).run(read))

    if "+" in mode:
        _refuse(repr(mode), segmented=segmented or None, **segment_options)
        if mode == "r+b":
            _refuse(repr(mode), **condition_headers(merged))
        if buffer_size is not None:
            buffer_size = check_integer("buffer_size", buffer_size, 1)
        edit = partial(_open_paged, target, mode, cache, buffer_size)
        if isinstance(client, Client):
            return Opening(edit)
        return SyncPagedFile(client, portal_of(client).run(edit))

    _refuse("writing", cache=cache)
    buffer_size = _size("buffer_size", buffer_size, default_buffer_size(target.client))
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


async def _open_paged(
    target: Target, mode: str, cache: PageCache | None, buffer_size: int | None
) -> PagedFile:
    if mode == "w+b":
        return await open_paged(target, None, cache, buffer_size)
    stored, *_ = await discover(target.client, target.bucket, target.key, target.access)
    if stored.number is not None:
        raise InvalidArgumentError(
            'the file is segmented, so it cannot be changed in place; "ab" appends and truncates',
            operation="open",
            bucket=target.bucket,
            key=target.key,
        )
    return await open_paged(target, stored, cache, buffer_size)


def _size(name: str, value: int | None, default: int) -> int:
    return default if value is None else check_integer(name, value, 1)


def _refuse(purpose: str, **options: object) -> None:
    for name, value in options.items():
        if value is not None:
            raise InvalidArgumentError(f"{name} does not apply to {purpose}; leave it out")
