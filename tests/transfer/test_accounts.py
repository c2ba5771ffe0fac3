"""What a caller is told, and what is held to: paths, progress, require_rdma and the budget."""

import asyncio
import io
import logging

import numpy
import pytest

from s3rdma import Fallback, NotFoundError, RdmaUnavailableError, TransportError
from s3rdma.memory.budget import Holder, MemoryBudget
from s3rdma.rdma.provider import RegistrationError
from s3rdma.rdma.shm import ShmProvider
from s3rdma.rdma.tokens import ShmToken
from s3rdma.transfer import copy
from s3rdma.transfer.upload import object as upload
from s3rdma.transfer.upload.sizes import part_size_for, stream_part_size
from tests.faults.injector import (
    GET,
    PART,
    PUT,
    TOKEN,
    Gate,
    answer,
    cut,
    decline,
    error_reply,
    lose_request,
    refuse,
    rewrite,
    unaware,
    until,
)
from tests.faults.rig import SMALL, context_of, direct_only
from tests.support.data import MIB, noise
from tests.support.data import PART as PART_SIZE

DATA, LARGE = noise(SMALL), noise(2 * PART_SIZE + SMALL)


@direct_only
class TestPaths:
    async def test_parts_and_ranges_mix_and_stats_add_up(self, rig):
        client, buffer = rig.client(), bytearray(len(LARGE))
        rig.faults.add(decline, PART, number=2)
        rig.faults.add(decline, GET, where=lambda c: f"={PART_SIZE}-" in c.headers["range"])
        results = [
            await client.put("bucket", "key", LARGE),
            await client.get_into("bucket", "key", buffer),
        ]
        assert buffer == LARGE
        for result in results:
            assert (result.rdma_bytes, result.http_bytes) == (PART_SIZE + SMALL, PART_SIZE)
            assert (result.path, result.fallbacks) == ("shm+http", {Fallback.DECLINED: 1})
        stats = client.stats
        assert (stats.rdma_bytes, stats.http_bytes) == (2 * (PART_SIZE + SMALL), 2 * PART_SIZE)
        assert (stats.provider, stats.fallbacks) == ("shm", {Fallback.DECLINED: 2})
        assert (stats.requests, stats.retries) == (len(rig.faults.calls), 0)

    async def test_progress_counts_each_byte_once_whatever_is_retried(self, rig, tmp_path):
        client, path, counts = rig.client(), tmp_path / "file", []
        told = {"progress": counts.append}
        rig.faults.add(refuse(500), PART, times=2)
        rig.faults.add(refuse(500), GET)
        rig.faults.add(cut(400), GET, proposed=False)

        async def stream():
            async with client.stream("bucket", "key", **told) as chunks:
                return [chunk async for chunk in chunks]

        for transfer in (
            lambda: client.put("bucket", "key", LARGE, **told),
            lambda: client.put("bucket", "key", io.BytesIO(LARGE), **told),
            lambda: client.get("bucket", "key", **told),
            lambda: client.get_into("bucket", "key", bytearray(len(LARGE)), **told),
            lambda: client.get_ranges("bucket", "key", [(0, len(LARGE))], **told),
            lambda: client.download_file("bucket", "key", path, **told),
            lambda: client.upload_file(path, "bucket", "key", **told),
            stream,
        ):
            counts.clear()
            await transfer()
            assert sorted(counts) == [SMALL, PART_SIZE, PART_SIZE]

    async def test_memory_that_cannot_be_registered_is_a_reason(self, rig, monkeypatch):
        def fail(*arguments):
            raise RegistrationError(Fallback.MEMLOCK, "raise the limit")

        monkeypatch.setattr(ShmProvider, "register", fail)
        client = rig.client()
        await client.put("bucket", "key", DATA)
        assert await client.get("bucket", "key") == DATA
        assert client.stats.fallbacks == {Fallback.MEMLOCK: 2}
        with pytest.raises(RdmaUnavailableError, match="raise the limit"):
            await rig.client(require_rdma=True).put("bucket", "key", DATA)

    async def test_an_allocation_is_the_window_itself(self, rig):
        client = await rig.proven_client()
        async with client.allocate(4 * SMALL) as view:
            assert view == bytes(4 * SMALL)
            array = numpy.frombuffer(view, numpy.float64).reshape(4, -1)
            array[1] = 1.5
            await client.put("bucket", "key", array[1])
            await client.get_into("bucket", "key", array[3])
            assert (array == [[0], [1.5], [0], [1.5]]).all()
        put, get = (ShmToken.decode(call.headers[TOKEN]) for call in rig.faults.calls)
        assert (put.secret, put.offset, get.offset) == (get.secret, SMALL, 3 * SMALL)

    async def test_a_server_cannot_echo_a_token_into_an_error_or_the_log(self, rig, caplog):
        async def echo(call):
            return error_reply(403, "AccessDenied", message=call.headers[TOKEN])

        caplog.set_level(logging.DEBUG, "s3rdma")
        rig.faults.add(echo)
        with pytest.raises(PermissionError) as caught:
            await rig.client().get("bucket", "key")
        secret = rig.faults.calls[0].headers[TOKEN][-32:]
        assert secret not in f"{caught.value} {caught.value!r} {caplog.text}"

    async def test_near_ranges_share_a_request(self, rig):
        await rig.store(LARGE)
        ranges = [(9 * MIB, 10), (0, 10), (5, 10), (1000, 0), (len(LARGE) - 5, 100)]
        pieces = await rig.client().get_ranges("bucket", "key", ranges)
        assert pieces == [LARGE[at : at + count] for at, count in ranges]
        assert len(rig.faults.calls) == 3

    async def test_a_large_copy_goes_in_parts_and_keeps_its_attributes(self, rig, monkeypatch):
        monkeypatch.setattr(copy, "MAX_SINGLE_COPY", PART_SIZE)
        monkeypatch.setattr(copy, "COPY_PART_SIZE", PART_SIZE)
        await rig.store(LARGE, content_type="a/b", metadata={"c": "d"})
        client = rig.client()
        assert (await client.copy("bucket", "key", "bucket", "copy")).etag.endswith('-3"')
        info = await client.head("bucket", "copy")
        assert (info.content_type, info.metadata) == ("a/b", {"c": "d"})
        assert await rig.stored("copy") == LARGE


