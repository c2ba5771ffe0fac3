"""Making and removing buckets, and their open uploads."""

from contextlib import suppress
from typing import Any

from s3rdma.errors import (
    AlreadyExistsError,
    InvalidArgumentError,
    NotFoundError,
    PermissionDeniedError,
)
from s3rdma.fsspec.errors import NotEmptyError
from s3rdma.fsspec.keywords import object_headers
from s3rdma.fsspec.paths import strip
from s3rdma.fsspec.store import Store, changing
from s3rdma.models import MultipartUpload
from s3rdma.s3 import xml
from s3rdma.s3.request import Request
from s3rdma.trees.entries import missing, split


async def mkdir(
    store: Store,
    path: str,
    create_parents: bool = True,
    acl: str | None = None,
    region_name: str | None = None,
    **kwargs: Any,
) -> None:
    """Make the path's bucket, if need be. A directory exists once there is a file in it.

    `acl` is a canned ACL for the bucket, and `region_name` its region if not the client's.
    """
    bucket, key = split(strip(path))
    if not bucket:
        raise InvalidArgumentError("the path names no bucket")
    exists = await _exists(store, bucket)
    if exists and not key:
        raise AlreadyExistsError("the bucket exists", bucket=bucket)
    if exists:
        return
    if key and not create_parents:
        raise missing(bucket)
    headers = object_headers({"acl": acl})
    with changing([bucket]):
        if region_name is None:
            await store.client.create_bucket(bucket, headers=headers)
            return
        request = Request("CreateBucket", "PUT", bucket, headers=headers)
        if region_name != "us-east-1":
            location = xml.element("LocationConstraint", region_name)
            request.body = xml.document("CreateBucketConfiguration", location)
        await (await store.session(bucket)).call(request)


async def _exists(store: Store, bucket: str) -> bool:
    request = Request("HeadBucket", "HEAD", bucket, headers=store.account_headers())
    try:
        await (await store.session(bucket)).call(request)
    except (NotFoundError, PermissionDeniedError) as error:
        return isinstance(error, PermissionDeniedError)  # It may be writable all the same.
    return True


async def makedirs(store: Store, path: str, exist_ok: bool = False) -> None:
    with suppress(*([FileExistsError] if exist_ok else [])):
        await mkdir(store, path)


async def rmdir(store: Store, path: str) -> None:
    path = strip(path)
    bucket, key = split(path)
    found = await store.tree().scan(path, 1) if bucket else []
    if not found:
        raise missing(path)
    if any(entry.name != path for entry in found):
        raise NotEmptyError(f"{path} is not empty; use rm with recursive=True")
    with changing([path]):
        if key:
            await store.client.delete(bucket, f"{key}/", headers=store.account_headers())
        else:
            await store.client.delete_bucket(bucket)


async def list_multipart_uploads(store: Store, bucket: str) -> list[dict[str, Any]]:
    """The uploads that are open in a bucket, or under a prefix, with boto's field names."""
    return [
        {"Key": upload.key, "UploadId": upload.upload_id, "Initiated": upload.initiated}
        for upload in await _open_uploads(store, bucket)
    ]


async def clear_multipart_uploads(store: Store, bucket: str) -> None:
    """Abort every upload that `list_multipart_uploads` lists, other writers' too."""

    async def abort(upload: MultipartUpload) -> None:
        await store.client.abort_multipart_upload(upload, headers=store.account_headers())

    await store.each(await _open_uploads(store, bucket), abort, None)


async def abort_mpu(store: Store, bucket: str, key: str, mpu: str) -> None:
    """Abort the upload whose id is `mpu`."""
    upload = MultipartUpload(bucket=bucket, key=key, upload_id=mpu)
    await store.client.abort_multipart_upload(upload, headers=store.account_headers())


async def _open_uploads(store: Store, path: str) -> list[MultipartUpload]:
    bucket, key = split(strip(path))
    return [u async for u in store.client.list_multipart_uploads(bucket, key and f"{key}/")]
