"""Sources that fail, cancellations, crowds, closing, fork and pickle."""

import asyncio
import gc
import multiprocessing
import os
import pickle
import random
import subprocess
import sys
import threading

import anyio
import pytest

from s3rdma import InvalidArgumentError, S3RdmaError
from s3rdma.negotiation import uploads
from s3rdma.s3.operations import multipart
from tests.faults.injector import (
    ABORT,
    COMPLETE,
    CREATE,
    GET,
    LIST_PARTS,
    PART,
    Gate,
    Reply,
    answer,
    refuse,
    stall,
    until,
)
from tests.faults.rig import (
    SMALL,
    assert_all_given_back,
    context_of,
    direct_only,
    open_descriptors,
)
from tests.support.data import MIB, noise
from tests.support.data import PART as PART_SIZE

DATA, OLD, LARGE = noise(SMALL), b"the old object", noise(PART_SIZE + SMALL)


class Mishap(Exception):
    pass


def failing_chunks():
    yield LARGE
    raise Mishap


async def failing_async_chunks():
    yield LARGE
    raise Mishap


def failing_progress(count):
    raise Mishap


class TestNoPartialObjectAndNoOpenUpload:
    """The rig fails any test that leaves an upload open."""

    @pytest.mark.parametrize("source", [failing_chunks, failing_async_chunks])
    async def test_when_the_source_raises(self, rig, source):
        await rig.store(OLD)
        with pytest.raises(Mishap):
            await rig.client().put("bucket", "key", source())
        assert await rig.stored() == OLD
        assert ABORT in rig.faults.seen()

    async def test_when_the_progress_callback_raises(self, rig):
        with pytest.raises(Mishap):
            await rig.client().put("bucket", "key", LARGE, progress=failing_progress)
        assert await rig.stored() is None

    @pytest.mark.parametrize("step", [PART, COMPLETE])
    async def test_when_the_server_refuses(self, rig, step):
        rig.faults.add(refuse(403, "AccessDenied"), step)
        with pytest.raises(PermissionError):
            await rig.client().put("bucket", "key", LARGE)
        assert await rig.stored() is None

    @pytest.mark.parametrize("step", [PART, LIST_PARTS, COMPLETE])
    async def test_when_cancelled_twice(self, rig, step):
        await rig.store(OLD)
        rule, aborting = rig.faults.add(stall, step), Gate()
        rig.faults.add(aborting, ABORT)
        put = asyncio.create_task(rig.client().put("bucket", "key", LARGE))
        await until(lambda: rule.hits)
        put.cancel()
        await aborting.reached()
        put.cancel()
        await asyncio.sleep(0.01)
        aborting.open()
        with pytest.raises(asyncio.CancelledError):
            await put
        assert (await rig.stored(), await rig.open_uploads()) == (OLD, [])

    async def test_when_cancelled_before_the_uploads_id_is_known(self, rig):
        gate = Gate()
        rig.faults.add(gate, CREATE)
        put = asyncio.create_task(rig.client().put("bucket", "key", LARGE))
        await gate.reached()
        put.cancel()
        await asyncio.sleep(0.01)
        gate.open()
        await asyncio.wait([put])
        assert rig.faults.seen() == [CREATE, ABORT]

    async def test_when_an_anyio_scope_is_cancelled(self, rig):
        rule = rig.faults.add(stall, PART)
        async with anyio.create_task_group() as group:
            group.start_soon(rig.client().put, "bucket", "key", LARGE)
            await until(lambda: rule.hits)
            group.cancel_scope.cancel()
        assert await rig.open_uploads() == []

    async def test_when_cancelled_while_the_source_blocks(self, rig):
        blocked, released = threading.Event(), threading.Event()

        def chunks():
            yield LARGE
            blocked.set()
            released.wait()

        put = asyncio.create_task(rig.client().put("bucket", "key", chunks()))
        await until(blocked.is_set)
        put.cancel()
        await asyncio.wait([put])
        released.set()
        assert await rig.stored() is None

    @pytest.mark.parametrize("rdma", ["shm", "off"])
    async def test_when_the_client_is_closed_under_it(self, rig, rdma):
        client, fed, closed = rig.client(rdma=rdma), [], asyncio.Event()

        async def chunks():
            yield LARGE
            await closed.wait()

        put = asyncio.create_task(client.put("bucket", "key", chunks(), progress=fed.append))
        await until(lambda: fed)
        await client.aclose()
        closed.set()
        with pytest.raises(InvalidArgumentError, match="closed"):
            await put
        assert await rig.stored() is None

    @direct_only
    async def test_an_abort_that_hangs_is_given_up_and_logged(self, rig, monkeypatch, caplog):
        client = rig.client(rdma="off")
        with monkeypatch.context() as patch:
            patch.setattr(multipart, "abort", lambda *arguments: asyncio.Future())
            patch.setattr(uploads, "_CLEAN_UP_SECONDS", 0.01)
            with pytest.raises(Mishap):
                await client.put("bucket", "key", failing_chunks())
        (upload,) = await rig.open_uploads()
        assert upload.upload_id in caplog.text
        await client.abort_multipart_upload(upload)