@direct_only
class TestRequireRdma:
    @pytest.mark.parametrize("behaviour", ["declines", "declines-with-error", "unaware"])
    async def test_eligible_transfers_raise_and_small_ones_pass(self, rig, behaviour):
        rig.server.behaviour = behaviour
        client = rig.client(require_rdma=True)
        await client.put("bucket", "key", b"small")
        await rig.store(DATA, "eligible")
        for data in (DATA, LARGE):
            with pytest.raises(RdmaUnavailableError, match="require_rdma"):
                await client.put("bucket", "key", data)
        with pytest.raises(RdmaUnavailableError, match="require_rdma"):
            await client.get("bucket", "eligible")
        assert await client.get("bucket", "key") == b"small"
        with pytest.raises(NotFoundError):
            await client.get("bucket", "missing")

    async def test_a_passing_failure_is_retried_with_a_token(self, rig):
        client = await rig.proven_client(require_rdma=True)
        rig.faults.add(refuse(503, "SlowDown"))
        rig.faults.add(lose_request)
        assert (await client.put("bucket", "key", DATA)).path == "shm"
        assert rig.faults.seen() == ["PutObject+token"] * 3

    async def test_a_server_that_never_answers_is_not_blamed_on_rdma(self, rig):
        rig.faults.add(lose_request, times=None)
        with pytest.raises(TransportError):
            await rig.client(require_rdma=True).get("bucket", "key")

    async def test_an_emptied_object_is_repaired_before_the_error(self, rig):
        client = await rig.proven_client(require_rdma=True)
        rig.faults.add(unaware, PUT)
        with pytest.raises(RdmaUnavailableError, match="written over HTTP"):
            await client.put("bucket", "key", DATA)
        assert await rig.stored() == DATA

    async def test_half_a_range_is_not_enough(self, rig):
        client = await rig.proven_client(require_rdma=True)
        rig.faults.add(rewrite({"range": "bytes=0-999"}))
        with pytest.raises(RdmaUnavailableError):
            await client.get("bucket", "proof")


