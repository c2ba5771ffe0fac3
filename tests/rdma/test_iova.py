"""The addresses in tokens."""

import mmap
from itertools import pairwise

import pytest

from s3rdma.rdma import iova
from tests.support.data import MIB

ADDRESS = 0x7F12_3456_789A


@pytest.fixture
def space(monkeypatch):
    monkeypatch.setattr(iova.secrets, "randbelow", lambda _: 12345)
    return iova.IovaSpace()


def test_the_same_memory_never_gets_the_same_addresses(space):
    sizes = [1, 4096, 5 * MIB, 64 * MIB, 3 << 30] * 1000

    taken = [space.take(ADDRESS, size) for size in sizes]

    assert list(map(len, taken)) == sizes
    assert all(0 < old.start < old.stop <= new.start for old, new in pairwise(taken))


@pytest.mark.parametrize(
    ("size", "page"), [(1, mmap.PAGESIZE), (3 * MIB, 2 * MIB), (5 << 30, 1 << 30)]
)
def test_the_offset_is_kept_in_the_largest_page_that_could_be_filled(space, size, page):
    assert space.take(ADDRESS, size).start % page == ADDRESS % page


def test_addresses_come_round_only_after_all_are_used_and_stay_pointers(space):
    taken = [space.take(0, 1 << 40) for _ in range(128)]

    assert max(each.stop for each in taken) <= 1 << 47
    assert [new.start < old.start for old, new in pairwise(taken)] == [False] * 126 + [True]


def test_each_process_begins_somewhere_else():
    assert len({iova.IovaSpace().take(0, 1).start for _ in range(3)}) == 3
