"""The public verbs. They check their arguments, and leave the work to the layers below."""

from __future__ import annotations

import builtins
from collections.abc import AsyncIterable, AsyncIterator, Iterable, Mapping, Sequence
from contextlib import asynccontextmanager
from dataclasses import fields
from functools import partial
from typing import IO, Any, Literal, Self

import httpx

from s3rdma._util.buffers import BytesLike, flat_view
from s3rdma._util.counters import Progress
from s3rdma._util.dlpack import is_on_gpu
from s3rdma._util.localfs import PathLike, check_path
from s3rdma._util.telemetry import stream_span, traced
from s3rdma._util.validation import (
    check_bucket,
    check_callback,
    check_choice,
    check_integer,
    check_key,
    check_keys,
    check_ranges,
    check_text,
    check_upload,
)
from s3rdma.config.options import (
    MAX_PARTS,
    AddressingStyle,
    BotoCredentials,
    ChecksumName,
    Options,
    RdmaMode,
    Verify,
)
from s3rdma.config.rdma import RdmaSettings
from s3rdma.models import (
    BucketInfo,
    ListedPart,
    ListEntry,
    MultipartUpload,
    ObjectInfo,
    Stats,
    TransferResult,
    UploadedPart,
)
from s3rdma.s3.headers import build_headers
from s3rdma.s3.operations import buckets, multipart, objects
from s3rdma.transfer import tensors
from s3rdma.transfer.context import TransferContext
from s3rdma.transfer.copy import copy_object
from s3rdma.transfer.download import to_memory
from s3rdma.transfer.download.ranges import RangeReader
from s3rdma.transfer.download.stream import ObjectStream, open_stream
from s3rdma.transfer.download.to_file import download_file
from s3rdma.transfer.lifetime import Lifetime
from s3rdma.transfer.upload.multipart import MultipartUploader, begin_for_caller
from s3rdma.transfer.upload.object import Upload
from s3rdma_signing import Credentials

Headers = Mapping[str, str] | None


