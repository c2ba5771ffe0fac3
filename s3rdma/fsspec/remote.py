"""What blocking and async files share: the requests, which run on the client's loop."""

from collections.abc import Mapping
from dataclasses import dataclass

from s3rdma._util.buffers import unfilled_bytes
from s3rdma.client import Client, lifetime_of
from s3rdma.errors import AlreadyExistsError, PreconditionError
from s3rdma.files.object_sink import ObjectSink
from s3rdma.files.sink import Target
from s3rdma.files.writer import FileWriter
from s3rdma.fsspec.info import Info, describe
from s3rdma.s3.headers import access_headers, pin, same_etag
from s3rdma.sync.client import SyncClient, async_client_of
from s3rdma.trees.entries import split
from s3rdma.trees.remote import RemoteTree

_UPLOADING_BYTES = 64 << 20


@dataclass(frozen=True, slots=True)
class PinnedObject:
    """The version that `info` describes. A read gives its bytes, or raises."""

    client: SyncClient
    info: Info
    version_id: str | None
    headers: Mapping[str, str]

    async def read_into(self, start: int, view: memoryview) -> None:
        bucket, key = split(self.info["name"])
        etag, version_id = self.info["ETag"], self.version_id
        result = await async_client_of(self.client).get_into(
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


async def open_writer(
    client: Client, path: str, mode: str, headers: Mapping[str, str]
) -> FileWriter:
    """To append is to write the object again, provided that nobody else has by then."""
    bucket, key = split(path)
    access = access_headers(headers)
    found = None if mode == "wb" else await RemoteTree(client, access).file(path)
    old = found and describe(found)
    if old and mode == "xb":
        raise AlreadyExistsError("the object exists", bucket=bucket, key=key)
    if old:
        kept = {f"x-amz-meta-{name}": value for name, value in old["Metadata"].items()}
        kept |= {"content-type": old["ContentType"], "content-encoding": old["ContentEncoding"]}
        kept["if-match"] = old["ETag"]
        headers = {**{name: value for name, value in kept.items() if value}, **headers}
    elif mode != "wb":
        headers = {**headers, "if-none-match": "*"}
    target, context = Target(client, bucket, key, headers), await lifetime_of(client).running()
    writer = FileWriter(
        ObjectSink(target, context, _UPLOADING_BYTES, replaces_segments=False), mode
    )
    if old:
        try:
            async with client.stream(bucket, key, if_match=old["ETag"], headers=access) as chunks:
                async for chunk in chunks:
                    await writer.write(chunk)
        except BaseException:
            await writer.abort()
            raise
    return writer
