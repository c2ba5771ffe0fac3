"""A read into memory takes long ranges, unless something depends on a range being one part."""

import math
import re

import pytest

from s3rdma._util.checksums import checksum_of
from s3rdma.transfer.download import schedule
from tests.faults.injector import GET
from tests.faults.rig import direct_only
from tests.support.data import MIB, noise

pytestmark = direct_only
PART = 8 * MIB
DATA = noise(11 * PART)


@pytest.fixture(autouse=True)
def never_far(monkeypatch):
    monkeypatch.setattr(schedule, "_FAR_SECONDS", math.inf)


async def parts_in_each_range(rig, **options):
    buffer = bytearray(len(DATA))
    await rig.client(**{"part_size": None} | options).get_into("bucket", "key", buffer)
    assert buffer == DATA
    ranges = [call.headers["range"] for call in rig.faults.calls if call.operation == GET]
    spans = sorted([int(end) for end in re.findall(r"\d+", text)] for text in ranges)
    return [(last + 1 - first) / PART for first, last in spans]


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"rdma": "off", "max_concurrency": 1}, [1, 4, 4, 2]),
        ({"rdma": "off", "max_concurrency": 5}, [1, 2, 2, 2, 2, 2]),
        ({"rdma": "off", "max_concurrency": 16}, [1] * 11),
        ({"rdma": "shm", "max_concurrency": 1, "part_size": PART}, [1] * 11),
        ({"rdma": "off", "max_concurrency": 1, "part_size": PART}, [1] * 11),
    ],
)
async def test_ranges_are_as_long_as_still_gives_every_worker_one(rig, options, expected):
    await rig.store(DATA)
    assert await parts_in_each_range(rig, **options) == expected


async def test_ranges_follow_the_parts_where_each_has_a_checksum(rig):
    async def with_its_checksum(call):
        reply = await call.forward()
        return reply.edit({"x-amz-checksum-crc32c": checksum_of("crc32c", reply.body)})

    await rig.store(DATA)
    rig.faults.add(with_its_checksum, GET, times=11)
    assert await parts_in_each_range(rig, rdma="off", max_concurrency=1) == [1] * 11
