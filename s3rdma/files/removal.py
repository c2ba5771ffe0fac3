"""Shortening and removing a file, in an order that leaves a prefix of it at every moment."""

from collections.abc import Sequence
from itertools import count, takewhile

from s3rdma.client import Client
from s3rdma.errors import OutcomeUnknownError, PermissionDeniedError
from s3rdma.files.segments import Headers, Segment, find_object, list_segments, segment_key
from s3rdma.s3.headers import access_headers, bare_etag, pin

_DELETED_SINGLY = 8


async def cut_segments(
    client: Client, bucket: str, segments: Sequence[Segment], size: int, headers: Headers = None
) -> int:
    """Keep the first `size` bytes, and return how many segments hold them.

    Segments go one at a time from the top down, since a server may take a batch in any order.
    """
    kept = end = 0
    while end < size:
        end += segments[kept].size
        kept += 1
    for segment in reversed(segments[kept:]):
        await client.delete(bucket, segment.key, headers=access_headers(headers or {}))
    if end > size:
        last = segments[kept - 1]
        await _shorten(client, bucket, last, last.size - (end - size), headers)
    return kept


async def _shorten(
    client: Client, bucket: str, segment: Segment, size: int, headers: Headers
) -> None:
    key, access = segment.key, access_headers(headers or {})
    etag = segment.etag and bare_etag(segment.etag)  # Ceph takes no quotes on a PUT.
    try:
        async with client.stream(
            bucket, key, 0, size, if_match=pin(segment.etag), headers=access
        ) as old:
            await client.put(bucket, key, old, if_match=etag, headers=headers)
    except OutcomeUnknownError:
        stored = await find_object(client, bucket, key, access)
        if stored is None or stored.size != size:
            raise


async def remove_file(client: Client, bucket: str, key: str, headers: Headers = None) -> None:
    """Delete the object `key`, and everything named like one of its segments."""
    access = access_headers(headers or {})
    keys = [segment.key for segment in await list_segments(client, bucket, key, access)]
    hidden = await find_object(client, bucket, key, access) is not None
    # The first few also show that deleting is allowed, before anything is put in the way.
    for _ in range(min(len(keys), _DELETED_SINGLY)):
        await client.delete(bucket, keys.pop(), headers=access)
    if keys and not hidden:
        # Behind an empty object, nobody sees the gaps that batches leave for a while.
        await client.put(bucket, key, b"", headers=headers)
        hidden = True
    await client.delete_many(bucket, keys[::-1], headers=access)
    if hidden:
        await client.delete(bucket, key, headers=access)


async def remove_replaced_segments(
    client: Client, bucket: str, key: str, headers: Headers = None
) -> None:
    """Delete the segmented file that the object `key` hides.

    That is the unbroken run from segment 0, named as a writer names it: `app.log.1`, `report.2024`
    and the `backup.tar.000` that `split` makes are files of their own.
    """
    access = access_headers(headers or {})
    try:
        found = await list_segments(client, bucket, key, access)
    except PermissionDeniedError:
        return  # Writing one object must not need the right to list.
    stored = {segment.key for segment in found}
    keys = list(takewhile(stored.__contains__, (segment_key(key, n) for n in count())))
    await client.delete_many(bucket, keys[::-1], headers=access)
