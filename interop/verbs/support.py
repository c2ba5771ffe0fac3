"""Processes, and what the kernel says that they hold."""

import asyncio
import io
import json
import multiprocessing
import os
import subprocess
import sys
import time
import traceback
from collections import Counter
from contextlib import redirect_stdout

import s3rdma
from interop.verbs.standin import DcInitiator
from s3rdma.cli.app import run
from s3rdma.http.base import Origin
from s3rdma.rdma.verbs.binding import find_binding
from s3rdma.server.service import Service
from tests.support.data import PART

BUCKET = "bucket"
LOOPBACK = Origin("http", "127.0.0.1", 9000)
PATIENCE = 120
_KINDS = ("mr", "qp", "cq", "pd", "srq", "cm_id")
# Forked, since a new interpreter takes many seconds to start in the guest.
_processes = multiprocessing.get_context("fork")


class ServerProcess:
    """The embedded rc server. Of requests with a token, it keeps those for the key "held" waiting
    until `release`, and fails part 2 of the key "mixed". With `dc` it takes those tokens too."""

    def __init__(self, dc=False, **options):
        self._pipe, far_end = _processes.Pipe()
        self._process = _processes.Process(target=_serve, args=(far_end, dc, options), daemon=True)
        self._process.start()
        self.pid = self._process.pid
        self.url = _receive(self._pipe)

    def client(self, **options):
        return s3rdma.Client(self.url, **{"rdma": "rc", "part_size": PART, **options})

    async def has_held_one(self):
        assert await asyncio.to_thread(_receive, self._pipe) == "holding"

    async def release(self):
        """Lets the request go on, and gives the status and body of the answer."""
        self._pipe.send("go")
        return await asyncio.to_thread(_receive, self._pipe)

    def close(self):
        self._process.kill()
        self._process.join()


def _serve(pipe, dc, options):
    def with_faults(app):
        async def faulty(scope, receive, send):
            has_token = b"x-amz-rc-rdma-token" in dict(scope["headers"])
            key = scope["path"].removeprefix(f"/{BUCKET}/") if has_token else None
            if key == "held":
                await _hold(pipe, app, scope, receive, send)
            elif key == "mixed" and b"partNumber=2" in scope["query_string"]:
                await send({"type": "http.response.start", "status": 503})
                await send({"type": "http.response.body"})
            else:
                await app(scope, receive, send)

        return faulty

    service = Service(rdma="rc", buckets=[BUCKET], middleware=with_faults, **options)
    if dc:
        service.app.initiators = [*service.app.initiators, DcInitiator()]
    pipe.send(service.endpoint_url)
    asyncio.run(service.serve())


async def _hold(pipe, app, scope, receive, send):
    answer = {}

    async def record(message):
        answer.update(message)
        await send(message)

    pipe.send("holding")
    await asyncio.to_thread(pipe.recv)
    await app(scope, receive, record)
    pipe.send((answer["status"], answer["body"].decode()))


def _receive(pipe):
    assert pipe.poll(PATIENCE), "the other process says nothing"
    return pipe.recv()


def in_child(function):
    """Calls `function` in a forked process, and fails if it does."""

    def report(pipe):
        try:
            function()
            pipe.send(None)
        except BaseException:
            pipe.send(traceback.format_exc())

    near_end, far_end = _processes.Pipe()
    child = _processes.Process(target=report, args=(far_end,))
    child.start()
    far_end.close()
    try:
        failure = _receive(near_end)
    finally:
        child.kill()
        child.join()
    assert failure is None, failure


def use_binding(name, monkeypatch):
    """ctypes is left to come about by itself, as where pyverbs is not installed."""
    if name == "ctypes":
        monkeypatch.setitem(sys.modules, "pyverbs.device", None)
    assert find_binding().name == name


def doctor(line):
    """The exit status, and the checks by name."""
    with redirect_stdout(io.StringIO()) as output:
        status = run(["doctor", "--json", *line.split()])
    return status, {check["check"]: check for check in json.loads(output.getvalue())["checks"]}


def shell(line):
    subprocess.run(line, shell=True, check=True)


def rails_of(provider):
    return provider.rails.started


def domain_of(provider):
    return rails_of(provider)[0].domain


def listener_of(provider):
    return rails_of(provider)[0].listener


def holdings(pid=None):
    """How many of each kind of verbs object a process has, and how many descriptors."""
    pid = pid or os.getpid()
    threads = set(map(int, os.listdir(f"/proc/{pid}/task")))  # The kernel names the thread.
    counts = Counter(fd=len(os.listdir(f"/proc/{pid}/fd")))
    script = "".join(f"resource show {kind}\n" for kind in _KINDS)
    listings = subprocess.check_output(["rdma", "--json", "--batch", "-"], input=script, text=True)
    for kind, listing in zip(_KINDS, listings.splitlines(), strict=True):
        counts[kind] = sum(entry.get("pid") in threads for entry in json.loads(listing))
    return counts


async def eventually(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline, "it never came about"
        await asyncio.sleep(0.05)