class Client:
    """An asyncio S3 client. Make one, share it, and close it with `async with` or `aclose`.

    It connects on entry or on first use. The first seven options are found as in boto3 when left
    out, and so are proxies.

    Args:
        endpoint_url: A URL, or the URLs of several nodes of one store.
        region, profile, credentials, anonymous, addressing_style: As in boto3.
        verify: A CA bundle's path, an `ssl.SSLContext`, or False.
        rdma: "auto" uses RDMA where this host has a NIC for it. "dc", "rc" or "shm" starts that
            provider or raises, and "off" keeps to HTTP.
        rdma_settings: Which device and ports to use, and how.
        require_rdma: Raise `RdmaUnavailableError` where a transfer would fall back to HTTP.
        rdma_threshold: Smaller transfers use HTTP.
        part_size: The size of ranges and parts, from 5 MiB to 5 GiB. By default it is chosen for
            each transfer.
        max_concurrency: Requests in flight, for the whole client.
        memory_limit: Bounds the client's own buffers, but not the caller's.
        checksum: Sent with writes, and turns on the checking of reads. "auto" is CRC32C unless
            boto3's settings say otherwise. None saves a pass over the data, and checks nothing.
        checksum_metadata: Also keep the checksum in the metadata, for servers that keep none.
        max_attempts: For each request. By default five, and more within `retry_timeout` seconds
            while the server throttles or restarts.
        hedge: Ask again for a range that is far slower than the others of its read.
        connect_timeout, read_timeout: Seconds to connect, and seconds without progress.
        transport: Any `httpx.AsyncBaseTransport`, in place of the client's own. It costs a copy.

    Keywords that several verbs take:
        version_id: A version in a versioned bucket.
        if_match, if_none_match: An ETag, or "*". If the condition fails, the verb raises
            `PreconditionError`, or `NotModifiedError` for a read's `if_none_match`. On a write they
            keep concurrent writers apart only if the server tests them atomically; NooBaa does not.
        headers: Further request headers, such as those for encryption or tags.
        progress: Called on the loop with the size of each range or part that has been moved.

    Every verb may raise these, all under `S3RdmaError`: `InvalidArgumentError`, `InvalidTypeError`,
    `ClosedError`, `ConfigurationError`, `TransportError`, `PermissionDeniedError`, `NotFoundError`
    and any other `ResponseError`. One that moves bytes may raise `RdmaUnavailableError`.
    """

    def __init__(
        self,
        endpoint_url: str | Sequence[str] | None = None,
        *,
        region: str | None = None,
        profile: str | None = None,
        credentials: Credentials | BotoCredentials | None = None,
        anonymous: bool = False,
        addressing_style: AddressingStyle | None = None,
        verify: Verify | None = None,
        rdma: RdmaMode = "auto",
        rdma_settings: RdmaSettings | None = None,
        require_rdma: bool = False,
        rdma_threshold: int = 1 << 20,
        part_size: int | None = None,
        max_concurrency: int = 16,
        memory_limit: int = 512 << 20,
        checksum: ChecksumName | Literal["auto"] | None = "auto",
        checksum_metadata: bool = False,
        max_attempts: int | None = None,
        retry_timeout: float = 30.0,
        hedge: bool = True,
        connect_timeout: float | None = 10.0,
        read_timeout: float | None = 60.0,
        transport: httpx.AsyncBaseTransport | None = None,
    ) -> None:
        given = locals()
        self._lifetime = Lifetime(Options(**{f.name: given[f.name] for f in fields(Options)}))

    async def __aenter__(self) -> Self:
        await self._lifetime.reopen()
        return self

    async def __aexit__(self, *exc_info: object) -> None:
        await self.aclose()

    async def aclose(self) -> None:
        """Close every connection, and revoke all registered memory."""
        await self._lifetime.aclose()

    def __reduce__(self) -> tuple[Any, ...]:
        options = self._lifetime.options
        return partial(
            type(self), **{f.name: getattr(options, f.name) for f in fields(options)}
        ), ()

    @property
    def stats(self) -> Stats:
        """The totals so far, as a snapshot."""
        context = self._lifetime.context
        return Stats() if context is None else context.totals.stats()

    @traced
    async def put(
        self,
        bucket: str,
        key: str,
        data: BytesLike | IO[bytes] | Iterable[bytes] | AsyncIterable[bytes],
        *,
        content_type: str | None = None,
        content_encoding: str | None = None,
        metadata: Headers = None,
        if_match: str | None = None,
        if_none_match: str | None = None,
        headers: Headers = None,
        progress: Progress | None = None,
    ) -> TransferResult:
        """Store `data`, in one request if it is small and else in parallel parts.

        A buffer or tensor is sent with no copy. Any other source passes through the client's own
        buffers. If the call raises, the key holds the old object or the new, whole.

        Args:
            data: A contiguous buffer or DLPack tensor, which must not change until the call
                returns; a binary file, read from its position; or an iterable of bytes.
            content_type, content_encoding, metadata: Stored with the object. Values are ASCII.
            if_match, if_none_match, headers, progress: See `Client`.

        Raises:
            AlreadyExistsError: `if_none_match="*"` found an object.
            OutcomeUnknownError: A reply was lost, and the retry cannot tell if the write happened.
            IntegrityError: The server holds other bytes than were sent.
        """
        merged = build_headers(
            headers,
            metadata,
            content_type=content_type,
            content_encoding=content_encoding,
            if_match=if_match,
            if_none_match=if_none_match,
        )
        context = await self._context_for(bucket, key, progress)
        async with context.counters(progress) as counters:
            upload = Upload(context, bucket, key, merged, counters)
            return await (
                tensors.put(context, upload, [data]) if is_on_gpu(data) else upload.put(data)
            )

    @traced
    async def upload_file(
        self,
        path: PathLike,
        bucket: str,
        key: str,
        *,
        content_type: str | None = None,
        content_encoding: str | None = None,
        metadata: Headers = None,
        if_match: str | None = None,
        if_none_match: str | None = None,
        headers: Headers = None,
        progress: Progress | None = None,
        resume: bool = False,
    ) -> TransferResult:
        """Store the file at `path`, as `put` would, within `memory_limit`.

        Args:
            resume: Leave the upload open if it fails or is killed. The same call, made again on
                this machine, then sends only the parts that are missing, and reads the others to
                check them. Those count in the result's `size`, but not for a path or `progress`.
            content_type, content_encoding, metadata: Stored with the object. Values are ASCII.
            if_match, if_none_match, headers, progress: See `Client`.

        Raises:
            IntegrityError: The file changed meanwhile, so nothing was stored.
            OSError: The file cannot be read.
        """
        merged = build_headers(
            headers,
            metadata,
            content_type=content_type,
            content_encoding=content_encoding,
            if_match=if_match,
            if_none_match=if_none_match,
        )
        context = await self._context_for(bucket, key, progress)
        async with context.counters(progress) as counters:
            upload = Upload(context, bucket, key, merged, counters)
            return await upload.put_file(check_path(path), resume=resume)

    @traced
    async def get(
        self,
        bucket: str,
        key: str,
        offset: int = 0,
        length: int | None = None,
        *,
        version_id: str | None = None,
        if_match: str | None = None,
        if_none_match: str | None = None,
        headers: Headers = None,
        progress: Progress | None = None,
    ) -> bytes:
        """Read an object, or part of one, as bytes that all come from one version.

        Up to `part_size` (8 MiB) it takes one request, and above that parallel ranges. A whole
        object is checked against the server's checksum. The bytes' path is in `stats`.

        Args:
            offset, length: By default all of it. A length past the object's end is clipped.
            version_id, if_match, if_none_match, headers, progress: See `Client`.

        Raises:
            InvalidRangeError: `offset` is past the object's end.
            PreconditionError: The object changed during the read.
            IntegrityError: The bytes do not match their checksum.
        """
        merged = build_headers(headers, if_match=if_match, if_none_match=if_none_match)
        context = await self._context_for(bucket, key, progress)
        # It returns no result, so only `progress` needs counters of the call's own.
        async with context.totals if progress is None else context.counters(progress) as counters:
            reader = RangeReader(context, bucket, key, offset, length, version_id, merged, counters)
            return await to_memory.read_bytes(reader)

    @traced
    async def get_into(
        self,
        bucket: str,
        key: str,
        buffer: BytesLike,
        offset: int = 0,
        length: int | None = None,
        *,
        version_id: str | None = None,
        if_match: str | None = None,
        if_none_match: str | None = None,
        headers: Headers = None,
        progress: Progress | None = None,
    ) -> TransferResult:
        """Read as `get` does, with no copy, into the start of `buffer`.

        The result's `size` is how much was read, and `verified` says whether a checksum covered it.
        If the call raises, the buffer may be part-filled.

        Args:
            buffer: Any writable, contiguous buffer or DLPack tensor, on the CPU or a CUDA device.
            offset, length: In the object. By default all of it.
            version_id, if_match, if_none_match, headers, progress: See `Client`.

        Raises:
            InvalidArgumentError: The buffer is too small. Otherwise as `get`.
        """
        merged = build_headers(headers, if_match=if_match, if_none_match=if_none_match)
        context = await self._context_for(bucket, key, progress)
        async with context.counters(progress) as counters:
            reader = RangeReader(context, bucket, key, offset, length, version_id, merged, counters)
            if is_on_gpu(buffer):
                return await tensors.read_into(reader, buffer, length)
            with flat_view(buffer, writable=True) as view:
                return await to_memory.read_into(reader, view, length)

    @traced
    async def get_ranges(
        self,
        bucket: str,
        key: str,
        ranges: Iterable[tuple[int, int]],
        *,
        version_id: str | None = None,
        if_match: str | None = None,
        headers: Headers = None,
        progress: Progress | None = None,
    ) -> builtins.list[bytes]:
        """Read `(offset, length)` pairs from one version, and return their bytes in that order.

        Ranges within 256 KiB of each other share a request. Keywords and errors are those of `get`.
        """
        merged = build_headers(headers, if_match=if_match)
        context = await self._context_for(bucket, key, progress)
        async with context.counters(progress) as counters:

            def new_reader(offset: int, length: int) -> RangeReader:
                return RangeReader(
                    context, bucket, key, offset, length, version_id, merged, counters
                )

            return await to_memory.read_ranges(
                new_reader, check_ranges(ranges), context.options.base_part_size
            )

    @asynccontextmanager
    async def stream(
        self,
        bucket: str,
        key: str,
        offset: int = 0,
        length: int | None = None,
        *,
        version_id: str | None = None,
        if_match: str | None = None,
        if_none_match: str | None = None,
        headers: Headers = None,
        progress: Progress | None = None,
    ) -> AsyncIterator[ObjectStream]:
        """Read in order: `async with client.stream(...) as chunks: async for chunk in chunks`.

        It holds up to four chunks ahead, within `memory_limit`. Arguments and errors are those of
        `get`. A missing object raises on entry, and a wrong checksum in place of the last chunk.
        """
        merged = build_headers(headers, if_match=if_match, if_none_match=if_none_match)
        context = await self._context_for(bucket, key, progress)
        async with context.counters(progress) as counters:
            reader = RangeReader(context, bucket, key, offset, length, version_id, merged, counters)
            with stream_span(bucket, key, reader.result):
                async with open_stream(reader) as chunks:
                    yield chunks

    @traced
    async def download_file(
        self,
        bucket: str,
        key: str,
        path: PathLike,
        *,
        version_id: str | None = None,
        if_match: str | None = None,
        if_none_match: str | None = None,
        headers: Headers = None,
        progress: Progress | None = None,
        resume: bool = False,
    ) -> TransferResult:
        """Save an object, within `memory_limit`. `path` is replaced atomically, or not at all.

        Args:
            resume: Keep what has arrived, beside `path`, if the call fails or is killed. The same
                call then fetches only the rest, unless the object has changed. It costs a HEAD.
                Kept bytes count in the result's `size`, but not for a path or `progress`.
            version_id, if_match, if_none_match, headers, progress: See `Client`.

        Raises:
            OSError: The file cannot be written. Otherwise as `get`.
        """
        merged = build_headers(headers, if_match=if_match, if_none_match=if_none_match)
        context = await self._context_for(bucket, key, progress)
        async with context.counters(progress) as counters:
            reader = RangeReader(context, bucket, key, 0, None, version_id, merged, counters)
            return await download_file(reader, check_path(path), resume=resume)

    @asynccontextmanager
    async def allocate(self, nbytes: int) -> AsyncIterator[memoryview]:
        """Zeroed memory that is registered once, for any number of transfers to or from it.

        Slices and NumPy arrays over it count too. It is the caller's, outside `memory_limit`.
        """
        nbytes = check_integer("nbytes", nbytes)
        async with (await self._lifetime.running()).memory.allocation(nbytes) as view:
            yield view

    @traced
    async def head(
        self,
        bucket: str,
        key: str,
        *,
        version_id: str | None = None,
        if_match: str | None = None,
        if_none_match: str | None = None,
        headers: Headers = None,
    ) -> ObjectInfo:
        """An object's size, ETag, metadata and other attributes, in one request.

        Raises `NotFoundError` if there is none. See `Client` for the keywords.
        """
        merged = build_headers(headers, if_match=if_match, if_none_match=if_none_match)
        context = await self._context_for(bucket, key)
        return await objects.head(context.session, bucket, key, merged, version_id)

    async def list(
        self,
        bucket: str,
        prefix: str = "",
        delimiter: str | None = None,
        *,
        start_after: str | None = None,
        page_size: int | None = None,
        headers: Headers = None,
    ) -> AsyncIterator[ListEntry]:
        """The objects whose keys start with `prefix`, in order, fetched a page at a time.

        With `delimiter`, keys that hold it after the prefix come as one entry with `is_prefix`.
        """
        texts = {"prefix": prefix, "delimiter": delimiter, "start-after": start_after}
        query = {n: v for n, v in texts.items() if v is not None and check_text(n, v)}
        if page_size is not None:
            query["max-keys"] = str(check_integer("page_size", page_size, 1))
        session = (await self._context_for_bucket(bucket)).session
        async for entry in buckets.list_objects(session, bucket, query, build_headers(headers)):
            yield entry

    @traced
    async def delete(
        self,
        bucket: str,
        key: str,
        *,
        version_id: str | None = None,
        if_match: str | None = None,
        headers: Headers = None,
    ) -> None:
        """Delete an object. A key that is not there is no error.

        With `if_match`, an object with another ETag stays, and `PreconditionError` is raised. That
        costs a HEAD first, and is atomic only on a server that tests the condition too.
        """
        merged = build_headers(headers, if_match=if_match)
        context = await self._context_for(bucket, key)
        await objects.delete(context.session, bucket, key, merged, version_id)

    @traced
    async def delete_many(
        self, bucket: str, keys: Iterable[str], *, headers: Headers = None
    ) -> None:
        """Delete objects, 1,000 to a request. It stops at the first request with a refusal."""
        context = await self._context_for_bucket(bucket)
        await objects.delete_many(context.session, bucket, check_keys(keys), build_headers(headers))

    @traced
    async def copy(
        self,
        source_bucket: str,
        source_key: str,
        bucket: str,
        key: str,
        *,
        version_id: str | None = None,
        content_type: str | None = None,
        metadata: Headers = None,
        if_match: str | None = None,
        if_none_match: str | None = None,
        headers: Headers = None,
    ) -> TransferResult:
        """Copy inside the server, in parts above 5 GiB. Attributes not given are the source's.

        `version_id` is the source's; the conditions are on the target. Conditions on the source
        go in `headers`, as `x-amz-copy-source-if-match` and the like. `metadata` replaces all of
        the source's. The result's `path` is "server".
        """
        merged = build_headers(
            headers,
            metadata,
            content_type=content_type,
            if_match=if_match,
            if_none_match=if_none_match,
        )
        check_bucket(source_bucket)
        check_key(source_key)
        context = await self._context_for(bucket, key)
        source = (source_bucket, source_key)
        return await copy_object(
            context,
            source,
            (bucket, key),
            version_id,
            merged,
            replaces_metadata=metadata is not None,
        )

    async def presign(
        self,
        bucket: str,
        key: str,
        *,
        method: Literal["GET", "PUT", "HEAD", "DELETE"] = "GET",
        expires_in: int = 3600,
        version_id: str | None = None,
        headers: Headers = None,
    ) -> str:
        """A URL that works for `expires_in` seconds, 7 days at most, if sent with `headers`."""
        check_choice("method", method, ("GET", "PUT", "HEAD", "DELETE"))
        seconds = check_integer("expires_in", expires_in, 1, 7 * 24 * 3600)
        session = (await self._context_for(bucket, key)).session
        query = objects.version_query(version_id)
        return await session.presign(method, bucket, key, query, build_headers(headers), seconds)

    @traced
    async def create_bucket(self, bucket: str, *, headers: Headers = None) -> None:
        """Create a bucket in the client's region. Raises `AlreadyExistsError` if it is taken."""
        context = await self._context_for_bucket(bucket)
        await buckets.create_bucket(context.session, bucket, build_headers(headers))

    @traced
    async def delete_bucket(self, bucket: str) -> None:
        """Delete a bucket, which must be empty."""
        await buckets.delete_bucket((await self._context_for_bucket(bucket)).session, bucket)

    @traced
    async def list_buckets(self) -> builtins.list[BucketInfo]:
        """The buckets that the credentials own."""
        return await buckets.list_buckets((await self._lifetime.running()).session)

    @traced
    async def create_multipart_upload(
        self,
        bucket: str,
        key: str,
        *,
        content_type: str | None = None,
        content_encoding: str | None = None,
        metadata: Headers = None,
        headers: Headers = None,
    ) -> MultipartUpload:
        """Begin an upload, which stays open until it is completed or aborted.

        A condition in `headers` is tested when it is completed.
        """
        merged = build_headers(
            headers, metadata, content_type=content_type, content_encoding=content_encoding
        )
        context = await self._context_for(bucket, key)
        return await begin_for_caller(context, bucket, key, merged)

    @traced
    async def upload_part(
        self,
        upload: MultipartUpload,
        number: int,
        data: BytesLike,
        *,
        headers: Headers = None,
        progress: Progress | None = None,
    ) -> UploadedPart:
        """Send part `number`, from 1 to 10,000, in one request. Keep the result for completing.

        `data` is a buffer or a tensor, as for `put`. All parts but the last need at least 5 MiB.
        Raises `NotFoundError` if the upload is no longer open.
        """
        number = check_integer("number", number, 1, MAX_PARTS)
        check_callback("progress", progress)
        context = await self._context_for_upload(upload)
        async with context.counters(progress) as counters:
            uploader = MultipartUploader(context, upload, build_headers(headers), counters)
            if is_on_gpu(data):
                return await tensors.upload_part(context, uploader, number, data)
            with flat_view(data) as view:
                return await uploader.send_view(number, view)

    @traced
    async def list_parts(
        self, upload: MultipartUpload, *, headers: Headers = None
    ) -> builtins.list[ListedPart]:
        """The parts that the server holds, by number."""
        context = await self._context_for_upload(upload)
        return await multipart.list_parts(context.session, upload, build_headers(headers))

    @traced
    async def complete_multipart_upload(
        self,
        upload: MultipartUpload,
        parts: Iterable[UploadedPart | ListedPart],
        *,
        if_match: str | None = None,
        if_none_match: str | None = None,
        headers: Headers = None,
    ) -> TransferResult:
        """Make the object from `parts`, in any order, once the RDMA ones' sizes are checked.

        If it raises, the upload stays open.
        """
        merged = build_headers(headers, if_match=if_match, if_none_match=if_none_match)
        context = await self._context_for_upload(upload)
        uploader = MultipartUploader(context, upload, upload.completion_headers | merged)
        uploader.adopt(parts)
        return await uploader.complete()

    @traced
    async def abort_multipart_upload(
        self, upload: MultipartUpload, *, headers: Headers = None
    ) -> None:
        """Discard an upload and its parts. One that is gone already is no error."""
        context = await self._context_for_upload(upload)
        await multipart.abort(context.session, upload, build_headers(headers))

    async def list_multipart_uploads(
        self, bucket: str, prefix: str = "", *, headers: Headers = None
    ) -> AsyncIterator[MultipartUpload]:
        """The open uploads whose keys start with `prefix`."""
        check_text("prefix", prefix)
        session = (await self._context_for_bucket(bucket)).session
        async for upload in multipart.list_uploads(session, bucket, prefix, build_headers(headers)):
            yield upload

    async def _context_for(
        self, bucket: str, key: str, progress: Progress | None = None
    ) -> TransferContext:
        check_bucket(bucket)
        check_key(key)
        check_callback("progress", progress)
        return await self._lifetime.running()

    async def _context_for_bucket(self, bucket: str) -> TransferContext:
        check_bucket(bucket)
        return await self._lifetime.running()

    async def _context_for_upload(self, upload: MultipartUpload) -> TransferContext:
        check_upload(upload)
        return await self._context_for(upload.bucket, upload.key)


def lifetime_of(client: Client) -> Lifetime:
    """For the layers of this package that stand on a client. It is not public."""
    return client._lifetime  # noqa: SLF001
