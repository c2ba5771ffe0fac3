"""Cutting a read into ranges, and running them at once."""

import asyncio
import math
from collections.abc import Awaitable, Callable, Iterator

from s3rdma._util.concurrency import Work, wait_shielded
from s3rdma.negotiation.support_cache import SAFE_WINDOW
from s3rdma.rdma import memlock
from s3rdma.transfer.download.ranges import RangeReader

MIB = 1 << 20

_MAX_PARTS_IN_A_RANGE = 4
# A window costs the same whatever its size. Eight in flight keep a link busy.
_MAX_WINDOW = 128 * MIB
_WINDOWS = 8
# From this far away, a connection's share of the link counts for more than a request's cost.
_FAR_SECONDS = 0.01
_FAR_RANGE = 2 * MIB


def spans(start: int, stop: int, step: int) -> Iterator[tuple[int, int]]:
    return ((at, min(at + step, stop)) for at in range(start, stop, step))


def range_size(reader: RangeReader, rest: int, *, is_staged: bool) -> int:
    """For the `rest` of a read into memory that is there already.

    If `is_staged`, each range may need a pooled buffer as long as itself.
    """
    context, options = reader.context, reader.context.options
    part = options.base_part_size
    if reader.ranges_have_claims or options.part_size:
        return part
    roomy = max(options.memory_limit // options.max_concurrency, part) if is_staged else _MAX_WINDOW
    if reader.expects_rdma:
        lockable = memlock.limit_for(context.provider) // (2 * options.max_concurrency)
        cap = context.policy.support.max_window or _MAX_WINDOW
        size = min(_round_up(rest / _WINDOWS), roomy, lockable, cap)
        return max(size // MIB * MIB, SAFE_WINDOW)
    if reader.latency > _FAR_SECONDS:
        share = _round_up(rest / max(options.max_concurrency - 1, 1))  # The first range has one.
        if share < part:
            return max(share, _FAR_RANGE)
    if context.provider:  # A later range may yet go by RDMA.
        return part
    # As few requests as still give every worker one.
    parts = min(math.ceil(rest / (part * options.max_concurrency)), _MAX_PARTS_IN_A_RANGE)
    return min(parts * part, roomy) if is_staged else parts * part


async def read_at_once(
    reader: RangeReader, first: Awaitable[int], rest: Callable[[int], Work[None]]
) -> None:
    """`rest(position)` starts as soon as the head of the `first` range's reply tells the size.

    A read that fits in one range starts no task.
    """
    tasks: list[asyncio.Task[None]] = []
    reader.on_more = lambda position: tasks.append(asyncio.create_task(rest(position)))
    if reader.version.size >= 0:
        reader.begin_known()
    try:
        position = await first
        if tasks:
            await tasks[0]
        elif position < reader.stop:
            await rest(position)
    except BaseException:
        for task in tasks:
            task.cancel()
        try:
            await wait_shielded(tasks)
        finally:
            await reader.cancel()
        raise
    finally:
        reader.on_more = None


def _round_up(size: float) -> int:
    return math.ceil(size / MIB) * MIB
