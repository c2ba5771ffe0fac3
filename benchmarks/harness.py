"""Interleaved repeats, with each entry in a process of its own so that its CPU and memory are."""

import asyncio
import inspect
import multiprocessing
import re
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AsyncExitStack, ExitStack, contextmanager
from dataclasses import dataclass, field
from multiprocessing.connection import Connection
from pathlib import Path
from statistics import median
from typing import Any

from benchmarks.contenders import Contender


@dataclass
class Entry:
    """One client on one workload. `seconds` and `cpu` are per request, one for each repeat."""

    name: str
    contender: Contender
    workload: Any
    uvloop: bool = False
    packages: Path | None = None  # A folder with another version of s3rdma.
    seconds: list[float] = field(default_factory=list)
    cpu: list[float] = field(default_factory=list)
    peak_bytes: int = 0

    @property
    def median_cpu(self) -> float:
        return median(self.cpu)

    @property
    def median_seconds(self) -> float:
        return median(self.seconds)

    def cpu_to(self, other: "Entry") -> float:
        """Taken round by round, since a shared machine's speed changes within a run."""
        return median(mine / theirs for mine, theirs in zip(self.cpu, other.cpu, strict=True))


def peak_memory() -> int:
    """This program's peak resident set. `ru_maxrss` would count the parent's from before exec."""
    match = re.search(r"VmHWM:\s*(\d+) kB", Path("/proc/self/status").read_text())
    assert match is not None
    return int(match[1]) << 10


@contextmanager
def serving(serve: Callable[..., None], *args: object) -> Iterator[str]:
    """Run `serve(pipe, *args)` in a process of its own. Gives the URL that it sends."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=serve, args=(theirs, *args))
    process.start()
    try:
        yield ours.recv()
    finally:
        process.terminate()
        process.join()


def measure(entries: Sequence[Entry], repeats: int) -> None:
    context = multiprocessing.get_context("spawn")
    with ExitStack() as stack:
        pipes = []
        for entry in entries:
            ours, theirs = context.Pipe()
            process = context.Process(target=_work, args=(entry, theirs))
            usual = list(sys.path)  # A spawned process starts with a copy.
            sys.path[:0] = [str(entry.packages)] if entry.packages else []
            process.start()
            sys.path[:] = usual
            theirs.close()
            stack.callback(process.join)
            stack.callback(process.terminate)
            pipes.append(ours)
        for repeat in range(repeats + 1):
            for entry, pipe in zip(entries, pipes, strict=True):
                pipe.send("go")
                seconds, cpu, entry.peak_bytes = pipe.recv()
                if repeat:  # The first round opens connections and touches memory.
                    entry.seconds.append(seconds / entry.workload.requests)
                    entry.cpu.append(cpu / entry.workload.requests)


def _work(entry: Entry, pipe: Connection) -> None:
    if entry.uvloop:
        import uvloop

        uvloop.run(_rounds(entry, pipe))
    else:
        asyncio.run(_rounds(entry, pipe))


async def _rounds(entry: Entry, pipe: Connection) -> None:
    async with AsyncExitStack() as stack:
        pipe.poll(None)
        await entry.contender.start(stack)
        await entry.workload.prepare(entry.contender, stack)
        while pipe.recv():
            started, cpu_before = time.perf_counter(), time.process_time()
            await entry.workload.run()
            seconds, cpu = time.perf_counter() - started, time.process_time() - cpu_before
            right = entry.workload.check()
            if not (await right if inspect.isawaitable(right) else right):
                raise AssertionError(f"{entry.name} moved the wrong bytes")
            pipe.send((seconds, cpu, peak_memory()))
