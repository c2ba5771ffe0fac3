"""One `DirectTransport` on several event loops, and in several processes."""

import asyncio
import gc
import subprocess
import sys

import s3rdma
from s3rdma.http import DirectTransport

FORKING = """
import os, sys, s3rdma
from s3rdma.http import DirectTransport

with s3rdma.SyncClient(sys.argv[1], rdma="off", transport=DirectTransport(), max_attempts=1) as c:
    c.put("bucket", "key", b"data")
    if not os.fork():
        print(c.get("bucket", "key"), c.stats.retries, flush=True)
        c.close()
        os._exit(0)
    os.wait()
    print(c.get("bucket", "key"), c.stats.retries)
"""


def test_on_a_second_loop_with_nothing_left_open(server):
    client = server.client(transport=DirectTransport(), rdma="off", max_attempts=1)
    asyncio.run(client.put("bucket", "key", b"data"))
    assert asyncio.run(client.get("bucket", "key")) == b"data"
    assert client.stats.retries == 0
    del client
    gc.collect()  # A socket that was left open would warn.


def test_on_two_loops_at_once(server):
    options = {"transport": DirectTransport(), "rdma": "off", "max_attempts": 1}
    with s3rdma.SyncClient(server.endpoint_url, **options) as first:
        first.put("bucket", "key", b"data")
        with s3rdma.SyncClient(server.endpoint_url, **options) as second:
            assert second.get("bucket", "key") == b"data"
        assert (first.get("bucket", "key"), first.stats.retries) == (b"data", 0)


def test_after_a_fork(server):
    command = [sys.executable, "-c", FORKING, server.endpoint_url]
    assert subprocess.check_output(command, text=True, timeout=120) == "b'data' 0\n" * 2