BLOCKED_ON_STDIN = """
import asyncio, contextlib, sys, s3rdma

async def main():
    async with s3rdma.Client(sys.argv[1], rdma="off") as client:
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(client.put("bucket", "key", sys.stdin.buffer), 0.2)

asyncio.run(main())
"""


def test_a_source_that_blocks_for_ever_lets_the_process_exit(faulty_server):
    command = [sys.executable, "-c", BLOCKED_ON_STDIN, faulty_server[0].endpoint_url]
    with subprocess.Popen(command, stdin=subprocess.PIPE) as process:
        assert process.wait(60) == 0


async def test_a_cancelled_download_leaves_the_old_file_and_no_other(rig, tmp_path):
    await rig.store(LARGE)
    (tmp_path / "file").write_bytes(OLD)
    rule = rig.faults.add(stall, where=lambda call: "if-match" in call.headers)
    download = asyncio.create_task(rig.client().download_file("bucket", "key", tmp_path / "file"))
    await until(lambda: rule.hits)
    download.cancel()
    await asyncio.wait([download])
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [OLD]


async def test_a_stream_cannot_skip_the_chunk_that_it_was_cancelled_on(rig):
    await rig.store(LARGE)
    rule = rig.faults.add(stall, GET, where=lambda call: "if-match" in call.headers)
    async with rig.client(hedge=False).stream("bucket", "key") as chunks:
        await anext(chunks)
        second = asyncio.ensure_future(anext(chunks))
        await asyncio.sleep(0)  # It must have begun.
        await until(lambda: rule.hits)
        second.cancel()
        await asyncio.wait([second])
        with pytest.raises(InvalidArgumentError, match="open a new one"):
            await anext(chunks)


async def test_a_fast_source_waits_for_a_slow_server(rig):
    taken, gate, chunk = 0, Gate(), noise(MIB)

    async def two_gibibytes():
        nonlocal taken
        for _ in range(2048):
            taken += MIB
            yield chunk

    rig.faults.add(gate, PART, times=None)
    client = rig.client(memory_limit=3 * PART_SIZE)
    put = asyncio.create_task(client.put("bucket", "key", two_gibibytes()))
    await gate.reached(3)
    await asyncio.sleep(0.05)
    assert (taken, context_of(client).memory.pool._total) == (3 * PART_SIZE + MIB, 3 * PART_SIZE)
    put.cancel()
    await asyncio.wait([put])
    gate.open()


