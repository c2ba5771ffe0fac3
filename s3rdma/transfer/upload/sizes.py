"""How large an upload's parts are. A `part_size` that was given is obeyed.

Over HTTP, parts are 8 MiB, which makes a retry cheap. A window costs the same whatever its size,
so by RDMA they grow with the transfer, as long as every worker has one and memory holds them all.
"""

from collections.abc import Mapping

from s3rdma.config.options import MAX_PART_SIZE, MAX_PARTS
from s3rdma.errors import InvalidArgumentError
from s3rdma.rdma import memlock
from s3rdma.transfer.context import TransferContext

MIB = 1 << 20

_PARTS_PER_DOUBLING = 1000
_MAX_WINDOW = 64 * MIB
# NooBaa holds two buffers of one small pool for an RDMA part between these sizes, so enough such
# parts deadlock it. A PutObject does not, at any size.
_NOOBAA_SMALL_PART, _NOOBAA_PART = MIB, 32 * MIB
# What Versity's cuObject server, which does no RDMA for parts, takes in one PutObject.
_MAX_RDMA_PUT = 1 << 30


async def choose_part_size(
    context: TransferContext,
    bucket: str,
    key: str,
    headers: Mapping[str, str],
    size: int,
    *,
    is_staged: bool,
) -> int:
    """For an upload of `size` bytes. At `size` or above, it is one PUT. It may probe first.

    If `is_staged`, each part needs a pooled buffer as long as itself.
    """
    options, support = context.options, context.policy.support
    least = part_size_for(size, options.base_part_size)
    if size <= least or not await _is_free_to_choose(context, bucket, key, headers, size):
        return least
    room = _room(context, 1, is_staged=is_staged)
    if support.refuses_parts:
        return size if size <= min(room, _MAX_RDMA_PUT) else least
    if support.is_noobaa and room >= _NOOBAA_PART:
        return _noobaa_part_size(size, min(room, _MAX_WINDOW))
    share = size // options.max_concurrency
    room = _room(context, options.max_concurrency, is_staged=is_staged)
    return max(min(share, room, _MAX_WINDOW) // MIB * MIB, least)


async def choose_stream_part_size(
    context: TransferContext, bucket: str, key: str, headers: Mapping[str, str]
) -> int:
    """The first part's size, for data that has outgrown `base_part_size`. It may probe first.

    It is larger for NooBaa, and where only data that fits in one part can go by RDMA; but only
    while memory is plentiful, since streams hold their parts for as long as their sources take.
    """
    options, support = context.options, context.policy.support
    if await _is_free_to_choose(context, bucket, key, headers, options.base_part_size):
        is_roomy = context.memory.budget.in_use + _NOOBAA_PART <= options.memory_limit // 4
        fits = _room(context, 1, is_staged=True) >= _NOOBAA_PART
        if (support.is_noobaa or support.refuses_parts) and is_roomy and fits:
            return _NOOBAA_PART
    return options.base_part_size


async def _is_free_to_choose(
    context: TransferContext, bucket: str, key: str, headers: Mapping[str, str], size: int
) -> bool:
    """Whether no size was given, and the parts will go by RDMA."""
    if context.options.part_size or not context.policy.is_eligible(size):
        return False
    return await context.driver.prove(bucket, key, headers)


def _room(context: TransferContext, count: int, *, is_staged: bool) -> int:
    """How large each of `count` windows may be."""
    provider = context.provider
    assert provider is not None
    limits = [provider.scheme.max_window, context.policy.support.max_window or MAX_PART_SIZE]
    if is_staged:
        limits.append(context.options.memory_limit // count)
    # Other transfers lock memory too, whatever `count` is.
    limits.append(memlock.limit_for(provider) // max(2 * count, context.options.max_concurrency))
    return min(limits)


def _noobaa_part_size(size: int, most: int) -> int:
    """The smallest that leaves no part, not even the last, at a size that NooBaa takes badly."""
    if size <= most:
        return size
    least = part_size_for(size, _NOOBAA_PART)
    steps = range(least, most + 1, MIB)
    return next((s for s in steps if not _NOOBAA_SMALL_PART < size % s < _NOOBAA_PART), least)


def part_size_for(size: int, least: int) -> int:
    """Whole MiB, and large enough that 10,000 parts hold `size`."""
    needed = -(-size // (MAX_PARTS << 20)) << 20
    if needed > MAX_PART_SIZE:
        raise InvalidArgumentError(f"{size} bytes are more than 10,000 parts of 5 GiB can hold")
    return max(least, needed)


def stream_part_size(number: int, least: int) -> int:
    """With the total unknown, parts double every 1,000: 8 MiB to start with reaches 7.8 TiB."""
    if number > MAX_PARTS:
        raise InvalidArgumentError("the data needs over 10,000 parts; raise part_size")
    return min(least << (number - 1) // _PARTS_PER_DOUBLING, MAX_PART_SIZE)
