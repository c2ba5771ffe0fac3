"""Shortening and removing a file, in an order that leaves a prefix of it at every moment."""

from collections.abc import Sequence

from s3rdma._util.text import some_of
from s3rdma.client import Client, lifetime_of
from s3rdma.errors import AlreadyExistsError, NotFoundError, OutcomeUnknownError
from s3rdma.files.segments import (
    Headers,
    Segment,
    find_object,
    list_segments,
    segment_key,
    segment_number,
)
from s3rdma.s3.headers import (
    METADATA_PREFIX,
    access_headers,
    account_headers,
    bare_etag,
    parse_count,
    pin,
)
from s3rdma.s3.operations.attributes import rewrite_headers

_DELETED_SINGLY = 8
# On the empty object that hides a file while it is deleted: how many segments the file had.
_DELETING = "s3rdma-deleting-segments"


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
        await client.delete(bucket, segment.key, headers=account_headers(headers or {}))
    if end > size:
        last = segments[kept - 1]
        await _shorten(client, bucket, last, last.size - (end - size), headers)
    return kept


async def _shorten(
    client: Client, bucket: str, segment: Segment, size: int, headers: Headers
) -> None:
    key, access = segment.key, access_headers(headers or {})
    etag = segment.etag and bare_etag(segment.etag)  # Ceph takes no quotes on a PUT.
    info = await client.head(bucket, key, headers=access)
    session = (await lifetime_of(client).running()).session
    headers = await rewrite_headers(session, bucket, info, headers or {})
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
    """Make room for new segments: delete the object `key`, and the segments of the old file."""
    access = access_headers(headers or {})
    account = account_headers(access)
    keys = [segment.key for segment in await list_segments(client, bucket, key, access)]
    try:
        whole = await client.head(bucket, key, headers=access)
    except NotFoundError:
        whole = None
    interrupted = parse_count(whole.metadata.get(_DELETING)) if whole and not whole.size else None
    count = interrupted or len(keys)
    _check_all_are_segments(bucket, key, keys, count)
    # The first few also show that deleting is allowed, before anything is put in the way.
    for _ in range(min(len(keys), _DELETED_SINGLY)):
        await client.delete(bucket, keys.pop(), headers=account)
    if keys:
        # Behind an empty object, nobody sees the gaps that batches leave for a while.
        marked = {**(headers or {}), METADATA_PREFIX + _DELETING: str(count)}
        await client.put(bucket, key, b"", headers=marked)
        await client.delete_many(bucket, keys[::-1], headers=account)
    if keys or whole:
        await client.delete(bucket, key, headers=account)


def _check_all_are_segments(bucket: str, key: str, keys: Sequence[str], count: int) -> None:
    """A writer leaves an unbroken run from 0, with no leading zeros.

    Anything else, such as `model.2024` or the `backup.tar.000` that `split` makes, may be a file of
    its own. It must not be deleted, and left in place it would be read as part of the new file.
    """
    if not all(_is_below(key, candidate, count) for candidate in keys):
        raise AlreadyExistsError(
            f"{some_of(keys)} would be read as part of the new file, but cannot be told to be the "
            "old one, so nothing was deleted; choose another key, or delete what is in the way",
            operation="open",
            bucket=bucket,
            key=key,
        )


def _is_below(key: str, candidate: str, count: int) -> bool:
    number = segment_number(key, candidate) or 0
    return number < count and candidate == segment_key(key, number)
