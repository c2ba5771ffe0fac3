"""Blocks, the pool and the quarantine, on `shm`."""

import errno
import os
import weakref
from concurrent.futures import ThreadPoolExecutor

import pytest

from s3rdma.memory.block import Allocations, Block, borrow
from s3rdma.memory.pool import BlockPool, block_size
from s3rdma.models import Fallback
from s3rdma.rdma import memlock
from s3rdma.rdma.provider import Access, RegistrationError
from s3rdma.rdma.quarantine import QUARANTINE_SECONDS, Quarantine
from s3rdma.rdma.shm import ShmProvider
from s3rdma.rdma.tokens import ShmToken
from tests.support.data import KIB, MIB


class Watched(ShmProvider):
    """Logs registrations, and whether each was settled as it closed."""

    def __init__(self, *, revokes_fully=False):
        self.revokes_fully = revokes_fully
        self.log = []

    def register(self, view, access):
        region, log = super().register(view, access), self.log
        log.append("register")

        class Logged:
            token = region.token

            def close(self, *, settled=True):
                log.append("close" if settled else "close in doubt")

        return Logged()


def test_a_block_is_registered_once_and_on_first_use():
    provider = Watched()
    block = Block(provider, MIB, Access.READ)
    assert provider.log == []

    for offset in (0, KIB):
        window = block.window(offset, 10)
        window.close(settled=True)
    block.revoke()

    assert (ShmToken.decode(window.token).offset, ShmToken.decode(window.token).size) == (KIB, 10)
    assert provider.log == ["register", "close"]


@pytest.mark.parametrize("revokes_fully", [True, False])
def test_an_unsettled_window_revokes_its_block(revokes_fully):
    provider = Watched(revokes_fully=revokes_fully)
    block = Block(provider, KIB, Access.WRITE)

    block.window(0, 1).close(settled=False)

    assert provider.log == ["register", "close in doubt"]
    assert block.tainted is not revokes_fully


def test_a_window_of_an_old_registration_does_not_revoke_the_new():
    provider = Watched(revokes_fully=True)
    block = Block(provider, KIB, Access.WRITE)
    first, second = block.window(0, 1), block.window(1, 1)
    first.close(settled=False)
    block.window(2, 1)

    second.close(settled=False)

    assert provider.log == ["register", "close in doubt", "register"]


def test_revoking_under_an_open_window_is_in_doubt():
    provider = Watched()
    block = Block(provider, KIB, Access.WRITE)
    block.window(0, 1)

    block.revoke()

    assert provider.log[-1] == "close in doubt"


def test_a_block_goes_without_the_cycle_collector():
    block = Block(ShmProvider(), KIB, Access.WRITE)
    block.window(0, 1).close(settled=True)
    watch = weakref.ref(block)

    del block

    assert watch() is None


@pytest.mark.parametrize(("settled", "end"), [(True, "close"), (False, "close in doubt")])
def test_borrowed_memory_is_let_go_with_its_window(settled, end):
    provider = Watched()

    borrow(provider, provider.allocate(KIB), Access.READ).close(settled=settled)

    assert provider.log == ["register", end]


def test_borrowed_memory_is_let_go_if_it_gets_no_token(monkeypatch):
    def refuse(*_):
        raise RegistrationError(Fallback.NO_PROVIDER, "gone")

    monkeypatch.setattr(ShmToken, "encode", refuse)
    provider = Watched()

    with pytest.raises(RegistrationError):
        borrow(provider, provider.allocate(KIB), Access.READ)

    assert provider.log == ["register", "close"]


