import tracemalloc

from s3rdma import ListEntry
from s3rdma.trees import inventory, pair
from s3rdma.trees.filters import Filter


class Listings:
    """More keys than a test could store. Each bucket has the multiples of its name, last first."""

    def __init__(self, count):
        self.count = count

    async def list(self, bucket, prefix):
        for number in reversed(range(0, self.count, int(bucket))):
            yield ListEntry(key=f"{number % 7}/{number}", size=1)


async def test_memory_does_not_grow_with_the_keys(monkeypatch):
    monkeypatch.setattr(pair, "_ITEMS_AT_ONCE", 50)
    monkeypatch.setattr(inventory, "_ROWS_AT_ONCE", 50)
    peaks = []
    for count in (600, 6000):
        tracemalloc.start()
        try:
            with pair.TreePair(Listings(count), ("2", ""), ("3", ""), Filter(), print) as trees:
                await trees.list_both()
                new = sum(copy.present is None for copy in trees.copies())
                assert (new, sum(1 for _ in trees.extras())) == (count / 3, count / 6)
            peaks.append(tracemalloc.get_traced_memory()[1])
        finally:
            tracemalloc.stop()
    assert peaks[1] < peaks[0] + 200_000  # The names alone would take more.