@direct_only
class TestTheClientsLimits:
    async def test_requests_in_flight_are_bounded_across_calls(self, rig):
        client, gate = rig.client(max_concurrency=3, rdma="off"), Gate()
        rig.faults.add(gate, times=None)
        puts = asyncio.gather(*(client.put("bucket", f"{n}", DATA) for n in range(12)))
        await gate.reached(3)
        await asyncio.sleep(0.05)
        assert gate.waiting == 3
        gate.open()
        await puts

    async def test_everything_at_once_gets_through_the_smallest_budget(self, rig, tmp_path):
        client = rig.client(max_concurrency=1, memory_limit=PART_SIZE)
        await rig.store(LARGE)
        (tmp_path / "in").write_bytes(LARGE)

        async def pipe(key):
            async with client.stream("bucket", "key") as chunks:
                await client.put("bucket", key, chunks)

        await asyncio.gather(
            pipe("a"),
            pipe("b"),
            client.upload_file(tmp_path / "in", "bucket", "c"),
            client.download_file("bucket", "key", tmp_path / "out"),
        )
        assert [await rig.stored(key) for key in "abc"] == [(tmp_path / "out").read_bytes()] * 3

    async def test_an_upload_starved_by_an_idle_source_says_so(self, rig, monkeypatch, caplog):
        async def once_warned():
            await until(lambda: "raise memory_limit" in caplog.text)
            yield b"data"

        monkeypatch.setattr(upload, "_LONG_WAIT_SECONDS", 0.01)
        client = rig.client(memory_limit=PART_SIZE)
        await asyncio.gather(*(client.put("bucket", key, once_warned()) for key in "ab"))
        assert await rig.stored("a") == await rig.stored("b") == b"data"

    async def test_a_stream_reads_only_so_far_ahead(self, rig):
        async def endless(call):
            start = int(call.headers["range"][6:].partition("-")[0])
            span = f"bytes {start}-{start + PART_SIZE - 1}/{1 << 60}"
            reply = error_reply(206, headers={"content-range": span})
            reply.body = LARGE[:PART_SIZE]
            return await answer(reply)(call)

        rig.faults.add(endless, GET, times=None)
        # No checksum, so that no HEAD asks after an object that only the fault serves.
        client = rig.client(rdma="off", memory_limit=4 * PART_SIZE, checksum=None)
        async with client.stream("bucket", "key") as chunks:
            await anext(chunks)
            await anext(chunks)
            assert chunks.size == 1 << 60
            assert context_of(client).memory.budget.in_use <= 2 * PART_SIZE
        assert len(rig.faults.seen(GET)) <= 3


async def test_the_budget_serves_in_order_and_survives_cancelled_waiters():
    budget = MemoryBudget(10)
    await budget.reserve(8, Holder.NETWORK)
    large, cancelled, small = (
        asyncio.create_task(budget.reserve(nbytes, Holder.NETWORK)) for nbytes in (9, 5, 1)
    )
    await asyncio.sleep(0)
    assert budget.in_use == 8
    cancelled.cancel()
    budget.release(8, Holder.NETWORK)
    large.cancel()  # Granted, and not yet awake.
    await asyncio.wait([large, cancelled, small])
    assert budget.in_use == 1


def test_parts_grow_to_fit_ten_thousand():
    assert part_size_for(10_000 * 8 * MIB, 8 * MIB) == 8 * MIB
    assert part_size_for(10_000 * 8 * MIB + 1, 8 * MIB) == 9 * MIB
    assert sum(stream_part_size(n, 8 * MIB) for n in range(1, 10_001)) > 5 << 40
    with pytest.raises(ValueError, match="10,000"):
        part_size_for(10_000 * (5 << 30) + 1, 8 * MIB)
    with pytest.raises(ValueError, match="10,000"):
        stream_part_size(10_001, 8 * MIB)
