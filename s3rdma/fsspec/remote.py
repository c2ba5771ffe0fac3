"""What blocking and async files share: the requests, which run on the client's loop."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace

from s3rdma._util.buffers import unfilled_bytes
from s3rdma.client import lifetime_of
from s3rdma.errors import AlreadyExistsError, InvalidRangeError, NotFoundError, PreconditionError
from s3rdma.files.object_sink import ObjectSink
from s3rdma.files.sink import Target
from s3rdma.files.writer import FileWriter
from s3rdma.fsspec.errors import NotAFileError
from s3rdma.fsspec.footers import FOOTER_BYTES
from s3rdma.fsspec.info import Info, describe, is_file
from s3rdma.fsspec.store import Keywords, Location, Store
from s3rdma.models import ObjectInfo
from s3rdma.s3.headers import access_headers, pin, same_etag
from s3rdma.s3.operations.attributes import rewrite_headers
from s3rdma.trees.remote import RemoteTree

_UPLOADING_BYTES = 64 << 20


@dataclass(frozen=True, slots=True)
class PinnedObject:
    """The version that `info` describes. A read gives its bytes, or raises."""

    store: Store
    location: Location
    info: Info
    headers: Mapping[str, str]
    tail: bytes = b""  # Its last bytes, if opening it has fetched them.

    async def read_into(self, start: int, view: memoryview) -> None:
        try:
            await self._read_into(start, view)
        except (PreconditionError, NotFoundError, InvalidRangeError):
            self.store.listings.forget([self.location.path])  # So that opening it again helps.
            raise

    async def _read_into(self, start: int, view: memoryview) -> None:
        (bucket, key, version_id), etag = self.location, self.info["ETag"]
        result = await self.store.client.get_into(
            *(bucket, key, view, start, len(view)),
            version_id=version_id,
            if_match=pin(etag, version_id),
            headers=self.headers,
        )
        # Some servers ignore If-Match, and it is not always sent.
        if result.size != len(view) or (etag and result.etag and not same_etag(etag, result.etag)):
            message = "the object has changed since the file was opened; open it again"
            raise PreconditionError(message, operation="read", bucket=bucket, key=key)

    async def read(self, start: int, stop: int) -> bytes:
        if (length := min(stop, self.info["size"]) - start) <= 0:
            return b""
        storage = unfilled_bytes(length)
        with storage.getbuffer() as view:
            await self.read_into(start, view)
        return storage.getvalue()


async def pin_object(
    store: Store, path: str, keywords: Keywords, info: Info | None = None
) -> PinnedObject:
    """The file as `info` or the listings cache describes it, or else as it is now."""
    location = store.locate(path, keywords.get("version_id"))
    hint = store.footers.take(location.path)
    is_latest = not (info or location.version_id or store.version_aware)
    if hint and is_latest:
        guess = PinnedObject(store, location, hint, store.read_headers(keywords))
        with suppress(PreconditionError, NotFoundError, InvalidRangeError):
            tail = await guess.read(max(0, hint["size"] - FOOTER_BYTES), hint["size"])
            return replace(guess, tail=tail)
    elif is_latest:
        # With no bytes or no ETag, no read would show that the listing is out of date.
        listed = store.listings.named(location.path) or ()
        info = next((i for i in listed if is_file(i) and i["size"] and pin(i["ETag"])), None)
    if info is None:
        entry = await store.tree(keywords).entry(location.path, location.version_id)
        if not entry.is_file:
            raise NotAFileError(f"{path!r} is a directory; a file's path is needed")
        info = describe(entry)
    if store.version_aware and location.version_id is None:
        location = location._replace(version_id=info.get("VersionId"))
    return PinnedObject(store, location, info, store.read_headers(keywords))


async def open_writer(
    store: Store,
    target: Location,
    mode: str,
    headers: Mapping[str, str],
    part_size: Callable[[int], int] | None,
) -> FileWriter:
    """To append is to write the object again, provided that nobody else has by then."""
    client, (bucket, key, _), access = store.client, target, access_headers(headers)
    found = None if mode == "wb" else await RemoteTree(client, access).file(target.path)
    old = found.stored if found and isinstance(found.stored, ObjectInfo) else None
    if old and mode == "xb":
        raise AlreadyExistsError("the object exists", bucket=bucket, key=key)
    if old:
        headers = await rewrite_headers(await store.session(bucket), bucket, old, headers)
        if old.etag:
            headers = {"if-match": old.etag, **headers}
    elif mode != "wb":
        headers = {**headers, "if-none-match": "*"}
    sink = ObjectSink(
        Target(client, bucket, key, headers),
        await lifetime_of(client).running(),
        max(_UPLOADING_BYTES, 2 * part_size(1) if part_size else 0),
        part_size=part_size,
    )
    writer = FileWriter(sink, mode)
    if old:
        try:
            async with client.stream(bucket, key, if_match=old.etag, headers=access) as chunks:
                async for chunk in chunks:
                    await writer.write(chunk)
        except BaseException:
            await writer.abort()
            raise
    return writer
