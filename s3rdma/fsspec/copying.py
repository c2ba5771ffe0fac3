"""Copies inside the server: of one object, of several into one, and as the first half of a move."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Any, NamedTuple

from s3rdma.client import lifetime_of
from s3rdma.config.options import MAX_PART_SIZE, MAX_PARTS, MIN_PART_SIZE
from s3rdma.errors import InvalidArgumentError, PreconditionError
from s3rdma.fsspec.store import Keywords, Location, Store, changing
from s3rdma.fsspec.transaction import deferrable
from s3rdma.models import ObjectInfo
from s3rdma.s3.headers import SOURCE_PREFIX, build_headers, pinning_headers
from s3rdma.transfer.copy import copy_object
from s3rdma.transfer.upload.multipart import MultipartUploader
from s3rdma.trees.aliases import refuse_alias
from s3rdma.trees.entries import split
from s3rdma.trees.plan import Plan, Step


class _Span(NamedTuple):
    source: Location
    etag: str | None
    start: int
    stop: int


@deferrable()
async def cp_file(store: Store, path1: str, path2: str, **kwargs: Any) -> None:
    """Copy one file inside the server. `preserve_etag=True` copies it in the parts that it was
    uploaded in, at two requests for each."""
    source, target = store.locate(path1, kwargs.pop("version_id", None)), store.locate_target(path2)
    await copy_key(store, source.path, target.path, source.version_id, **kwargs)


async def copy_key(
    store: Store,
    source: str,
    target: str,
    version_id: str | None = None,
    preserve_etag: bool | None = False,
    **kwargs: Any,
) -> None:
    """The paths may be those of directories' markers."""
    if store.names_a_version(target):
        store.locate_target(target)
    if store.names_a_version(source):
        source, version_id = store.split_version(source, version_id)
    origin, headers = Location(*split(source), version_id), store.write_headers(kwargs)
    with changing([target]):
        if preserve_etag:
            context = await lifetime_of(store.client).running()
            ends = (origin.bucket, origin.key), split(target)
            await copy_object(context, *ends, version_id, build_headers(headers), keeps_parts=True)
        else:
            client = store.client
            await client.copy(*origin[:2], *split(target), version_id=version_id, headers=headers)


async def move(store: Store, plan: Plan, batch_size: int | None, keywords: Keywords) -> None:
    """Nothing is removed until all is copied, and then only the version that was."""
    headers, access = store.write_headers(keywords), store.read_headers(keywords)
    # A pin would overrule the caller's own conditions. The removal is pinned either way.
    is_conditional = any(name.startswith(f"{SOURCE_PREFIX}if-") for name in headers)
    etags: dict[str, str | None] = {}
    replaced: list[PreconditionError] = []

    async def copy(step: Step) -> None:
        source, listed = Location(*split(str(step.source.key))), step.source.stored
        etag = (listed and listed.etag) or (await _head(store, source, keywords)).etag
        etags[source.path] = etag
        target = split(step.target_key)
        await refuse_alias(store.client, (source.bucket, source.key), target, access)
        with changing([step.target_key]):
            pinned = headers if is_conditional else headers | source_pin(etag)
            await store.client.copy(source.bucket, source.key, *target, headers=pinned)

    async def remove(path: str) -> None:
        pin = {"if-match": etag} if (etag := etags[path]) else {}
        try:
            await store.client.delete(*split(path), headers=access | pin)
        except PreconditionError as error:
            replaced.append(error)

    await store.each(plan, copy, batch_size)
    with changing(etags):
        await store.each(etags, remove, batch_size)
    if replaced:
        raise PreconditionError(
            f"{len(replaced)} of the sources, this one first, were replaced after their copy; "
            "the new bytes are left where they are",
            operation="mv",
            bucket=replaced[0].bucket,
            key=replaced[0].key,
        )


@deferrable()
async def merge(store: Store, path: str, filelist: list[str], **kwargs: Any) -> None:
    """Join files into `path`, inside the server. All but the last must hold at least 5 MiB."""
    target, sources = store.locate_target(path), [store.locate(name) for name in filelist]
    if not sources:
        raise InvalidArgumentError("filelist is empty; name the files to join")
    found: dict[Location, ObjectInfo] = {}

    async def look(source: Location) -> None:
        found[source] = await _head(store, source, kwargs)

    await store.each(set(sources), look, None)
    spans = []
    for source in sources:
        size = found[source].size
        count = -(-size // MAX_PART_SIZE)
        cuts = [size * n // count for n in range(count + 1)] if size else []
        spans += [_Span(source, found[source].etag, *cut) for cut in pairwise(cuts)]
    if len(spans) > MAX_PARTS or any(s.stop - s.start < MIN_PART_SIZE for s in spans[:-1]):
        raise InvalidArgumentError("S3 joins up to 10,000 files, all but the last of 5 MiB or more")
    await _join(store, spans, target, store.write_headers(kwargs))


def source_pin(etag: str | None, version_id: str | None = None) -> dict[str, str]:
    return {SOURCE_PREFIX + name: v for name, v in pinning_headers(etag, version_id).items()}


async def _head(store: Store, source: Location, keywords: Keywords | None = None) -> ObjectInfo:
    headers = store.read_headers(keywords)
    return await store.client.head(*source[:2], version_id=source.version_id, headers=headers)


async def _join(
    store: Store, spans: list[_Span], target: Location, headers: Mapping[str, str]
) -> None:
    async def copy_part(index: int) -> None:
        (bucket, key, version_id), etag, start, stop = spans[index]
        pin = source_pin(etag, version_id)
        await uploader.copy_part(index + 1, (bucket, key), start, stop, pin, version_id=version_id)

    with changing([target.path]):
        if not spans:
            await store.client.put(target.bucket, target.key, b"", headers=headers)
            return
        context = await lifetime_of(store.client).running()
        async with await MultipartUploader.begin(context, *target[:2], headers, None) as uploader:
            await store.each(range(len(spans)), copy_part, None)
            await uploader.complete()
