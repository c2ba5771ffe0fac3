from fsspec.caching import ReadAheadCache
from hypothesis import given
from hypothesis import strategies as st

from s3rdma.fsspec.extents import ExtentCache

DATA = bytes(range(256))
reads = st.lists(st.tuples(st.integers(0, 255), st.integers(1, 100), st.booleans()), max_size=20)


def read_all(block, reads):
    fetched = []

    def fetch(start, stop):
        fetched.extend(range(start, stop))
        return DATA[start:stop]

    def fetch_into(start, view):
        view[:] = fetch(start, start + len(view))

    cache = ExtentCache(block, fetch, len(DATA), fetch_into)
    for start, length, into in reads:
        wanted = DATA[start : start + length]
        if into:
            cache.read_into(start, memoryview(found := bytearray(len(wanted))))
        else:
            found = cache._fetch(start, start + length)
        assert found == wanted
    return cache, fetched


@given(st.integers(1, 300), reads)
def test_any_reads_give_the_files_bytes_in_bounded_memory(block, reads):
    cache, _ = read_all(block, reads)
    assert isinstance(cache, ReadAheadCache)
    assert sum(map(len, cache._extents.values())) <= 9 * block + 100


@given(st.integers(101, 300), reads)
def test_no_byte_is_fetched_twice_while_there_is_room(block, reads):
    _, fetched = read_all(block, reads)
    assert len(fetched) == len(set(fetched))
