import gc

import pytest

from s3rdma import Fallback
from s3rdma.memory import buffers
from s3rdma.memory.manager import MemoryManager
from s3rdma.memory.pool import BlockPool
from s3rdma.rdma.provider import Access, RegistrationError
from s3rdma.rdma.shm import ShmProvider
from tests.boto.clients import is_open
from tests.support.data import KIB, MIB, noise


class Exhausted(ShmProvider):
    def allocate(self, nbytes):
        raise OSError("too many open files")


async def test_a_buffer_is_copied_in_steps_both_ways(monkeypatch):
    monkeypatch.setattr(buffers, "_COPY_STEP_BYTES", 300)
    memory, back = bytearray(1100), bytearray(1000)
    buffer = MemoryManager(None, MIB).wrap(memoryview(memory), Access.WRITE).at(100)
    await buffer.copy_from(memoryview(noise(1000)))
    await buffer.copy_to(memoryview(back))
    assert (memory, back) == (bytes(100) + noise(1000), noise(1000))


async def test_memory_that_cannot_be_had_takes_none_of_the_budget():
    memory = MemoryManager(Exhausted(), MIB)
    with pytest.raises(OSError, match="too many"):
        await memory.take(KIB, Access.READ)
    assert memory.budget.in_use == 0
    with pytest.raises(RegistrationError, match="too many") as raised:
        memory.pool.take_within_limit(KIB, Access.READ)
    assert raised.value.reason is Fallback.REGISTRATION


def test_idle_blocks_make_room_for_a_registration():
    pool = BlockPool(ShmProvider(), MIB)
    pool.give_back(pool.take(KIB, Access.READ))

    def open_window():
        if pool._total:
            raise RegistrationError(Fallback.MEMLOCK)
        return "a window"

    assert pool.with_room(open_window) == "a window"


def test_a_dropped_buffer_finds_its_way_back():
    pool = BlockPool(ShmProvider(), MIB)
    cycle = [buffers.PooledBuffer(pool, pool.take_within_limit(MIB, Access.READ))]
    cycle.append(cycle)
    token = cycle[0].window(MIB).token
    del cycle
    gc.collect()
    assert pool.take_within_limit(MIB, Access.READ).window(0, MIB).token == token
    assert is_open(token)
