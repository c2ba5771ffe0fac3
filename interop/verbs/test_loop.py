"""The loop runs while memory is pinned and let go. The stand-in holds each such call until the
loop permits it, which it could not if the call were made on the loop, or kept the GIL."""

import asyncio

import pytest

from interop.endpoint import assert_same
from interop.verbs.support import BUCKET
from tests.support.data import MIB, noise

pytestmark = pytest.mark.guest

DATA = noise(2 * MIB)


@pytest.mark.parametrize("kind", ["bytearray", "allocation"])
async def test_the_loop_runs_while_the_kernel_works(mlx5, binding, client, kind):
    async def read():
        if kind == "bytearray":
            return await read_into(bytearray(len(DATA)))
        async with client.allocate(len(DATA)) as memory:
            return await read_into(memory)

    async def read_into(buffer):
        result = await client.get_into(BUCKET, "loop", buffer)
        assert_same(buffer, DATA)
        return result

    await client.put(BUCKET, "loop", DATA)
    mlx5.hold_from, held = len(DATA), 0
    reading = asyncio.create_task(read())
    while not reading.done():
        if mlx5.waiting and not mlx5.permits:
            mlx5.permits, held = 1, held + 1
        await asyncio.sleep(0.01)

    assert ((await reading).path, mlx5.gave_up, held) == ("rc", False, 2)
