"""Which steps have their data in the bucket."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Mapping
from itertools import accumulate

from s3rdma.adios.index import Index, Step
from s3rdma.adios.sidecar import Record
from s3rdma.adios.store import Listing

# By default ADIOS2 starts each step at a multiple of this, and writes no padding before it must.
_STRIPE_SIZE = 4096


def is_lost(name: str, listing: Listing, index: Index, record: Record | None) -> bool:
    """Whether a data file has no object and should. ADIOS2 stores none for an empty file."""
    if name in listing:
        return False
    return bool(record) or not listing or any(at for _, at in index.starts(name))


def find_restart(index: Index, record: Record | None, name: str) -> int | None:
    """As `Index.restarts_at`, which cannot see it if all the earlier steps start at 0 too.

    `record` must be one of the steps that are in md.0 now.
    """
    restart = index.restarts_at(name)
    if restart is None and record and record.size(name):
        return next((n for n, at in index.starts(name) if n >= record.steps and not at), None)
    return restart


def steps_not_stored(index: Index, listing: Listing, record: Record | None) -> list[int]:
    """The steps whose data never reached the bucket, or not all of it."""
    if record:
        sizes = {name: record.size(name) for name in record.files}
        steps = set(range(record.steps, len(index.steps)))
    else:
        sizes = {name: file.size for name, file in listing.items()}
        steps = set()
    for name in index.data_files:
        # Steps that were appended to a new local file have offsets that the old one has too.
        if (restart := index.restarts_at(name)) is not None:
            steps |= {step for step, _ in index.starts(name) if step >= restart}
    return sorted(steps | steps_past_the_end(index, sizes))


def steps_in_pieces(index: Index, record: Record, lost: Iterable[tuple[str, int]]) -> set[int]:
    """The steps with bytes in `lost`, which are recorded segments by data file and number."""
    numbers: dict[str, list[int]] = {}
    for name, number in lost:
        numbers.setdefault(name, []).append(number)
    steps = set()
    for name in numbers:
        bounds = list(accumulate((piece.size for piece in record.files[name]), initial=0))
        starts = sorted((at, step) for step, at in index.starts(name) if step < record.steps)
        # Of the steps that start at one offset, only the last has written anything there.
        owners = dict(starts)
        offsets = list(owners)
        for number in numbers[name]:
            low, high = bounds[number : number + 2]
            if low < high:
                first = max(bisect_right(offsets, low) - 1, 0)
                steps |= {owners[at] for at in offsets[first : bisect_left(offsets, high)]}
    return steps


def steps_past_the_end(index: Index, sizes: Mapping[str, int]) -> set[int]:
    """The steps whose data is absent or short in data files of these sizes."""
    steps = set()
    for name in index.data_files:
        starts = index.starts(name)
        following = [at for _, at in starts[1:]]
        for (number, _), then in zip(starts, [*following, None], strict=True):
            if sizes.get(name, 0) < _least_size(index.steps[number], name, then):
                steps.add(number)
    return steps


def _least_size(step: Step, name: str, next_start: int | None) -> int:
    """How long a data file must be to hold a step. Without `ends` it is a guess from md.idx."""
    if step.ends is not None:
        return step.ends.get(name, 0)
    start, flushed = step.starts[name], step.flushed.get(name, 0)
    if next_start is None:
        return flushed or start + 1  # A last step that wrote no array looks the same.
    if next_start > start:
        return max(flushed, start + 1, next_start - _STRIPE_SIZE + 1)
    return flushed