async def test_hundreds_of_tasks_cancelled_at_random_give_everything_back(rig, tmp_path):
    chance = random.Random(1)
    await rig.store(DATA)
    await rig.store(LARGE, "large")
    await rig.witness.aclose()
    await until(lambda: not rig.faults.busy)
    gc.collect()
    before = len(open_descriptors())
    client = rig.client(max_concurrency=8, memory_limit=4 * PART_SIZE)

    async def stream():
        async with client.stream("bucket", "large") as chunks:
            return [len(chunk) async for chunk in chunks]

    small_calls = [
        lambda: client.get("bucket", "key", 0, SMALL),
        lambda: client.get("bucket", "key", 0, 100),
        lambda: client.put("bucket", "key", DATA),
        lambda: client.put("bucket", "key", iter([DATA])),
        lambda: client.download_file("bucket", "key", tmp_path / "file"),
    ]
    large_calls = [stream, lambda: client.put("bucket", "large", LARGE)]

    async def cancel_at_random(call):
        task = asyncio.create_task(call())
        for _ in range(chance.choice([1, 2])):
            for _ in range(chance.randrange(12)):
                await asyncio.sleep(chance.choice([0, 0, 0.001]))
            task.cancel()
        await asyncio.wait([task])
        return task.cancelled() or task.result() is None

    async with client:
        cancelled = 0
        for _ in range(20):
            calls = [*chance.choices(small_calls, k=9), chance.choice(large_calls)]
            cancelled += sum(await asyncio.gather(*map(cancel_at_random, calls)))
        assert cancelled
        assert await client.get("bucket", "key") == DATA
        assert await client.get("bucket", "large") == LARGE
    assert_all_given_back(client)
    assert [path.name for path in tmp_path.iterdir()] in ([], ["file"])
    gc.collect()  # An error's traceback may hold a revoked buffer's mapping.
    await until(lambda: len(open_descriptors()) <= before)
    await rig.witness.__aenter__()


async def test_a_crowd_is_signed_in_turn_and_waiting_is_no_time_out(rig, new_transport):
    class Watched(type(new_transport())):
        async def handle_async_request(self, request):
            limits.append(request.extensions["timeout"])
            return await super().handle_async_request(request)

    limits, gate = [], Gate(answer(Reply(200, {"content-length": "1"})))
    rig.faults.add(gate, times=None)
    client = rig.client(max_concurrency=2, max_attempts=1, transport=Watched())
    async with client:
        session = context_of(client).session
        crowd = asyncio.gather(*(client.head("bucket", "key") for _ in range(200)))
        await gate.reached(2)
        # No clock runs for those who wait: they have not reached the transport.
        assert len(limits) == client.stats.requests == 2
        session._clock_offset = 3600.0
        gate.open()
        await crowd
    hours = [call.headers["x-amz-date"][:11] for call in rig.faults.calls]
    assert hours[0] < min(hours[2:])


def use_in_child(client):
    async def use():
        async with client:
            written = await client.put("bucket", "child", DATA)
            assert (written.path, await client.get("bucket", "key")) == ("shm", DATA)

    asyncio.run(use())


class TestCopiesOfAClient:
    @pytest.mark.filterwarnings("ignore:.*multi-threaded.*fork:DeprecationWarning")
    @direct_only
    async def test_after_a_fork_both_sides_work_and_share_nothing(self, rig):
        client = rig.client(transport=None)
        await client.put("bucket", "key", DATA)
        child = multiprocessing.get_context("fork").Process(target=use_in_child, args=[client])
        child.start()
        await until(lambda: not child.is_alive())
        assert child.exitcode == 0
        assert (await client.put("bucket", "key", DATA)).path == "shm"
        first, theirs, last = (
            (call.peer, call.headers["x-amz-rdma-token"])
            for call in rig.faults.calls
            if call.operation == "PutObject"
        )
        assert first == last
        assert not set(first) & set(theirs)
        assert f"{os.getpid():08x}" in first[1]

    @direct_only
    async def test_a_pickled_client_starts_afresh(self, rig):
        client = rig.client(transport=None)
        await client.put("bucket", "key", DATA)
        async with pickle.loads(pickle.dumps(client)) as copy:
            assert await copy.get("bucket", "key") == DATA
            assert copy.stats.rdma_bytes == SMALL
        assert await client.get("bucket", "key") == DATA
        assert len({call.peer for call in rig.faults.calls if call.operation == GET}) == 2

    @direct_only
    async def test_another_threads_loop_is_refused(self, rig):
        client = await rig.proven_client()
        with pytest.raises(S3RdmaError, match="SyncClient"):
            await asyncio.to_thread(asyncio.run, client.get("bucket", "proof"))
        assert await client.get("bucket", "proof") == bytes(SMALL)