def test_a_refusal_does_not_keep_the_buffer_locked():
    class Full(ShmProvider):
        def register(self, view, access):
            del view
            raise RegistrationError(Fallback.MEMLOCK, "full")

    buffer = bytearray(KIB)
    with pytest.raises(RegistrationError) as refusal:
        borrow(Full(), memoryview(buffer), Access.READ)

    buffer.clear()
    assert refusal.value.reason is Fallback.MEMLOCK


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_forked_child_neither_uses_nor_revokes_its_parents_block():
    block = Block(ShmProvider(), KIB, Access.WRITE)
    descriptor = ShmToken.decode(block.window(0, 1).token).fd

    if (child := os.fork()) == 0:
        try:
            block.window(0, 1)
        except RegistrationError:
            block.revoke()
            os._exit(0)
        finally:
            os._exit(1)

    assert os.waitpid(child, 0)[1] == 0
    os.pwrite(descriptor, b"!", 0)
    assert block.view[:1] == b"!"


def test_an_allocation_is_found_from_a_view_that_lies_wholly_in_it():
    allocations, block = Allocations(), Block(None, 8 * KIB, Access.BOTH)
    whole, block.view = block.view, block.view[KIB : 2 * KIB]
    allocations.add(block)

    assert allocations.find(whole[KIB + 5 : 2 * KIB]) == (block, 5)
    assert allocations.find(whole[KIB : 2 * KIB + 1]) is None
    assert allocations.find(whole[KIB - 1 : 2 * KIB]) is None
    allocations.close()
    assert allocations.find(block.view) is None


@pytest.mark.parametrize(
    ("asked", "given"),
    [(1, 64 * KIB), (64 * KIB + 1, 128 * KIB), (MIB, MIB), (MIB + 1, 2 * MIB), (5 * MIB, 5 * MIB)],
)
def test_block_sizes(asked, given):
    assert block_size(asked) == given


def test_the_pool_reuses_a_block_for_the_same_direction_only():
    pool = BlockPool(ShmProvider(), 4 * MIB)
    block = pool.take(MIB, Access.READ)
    pool.give_back(block)

    assert pool.take(MIB, Access.WRITE) is not block
    assert pool.take(MIB - 1, Access.READ) is block


def test_the_pool_never_reuses_a_tainted_block():
    pool = BlockPool(ShmProvider(), 4 * MIB)
    block = pool.take(MIB, Access.WRITE)
    block.window(0, 1).close(settled=False)

    pool.give_back(block)

    assert pool.take(MIB, Access.WRITE) is not block


def test_the_pool_lets_idle_blocks_go_to_keep_its_limit():
    provider = Watched()
    pool = BlockPool(provider, 2 * MIB)
    idle = pool.take(MIB, Access.READ)
    idle.register()
    pool.give_back(idle)

    large = pool.take(2 * MIB, Access.READ)
    assert provider.log == ["register", "close"]
    assert not pool.drop_idle()

    large.register()
    pool.close()
    pool.give_back(large)
    assert provider.log == ["register", "close"] * 2


def test_threads_never_share_a_block():
    pool = BlockPool(None, MIB)

    def work(mark):
        block = pool.take(1, Access.READ)
        block.view[0] = mark
        os.sched_yield()
        found = block.view[0]
        pool.give_back(block)
        return found

    marks = [*range(256)] * 4
    with ThreadPoolExecutor(8) as threads:
        assert list(threads.map(work, marks)) == marks


def test_quarantine_forbids_the_same_key_on_the_same_memory_for_a_while():
    now = 0
    quarantine = Quarantine(lambda: now)
    quarantine.add(7, range(100, 200))

    assert quarantine.forbids(7, range(199, 300))
    assert quarantine.forbids(7, range(101))
    assert not quarantine.forbids(7, range(200, 300))
    assert not quarantine.forbids(7, range(100))
    assert not quarantine.forbids(8, range(100, 200))
    now = QUARANTINE_SECONDS
    assert not quarantine.forbids(7, range(100, 200))


def test_memlock_is_blamed_only_where_it_can_be_the_cause(monkeypatch):
    monkeypatch.setattr(memlock, "limit", lambda: 8 * MIB)
    assert memlock.blame(errno.ENOMEM).startswith("RLIMIT_MEMLOCK is 8,192 KiB; raise it")
    assert memlock.blame(errno.EFAULT) is None

    monkeypatch.setattr(memlock, "limit", lambda: None)
    assert memlock.blame(errno.ENOMEM) is None
