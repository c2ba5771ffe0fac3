"""What a file has besides its bytes: metadata, tags, an ACL and URLs."""

from collections.abc import Mapping
from typing import Any

from s3rdma._util.validation import check_choice
from s3rdma.fsspec.boto_client import BotoClient
from s3rdma.fsspec.copying import source_pin
from s3rdma.fsspec.paths import strip
from s3rdma.fsspec.store import Keywords, Location, Store, changing
from s3rdma.s3.headers import METADATA_PREFIX, SOURCE_PREFIX, account_headers
from s3rdma.s3.operations import subresources
from s3rdma.s3.operations.attributes import rewrite_headers
from s3rdma.trees.entries import split

_BUCKET_ACLS = ("private", "public-read", "public-read-write", "authenticated-read")
_OBJECT_ACLS = (*_BUCKET_ACLS, "aws-exec-read", "bucket-owner-read", "bucket-owner-full-control")


async def metadata(
    store: Store, path: str, refresh: bool = False, version_id: str | None = None, **kwargs: Any
) -> dict[str, str]:
    """A file's own metadata, never from a cache. As in s3fs, `_` in a name shows as `-`."""
    bucket, key, version_id = store.locate(path, version_id)
    headers = store.read_headers(kwargs)
    found = await store.client.head(bucket, key, version_id=version_id, headers=headers)
    return {_dashed(name): value for name, value in found.metadata.items()}


async def getxattr(store: Store, path: str, attr_name: str, **kwargs: Any) -> str | None:
    """One item of `metadata`, or None."""
    return (await metadata(store, path, **kwargs)).get(_dashed(attr_name))


async def setxattr(
    store: Store, path: str, copy_kwargs: Keywords | None = None, **items: str | None
) -> None:
    """Set items of a file's metadata, or remove those that are None.

    S3 can only copy the object onto itself for this, with boto's parameters in `copy_kwargs`. Its
    other attributes are kept, but for its ACL. If another writer comes between, it raises.
    """
    target, changes = store.locate_target(path), {_dashed(n): v for n, v in items.items()}
    (bucket, key, _), access = target, store.read_headers(copy_kwargs)
    found = await store.client.head(bucket, key, headers=access)
    kept = {name: value for name, value in found.metadata.items() if _dashed(name) not in changes}
    kept |= {name: value for name, value in changes.items() if value is not None}
    given = store.write_headers(copy_kwargs)
    headers = await rewrite_headers(await store.session(bucket), bucket, found, given)
    headers = {n: v for n, v in headers.items() if not n.startswith(METADATA_PREFIX)}
    for name in access.keys() - account_headers(access).keys():  # A customer's key, to read with.
        headers.setdefault(SOURCE_PREFIX + name.removeprefix("x-amz-"), access[name])
    with changing([target.path]):
        headers |= source_pin(found.etag)
        await store.client.copy(bucket, key, bucket, key, metadata=kept, headers=headers)


async def get_tags(store: Store, path: str) -> dict[str, str]:
    """A file's tags."""
    bucket, key, version_id = store.locate(path)
    session, headers = await store.session(bucket), store.account_headers()
    return await subresources.get_tags(session, bucket, key, version_id, headers)


async def put_tags(store: Store, path: str, tags: Mapping[str, str], mode: str = "o") -> None:
    """Replace a file's tags, or with `mode="m"` add to them, which is not atomic."""
    check_choice("mode", mode, ("o", "m"))
    bucket, key, version_id = store.locate(path)
    if mode == "m":
        tags = {**await get_tags(store, path), **tags}
    session, headers = await store.session(bucket), store.account_headers()
    await subresources.put_tags(session, bucket, key, version_id, headers, tags)


async def chmod(store: Store, path: str, acl: str, recursive: bool = False, **kwargs: Any) -> None:
    """Give a file or a bucket a canned ACL, and with `recursive` every file under the path too."""
    name, version_id = store.split_version(strip(path))
    bucket, key = split(name)
    check_choice("acl", acl, _OBJECT_ACLS if key else _BUCKET_ACLS)
    session, headers = await store.session(bucket), store.account_headers(kwargs)
    below = await store.tree().scan(name, None) if recursive and version_id is None else []
    targets = [Location(*split(entry.name)) for entry in below if entry.is_file]
    if not (below and key):
        targets.append(Location(bucket, key, version_id))

    async def set_acl(target: Location) -> None:
        await subresources.put_acl(
            session, bucket, target.key or None, target.version_id, headers, acl
        )

    await store.each(targets, set_acl, None)


async def url(
    store: Store, boto: BotoClient, path: str, expires: int, client_method: str, keywords: Keywords
) -> str:
    options = dict(keywords)
    bucket, key, version_id = store.locate(path, options.pop("version_id", None))
    if client_method == "get_object" and not any(name[:1].isupper() for name in options):
        return await store.client.presign(
            bucket, key, expires_in=expires, version_id=version_id, **options
        )
    version = {} if version_id is None else {"VersionId": version_id}
    return await boto.presign(
        client_method, {"Bucket": bucket, "Key": key, **version, **options}, expires
    )


def _dashed(name: str) -> str:
    return name.replace("_", "-").lower()
