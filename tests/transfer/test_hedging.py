import asyncio
from contextlib import suppress

import pytest

from s3rdma.transfer.download import hedging
from tests.faults.injector import GET, Gate, cut, stall
from tests.faults.rig import direct_only
from tests.support.data import PART, noise

pytestmark = direct_only
DATA = noise(3 * PART)


def starts_at(offset):
    return lambda call: call.headers["range"].startswith(f"bytes={offset}-")


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(hedging, "_LEAST_SECONDS", 0.2)


@pytest.mark.parametrize(
    ("rdma", "offset", "fault"),
    [("off", PART, stall), ("shm", PART, stall), ("off", 0, cut(100, stalls=True))],
)
async def test_a_stalled_range_is_ended_and_asked_for_again(rig, rdma, offset, fault):
    client = rig.client(rdma=rdma, read_timeout=None)
    await client.put("bucket", "key", DATA)
    rig.faults.add(fault, GET, where=starts_at(offset))
    result = await client.get_into("bucket", "key", buffer := bytearray(len(DATA)))
    assert (buffer, result.size, result.verified) == (DATA, len(DATA), True)
    assert result.path == ("shm" if rdma == "shm" else "http")
    again = [call for call in rig.faults.calls if call.operation == GET][-1]
    assert again.headers["if-match"] == result.etag


@pytest.mark.parametrize("why", ["all are slow", "turned off", "cannot be revoked"])
async def test_nothing_is_asked_for_again(rig, why):
    await rig.store(DATA)
    gate, client = Gate(), rig.client(hedge=why != "turned off")
    rig.faults.add(
        gate,
        GET,
        where=lambda call: (
            starts_at(PART)(call) or (why == "all are slow" and not starts_at(0)(call))
        ),
        times=None,
    )
    async with client.allocate(len(DATA)) as allocation:
        buffer = allocation if why == "cannot be revoked" else bytearray(len(DATA))
        reading = asyncio.create_task(client.get_into("bucket", "key", buffer))
        await gate.reached()
        await asyncio.sleep(1)
        gate.open()
        await reading
        assert (buffer == DATA, len(rig.faults.seen(GET))) == (True, 3)


async def test_the_other_ranges_start_with_the_head_of_the_first(rig):
    await rig.store(DATA)
    gate = Gate()
    rig.faults.add(cut(100, stalls=True), GET, where=starts_at(0))
    rig.faults.add(gate, GET, times=2)
    reading = asyncio.create_task(rig.client(rdma="off").get("bucket", "key"))
    await gate.reached(2)
    reading.cancel()
    gate.open()
    with pytest.raises(asyncio.CancelledError):
        await reading


async def test_a_read_in_the_clean_up_of_a_cancelled_task_is_hedged_too(rig):
    await rig.store(DATA)
    rig.faults.add(cut(100, stalls=True), GET, where=starts_at(0))

    async def clean_up():
        asyncio.current_task().cancel()
        with suppress(asyncio.CancelledError):
            await asyncio.sleep(0)
        return await rig.client(rdma="off", read_timeout=None).get("bucket", "key")

    assert await asyncio.create_task(clean_up()) == DATA


@pytest.mark.parametrize(("rdma", "offset"), [("off", PART), ("shm", 2 * PART)])
async def test_a_read_of_a_known_version_is_hedged_too(rig, rdma, offset):
    await rig.store(DATA)
    rig.faults.add(stall, GET, where=starts_at(offset))
    client = rig.client(rdma=rdma, read_timeout=None)
    pieces = await client.get_ranges("bucket", "key", [(0, 1), (PART, 2 * PART)])
    assert pieces == [DATA[:1], DATA[PART:]]
