import asyncio
import contextvars
import gc
import multiprocessing
import pickle
import signal
import subprocess
import sys
import textwrap
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from s3rdma import ConfigurationError, InvalidArgumentError
from s3rdma.sync import SyncClient
from s3rdma.sync.client import portal_of
from tests.support.data import MIB, PART, noise


def interrupt():
    signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)


async def test_inside_a_running_loop(client, bucket):
    client.put(bucket, "a", b"from a coroutine")
    assert client.get(bucket, "a") == b"from a coroutine"


def test_many_threads_share_one_from_its_first_use(server, bucket):
    client = SyncClient(server.endpoint_url)

    def round_trip(number):
        client.put(bucket, str(number), noise(100, number))
        return client.get(bucket, str(number)) == noise(100, number)

    with ThreadPoolExecutor(16) as pool:
        assert all(pool.map(round_trip, range(64)))
    client.close()
    assert client.stats.requests == 128


def test_a_pickled_copy_has_the_options_and_a_life_of_its_own(client, bucket):
    with pickle.loads(pickle.dumps(client)) as copy:
        assert copy.put(bucket, "a", noise(MIB)).path == "shm"
    assert client.stats.rdma_bytes == 0
    assert client.get(bucket, "a") == noise(MIB)


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_parent_and_child_both_work_after_a_fork(client, bucket):
    client.put(bucket, "parent", noise(PART + MIB))

    def child():
        assert client.stats.requests == 0
        with pytest.raises(InvalidArgumentError, match="before the fork"):
            next(chunks)
        assert client.put(bucket, "child", client.get(bucket, "parent")).path == "shm"
        client.close()
        gc.collect()

    with client.stream(bucket, "parent") as chunks:
        process = multiprocessing.get_context("fork").Process(target=child)
        process.start()
        process.join()
        assert process.exitcode == 0
        assert b"".join(chunks) == client.get(bucket, "child") == noise(PART + MIB)


def test_ctrl_c_aborts_an_upload_before_it_is_raised(client, bucket, gate):
    client.put(bucket, "a", noise(MIB))
    gate.hold(bucket, "partNumber=2")
    gate.then(interrupt)
    with pytest.raises(KeyboardInterrupt):
        client.put(bucket, "a", noise(PART + MIB))
    assert not list(client.list_multipart_uploads(bucket))
    assert client.get(bucket, "a") == noise(MIB)


def test_ctrl_c_leaves_no_part_of_a_download(client, bucket, gate, tmp_path):
    gate.hold(bucket, "held")
    gate.then(interrupt)
    with pytest.raises(KeyboardInterrupt):
        client.download_file(bucket, "held", tmp_path / "file")
    assert not list(tmp_path.iterdir())


def test_ctrl_c_while_a_stream_opens(client, bucket, gate):
    gate.hold(bucket, "held")
    gate.then(interrupt)
    with pytest.raises(KeyboardInterrupt), client.stream(bucket, "held"):
        pytest.fail("entered")
    assert not list(client.list(bucket))


def test_a_second_ctrl_c_does_not_wait_for_the_clean_up(client):
    may_finish, finished = threading.Event(), threading.Event()

    async def slow_to_clean_up():
        try:
            interrupt()
            await asyncio.Event().wait()
        finally:
            interrupt()
            await asyncio.to_thread(may_finish.wait)
            finished.set()

    with pytest.raises(KeyboardInterrupt):
        portal_of(client).run(slow_to_clean_up)
    may_finish.set()
    assert finished.wait(60)


def test_close_cancels_the_calls_of_other_threads(client, bucket, gate):
    gate.hold(bucket, "partNumber=2")
    closing = gate.then(client.close)
    with pytest.raises(InvalidArgumentError, match="closed during the call"):
        client.put(bucket, "a", noise(PART + MIB))
    closing.join()
    with client:
        assert not list(client.list_multipart_uploads(bucket))


def test_a_closed_client_refuses_until_it_is_entered_again(client, bucket):
    with client.allocate(MIB):
        client.close()
    client.close()
    with pytest.raises(InvalidArgumentError, match="closed"):
        client.list_buckets()
    with client:
        assert not list(client.list(bucket))


@pytest.mark.parametrize("ending", ["closed", "collected", "failed to start"])
def test_no_thread_is_left(server, bucket, ending):
    before = set(threading.enumerate())
    client = SyncClient(server.endpoint_url, profile="none" if "failed" in ending else None)
    if ending == "failed to start":
        with pytest.raises(ConfigurationError), client:
            pass
    else:
        client.put(bucket, "a", b"")
    started = [t for t in set(threading.enumerate()) - before if t.name.startswith("s3rdma")]
    if ending == "closed":
        client.close()
    elif ending == "collected":
        del client
        for thread in started:
            thread.join(60)
    assert not any(thread.is_alive() for thread in started)


def test_a_callback_sees_the_callers_context_and_the_stats(client, bucket):
    variable, seen = contextvars.ContextVar("variable"), []
    variable.set("mine")
    client.put(bucket, "a", b"abc", progress=lambda _: seen.append((variable.get(), client.stats)))
    assert [(value, stats.http_bytes) for value, stats in seen] == [("mine", 3)]


def test_a_callback_that_calls_back_is_an_error_and_no_deadlock(client, bucket):
    with pytest.raises(InvalidArgumentError, match="callback"):
        client.put(bucket, "a", b"abc", progress=lambda _: client.list_buckets())


def test_a_callback_that_exits_ends_its_call_and_not_the_client(client, bucket):
    with pytest.raises(SystemExit):
        client.put(bucket, "a", noise(PART + MIB), progress=sys.exit)
    assert not list(client.list_multipart_uploads(bucket))


def test_an_unclosed_client_serves_to_the_last_and_lets_the_interpreter_exit(
    client, server, bucket
):
    script = f"""
        import atexit, threading
        atexit.register(lambda: client.upload_file({__file__!r}, {bucket!r}, "at exit"))
        from s3rdma.sync import SyncClient

        client = SyncClient({server.endpoint_url!r}, rdma="shm")
        client.put({bucket!r}, "main", bytes(9 << 20))
        left_open = client.stream({bucket!r}, "main")
        next(left_open.__enter__())

        def outlive_main():
            threading.main_thread().join()
            client.put({bucket!r}, "thread", bytes(9 << 20))

        threading.Thread(target=outlive_main).start()
    """
    ended = subprocess.run(
        [sys.executable, "-c", textwrap.dedent(script)], capture_output=True, text=True
    )
    assert (ended.returncode, ended.stderr) == (0, "")
    assert [entry.key for entry in client.list(bucket)] == ["at exit", "main", "thread"]
