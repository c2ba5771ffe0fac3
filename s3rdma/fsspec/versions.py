"""Versions of files, in buckets that keep them."""

from collections.abc import AsyncIterator
from typing import Any

from s3rdma.errors import InvalidArgumentError, PermissionDeniedError, ResponseError
from s3rdma.fsspec.info import Info, describe
from s3rdma.fsspec.paths import VERSION_MARK, strip
from s3rdma.fsspec.store import Store
from s3rdma.s3.headers import same_etag
from s3rdma.s3.operations import versions
from s3rdma.s3.operations.versions import Version
from s3rdma.trees.entries import Entry, missing, split


async def object_version_info(store: Store, path: str, **kwargs: Any) -> list[Info]:
    """A file's versions, newest first, with boto's field names. It needs `version_aware=True`."""
    _check_aware(store)
    bucket, key, _ = store.locate(path)
    return [
        _describe(bucket, version) | {"Key": key}
        async for version in _listed(store, bucket, key, "/")
        if version.entry.key == key and not version.is_delete_marker
    ]


async def is_bucket_versioned(store: Store, bucket: str) -> bool:
    """Whether the bucket keeps a version of each write."""
    bucket = strip(bucket)
    return await versions.is_versioned(await store.session(bucket), bucket, store.account_headers())


async def make_bucket_versioned(store: Store, bucket: str, versioned: bool = True) -> None:
    """Have the bucket keep versions from now on, or stop. Those that it has stay."""
    bucket = strip(bucket)
    session = await store.session(bucket)
    await versions.set_versioning(session, bucket, versioned, store.account_headers())


async def describe_all(store: Store, name: str, depth: int | None) -> list[Info]:
    """Every version under the directory `name`, or else of the file, named with its id."""
    _check_aware(store)
    bucket, key = split(name)
    listed = [v async for v in _below(store, bucket, key and f"{key}/", depth)]
    if key and not listed:
        listed = [v async for v in _listed(store, bucket, key, "/") if v.entry.key == key]
        if not listed:
            raise missing(name)
    found = []
    for version in listed:
        info = _describe(bucket, version)
        if info["type"] == "file" and version.version_id != "null":
            info["name"] += f"{VERSION_MARK}{version.version_id}"
        if not version.is_delete_marker and (info["type"] == "file" or info["name"] != name):
            found.append(info)
    return sorted(found, key=lambda info: info["name"])


async def add_version_ids(
    store: Store, name: str, depth: int | None, stem: str, found: list[Info]
) -> None:
    """To a listing of present files. A listing of versions alone would show deleted folders."""
    bucket, key = split(name)
    files = {info["Key"]: info for info in found if info["type"] == "file"}
    try:
        async for version in _below(store, bucket, (key and f"{key}/") + stem, depth):
            info = files.get(f"{bucket}/{version.entry.key}")
            if info and version.is_latest and same_etag(info["ETag"], version.entry.etag):
                info |= {"VersionId": version.version_id, "IsLatest": True}
    except ResponseError as error:
        if not (isinstance(error, PermissionDeniedError) or error.status == 501):
            raise


async def delete_all(store: Store, bucket: str) -> None:
    """Every version in the bucket, and every delete marker."""

    async def delete(version: Version) -> None:
        key, headers = version.entry.key, store.account_headers()
        await store.client.delete(bucket, key, version_id=version.version_id, headers=headers)

    await store.each([version async for version in _listed(store, bucket, "", None)], delete, None)


def _check_aware(store: Store) -> None:
    if not store.version_aware:
        raise InvalidArgumentError("to list versions, make the file system with version_aware=True")


def _describe(bucket: str, version: Version) -> Info:
    info = describe(Entry.of(bucket, version.entry))
    return info | {"VersionId": version.version_id, "IsLatest": version.is_latest}


async def _below(
    store: Store, bucket: str, prefix: str, depth: int | None
) -> AsyncIterator[Version]:
    async for version in _listed(store, bucket, prefix, None if depth is None else "/"):
        yield version
        if version.entry.is_prefix and depth and depth > 1:
            async for deeper in _below(store, bucket, version.entry.key, depth - 1):
                yield deeper


async def _listed(
    store: Store, bucket: str, prefix: str, delimiter: str | None
) -> AsyncIterator[Version]:
    session, headers = await store.session(bucket), store.account_headers()
    async for version in versions.list_versions(session, bucket, prefix, delimiter, headers):
        yield version
