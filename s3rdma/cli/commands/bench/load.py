"""The load that `s3rdma bench` puts on an endpoint, from one process or several."""

import asyncio
import multiprocessing
import os
import signal
import time
from array import array
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import AsyncExitStack
from dataclasses import dataclass, field
from multiprocessing.synchronize import Barrier, Event
from threading import BrokenBarrierError
from typing import Any

from s3rdma._util.concurrency import for_each, in_thread, wait_shielded
from s3rdma.client import Client
from s3rdma.errors import IntegrityError
from s3rdma.models import Fallback, TransferResult

_NOISE_BYTES = 1 << 20


@dataclass(frozen=True)
class Load:
    """Each process keeps `concurrency` calls in flight, each on an object of its own."""

    options: dict[str, Any]
    bucket: str
    folder: str
    operation: str
    size: int
    concurrency: int
    processes: int
    duration: float


@dataclass
class Sample:
    provider: str | None = None
    seconds: float = 0.0
    cpu_seconds: float = 0.0
    rdma_bytes: int = 0
    latencies: "array[float]" = field(default_factory=lambda: array("d"))
    fallbacks: Counter[Fallback] = field(default_factory=Counter)

    def add(self, other: "Sample") -> None:
        self.provider = self.provider or other.provider
        self.seconds = max(self.seconds, other.seconds)
        self.cpu_seconds += other.cpu_seconds
        self.rdma_bytes += other.rdma_bytes
        self.latencies += other.latencies
        self.fallbacks += other.fallbacks


async def run_load(load: Load) -> Sample:
    """A cancellation stops the processes, and waits while they remove their objects."""
    context = multiprocessing.get_context("spawn")
    ready, stop = context.Barrier(load.processes), context.Event()
    with ProcessPoolExecutor(load.processes, context, _join, (ready, stop)) as pool:
        loop = asyncio.get_running_loop()
        runs = [loop.run_in_executor(pool, _work, load, n) for n in range(load.processes)]
        try:
            await asyncio.wait(runs, return_when=asyncio.FIRST_EXCEPTION)
        finally:
            stop.set()
            ready.abort()
            await wait_shielded(runs)
    total = Sample()
    for run in runs:
        total.add(run.result())
    return total


# Barriers and events can reach a process only as it starts.
_ready: Barrier
_stop: Event


def _join(ready: Barrier, stop: Event) -> None:
    global _ready, _stop
    _ready, _stop = ready, stop
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent says when to stop.


def _work(load: Load, process: int) -> Sample:
    return asyncio.run(_Worker(load, process).run())


class _Worker:
    def __init__(self, load: Load, process: int) -> None:
        self._load = load
        self._keys = [f"{load.folder}{process}-{lane}" for lane in range(load.concurrency)]
        self._client = Client(**load.options, max_concurrency=max(load.concurrency, 16))
        self._noise = os.urandom(min(load.size, _NOISE_BYTES))
        self._views: dict[str, memoryview] = {}
        self._stored: set[tuple[str, str | None]] = set()
        self._sample = Sample()

    async def run(self) -> Sample:
        async with self._client, AsyncExitStack() as stack:
            self._sample.provider = self._client.stats.provider
            for key in self._keys:
                self._views[key] = await stack.enter_async_context(
                    self._client.allocate(self._load.size)
                )
            try:
                await self._each_key(self._prepare)
                await in_thread(_ready.wait)
                await self._measure()
                await self._each_key(self._verify)
            except BrokenBarrierError:
                pass  # Another process has failed, and its error is the one to show.
            finally:
                await self._clean_up()
        return self._sample

    async def _each_key(self, work: Callable[[str], Any]) -> None:
        await for_each(self._keys, work, at_once=len(self._keys))

    async def _prepare(self, key: str) -> None:
        """Untimed, it also opens the connections and registers the memory."""
        view = self._views[key]
        for start in range(0, len(view), _NOISE_BYTES):
            view[start : start + _NOISE_BYTES] = self._noise[: len(view) - start]
        await self._put(key)

    async def _measure(self) -> None:
        sample, call = self._sample, self._put if self._load.operation == "put" else self._get
        started, cpu_before = time.perf_counter(), time.process_time()

        async def lane(key: str) -> None:
            now = time.perf_counter()
            while True:
                before, result, now = now, await call(key), time.perf_counter()
                sample.latencies.append(now - before)
                sample.rdma_bytes += result.rdma_bytes
                if result.fallbacks:
                    sample.fallbacks.update(result.fallbacks)
                if now - started >= self._load.duration or _stop.is_set():
                    return

        await self._each_key(lane)
        sample.seconds = time.perf_counter() - started
        sample.cpu_seconds = time.process_time() - cpu_before

    async def _verify(self, key: str) -> None:
        view = self._views[key]
        starts = range(0, len(view), _NOISE_BYTES)
        for start in starts:
            view[start] ^= 0xFF  # So that a read which wrote nothing cannot pass.
        await self._get(key)
        if not all(self._noise.startswith(view[at : at + _NOISE_BYTES]) for at in starts):
            raise IntegrityError("the bytes came back changed", bucket=self._load.bucket, key=key)

    async def _put(self, key: str) -> TransferResult:
        result = await self._client.put(self._load.bucket, key, self._views[key])
        self._stored.add((key, result.version_id))
        return result

    async def _get(self, key: str) -> TransferResult:
        return await self._client.get_into(self._load.bucket, key, self._views[key])

    async def _clean_up(self) -> None:
        """By version where there are versions, or a bucket would keep every one for good."""
        bucket = self._load.bucket
        await for_each(
            self._stored,
            lambda stored: self._client.delete(bucket, stored[0], version_id=stored[1]),
            at_once=16,
        )
