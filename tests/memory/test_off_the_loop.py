"""Pinning much memory, and letting it go, happen in threads. Here each waits until told to go."""

import asyncio
import threading

import pytest

from s3rdma._util.concurrency import Runtime
from s3rdma.memory.block import QUICK_BYTES
from s3rdma.memory.buffers import close_window, open_window
from s3rdma.memory.manager import MemoryManager
from s3rdma.models import Fallback
from s3rdma.rdma.provider import Access, RegistrationError
from s3rdma.rdma.shm import ShmProvider

LARGE = 2 * QUICK_BYTES
RUNTIME = Runtime()


class Pinning(ShmProvider):
    """It has room for one registration."""

    registers_any_memory = revokes_fully = pins_memory = True

    def __init__(self):
        self.log, self.pinned = [], 0
        self.has_begun, self.may_end = threading.Event(), threading.Event()
        self.may_end.set()
        self._loop_thread = threading.current_thread()

    def step(self, name):
        self.has_begun.set()
        assert self.may_end.wait(60)
        self.log.append(
            (name, "loop" if threading.current_thread() is self._loop_thread else "off")
        )

    def register(self, view, access):
        if self.pinned:
            raise RegistrationError(Fallback.MEMLOCK)
        self.step("pin")
        self.pinned += 1
        return Pinned(self)

    def hold(self):
        self.has_begun.clear()
        self.may_end.clear()

    async def cancel_in_mid_step(self, work):
        self.hold()
        task = asyncio.create_task(work)
        assert await asyncio.to_thread(self.has_begun.wait, 60)
        for _ in range(3):
            task.cancel()
            await asyncio.sleep(0)
        assert not task.done()
        self.may_end.set()
        with pytest.raises(asyncio.CancelledError):
            await task


class Pinned:
    is_ready = True

    def __init__(self, provider):
        self._provider = provider

    def token(self, offset, size):
        return "token"

    def close(self, *, settled=True):
        self._provider.step("unpin")
        self._provider.pinned -= 1


@pytest.fixture
def provider():
    return Pinning()


@pytest.fixture
def memory(provider):
    return MemoryManager(provider, LARGE)


def callers(memory, size=LARGE):
    return memory.wrap(memoryview(bytearray(size)), Access.WRITE)


async def use(buffer, size, *, settled=True):
    await close_window(await open_window(buffer, size, RUNTIME), RUNTIME, settled=settled)


@pytest.mark.parametrize(("size", "where"), [(QUICK_BYTES, "loop"), (LARGE, "off")])
async def test_only_a_small_buffer_is_pinned_on_the_loop(provider, memory, size, where):
    await use(callers(memory, size), size)

    assert provider.log == [("pin", where), ("unpin", where)]


@pytest.mark.parametrize("settled", [True, False])
async def test_an_allocation_counts_by_its_own_size(provider, memory, settled):
    async with memory.allocation(LARGE) as view:
        await use(memory.wrap(view, Access.READ), 1, settled=settled)

    assert provider.log == [("pin", "off"), ("unpin", "off")]


async def test_a_block_that_is_registered_needs_no_thread(memory):
    with await memory.take(LARGE, Access.READ) as buffer:
        await use(buffer, LARGE)

        with pytest.raises(StopIteration):
            use(buffer, LARGE).send(None)


async def test_a_cancel_while_pinning_leaves_nothing_pinned(provider, memory):
    await provider.cancel_in_mid_step(open_window(callers(memory), LARGE, RUNTIME))

    assert provider.log == [("pin", "off"), ("unpin", "off")]


async def test_a_cancel_waits_until_the_token_is_revoked(provider, memory):
    window = await open_window(callers(memory), LARGE, RUNTIME)

    await provider.cancel_in_mid_step(close_window(window, RUNTIME, settled=False))

    assert provider.log == [("pin", "off"), ("unpin", "off")]


async def test_the_pool_waits_for_an_evicted_block_only_when_it_needs_the_room(provider, memory):
    with await memory.take(LARGE, Access.READ) as buffer:
        await use(buffer, LARGE)
    provider.hold()

    with await memory.take(LARGE, Access.WRITE) as buffer:
        assert provider.pinned == 1
        asyncio.get_running_loop().call_later(0.01, provider.may_end.set)
        await use(buffer, LARGE)

    assert provider.log == [("pin", "off"), ("unpin", "off"), ("pin", "off")]
