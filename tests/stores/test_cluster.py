"""Two `s3rdma serve` processes on one Valkey."""

import asyncio
from contextlib import ExitStack

import pytest

import s3rdma
from s3rdma.cli.server_process import server_process
from tests.support.data import MIB, noise


@pytest.fixture
def nodes(store):
    with ExitStack() as stack:
        options = ("--store", store, "--bucket", "bucket")
        yield dict(stack.enter_context(server_process(*options)) for _ in range(2))


@pytest.mark.parametrize("rdma", ["off", "shm"])
async def test_an_upload_outlives_one_of_its_servers(nodes, rdma):
    (a, doomed), (b, _) = nodes.items()
    data, sent = noise(60 * MIB), []

    def progress(size):
        sent.append(size)
        if len(sent) == 3:
            doomed.kill()

    async with s3rdma.Client([a, b], rdma=rdma, part_size=5 * MIB, max_concurrency=4) as client:
        await client.put("bucket", "k", data, progress=progress)
        assert doomed.wait() == -9
        assert client.stats.retries or client.stats.fallbacks  # It was in use when it died.
        assert await client.get("bucket", "k") == data
        assert [upload async for upload in client.list_multipart_uploads("bucket")] == []


async def test_requests_that_race_through_both(nodes, valkey):
    a, b = nodes
    versions = [bytes([number]) * (2 * MIB + 1) for number in range(4)]
    async with s3rdma.Client(a) as one, s3rdma.Client(b) as other:
        for number in range(20):
            key = f"lock/{number}"
            outcomes = await asyncio.gather(
                one.put("bucket", key, b"0", if_none_match="*"),
                other.put("bucket", key, b"1", if_none_match="*"),
                return_exceptions=True,
            )
            lost = [isinstance(outcome, s3rdma.AlreadyExistsError) for outcome in outcomes]
            assert sorted(lost) == [False, True]
            assert await one.get("bucket", key) == b"%d" % lost.index(False)
            await other.delete("bucket", key)

        async def overwrite(client):
            for data in versions * 3:
                await client.put("bucket", "k", data)

        async def read(client):
            for _ in range(20):
                assert await client.get("bucket", "k") in versions

        await one.put("bucket", "k", versions[0])
        await asyncio.gather(*(work(c) for work in (overwrite, read) for c in (one, other)))
        await one.delete("bucket", "k")
        await other.delete_bucket("bucket")
    assert valkey.keys() == [b"s3rdma:format"]
