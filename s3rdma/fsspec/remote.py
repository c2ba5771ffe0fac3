"""What blocking and async files share: the requests, which run on the client's loop."""

from collections.abc import Mapping

from s3rdma._buffers import Buffer
from s3rdma.client import Client
from s3rdma.errors import AlreadyExistsError, PreconditionError
from s3rdma.files.object_sink import ObjectSink
from s3rdma.files.sink import Target
from s3rdma.files.writer import FileWriter
from s3rdma.fsspec.tree import Info, Tree, split
from s3rdma.s3.headers import access_headers, pin, same_etag
from s3rdma.transfer.spaces import unfilled_bytes

_UPLOADING_BYTES = 64 << 20


async def read_into(
    client: Client,
    info: Info,
    version_id: str | None,
    headers: Mapping[str, str],
    start: int,
    view: Buffer,
) -> None:
    """Fill `view` from the version that `info` describes, or raise."""
    bucket, key = split(info["name"])
    etag, length = info["ETag"], len(memoryview(view))
    if_match = pin(etag, version_id)
    result = await client.get_into(
        bucket, key, view, start, length, version_id=version_id, if_match=if_match, headers=headers
    )
    # Some servers ignore If-Match, and it is not always sent.
    if result.size != length or (etag and result.etag and not same_etag(etag, result.etag)):
        message = "the object has changed since the file was opened; open it again"
        raise PreconditionError(message, operation="read", bucket=bucket, key=key)


async def read(
    client: Client,
    info: Info,
    version_id: str | None,
    headers: Mapping[str, str],
    start: int,
    stop: int,
) -> bytes:
    if (length := min(stop, info["size"]) - start) <= 0:
        return b""
    storage = unfilled_bytes(length)
    with storage.getbuffer() as view:
        await read_into(client, info, version_id, headers, start, view)
    return storage.getvalue()


async def open_writer(
    client: Client, path: str, mode: str, headers: Mapping[str, str]
) -> FileWriter:
    """To append is to write the object again, provided that nobody else has by then."""
    bucket, key = split(path)
    access = access_headers(headers)
    old = None if mode == "wb" else await Tree(client, access).file(path)
    if old and mode == "xb":
        raise AlreadyExistsError("the object exists", bucket=bucket, key=key)
    if old:
        kept = {f"x-amz-meta-{name}": value for name, value in old["Metadata"].items()}
        kept |= {"content-type": old["ContentType"], "content-encoding": old["ContentEncoding"]}
        kept["if-match"] = old["ETag"]
        headers = {**{name: value for name, value in kept.items() if value}, **headers}
    elif mode != "wb":
        headers = {**headers, "if-none-match": "*"}
    target, engine = Target(client, bucket, key, headers), await client._lifetime.running()
    writer = FileWriter(ObjectSink(target, engine, _UPLOADING_BYTES, replaces_segments=False), mode)
    if old:
        try:
            async with client.stream(bucket, key, if_match=old["ETag"], headers=access) as chunks:
                async for chunk in chunks:
                    await writer.write(chunk)
        except BaseException:
            await writer.abort()
            raise
    return writer
