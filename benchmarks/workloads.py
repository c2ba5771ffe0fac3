"""What is timed. Each workload sets itself up, yields its round, and can check that round."""

import asyncio
import inspect
import itertools
import random
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from benchmarks.contenders import MIB

SMALL, LARGE, PUT_SIZE = 4096, 256 * MIB, 8 * MIB


def block(size: int) -> bytes:
    return random.Random(size).randbytes(size)


def fill_large(view: memoryview) -> None:
    """With a tag at the start of every MiB, so that no two are alike."""
    for at in range(0, len(view), MIB):
        view[at : at + MIB] = at.to_bytes(8) + _FILLER


def is_large(view: memoryview) -> bool:
    spans = range(0, len(view), MIB)
    return all(bytes(view[at : at + MIB]) == at.to_bytes(8) + _FILLER for at in spans)


_FILLER = block(MIB - 8)


async def drive(
    call: Callable[..., Any], calls: Sequence[tuple[Any, ...]], in_flight: int
) -> list[Any]:
    """Make the calls, `in_flight` at a time. Returns the last result of each lane."""
    remaining = iter(calls)

    async def lane() -> Any:
        result = None
        for arguments in remaining:
            result = await call(*arguments)
        return result

    def blocking_lane(_: int) -> Any:
        result = None
        for arguments in remaining:
            result = call(*arguments)
        return result

    if inspect.iscoroutinefunction(call):
        return await asyncio.gather(*(lane() for _ in range(in_flight)))
    with ThreadPoolExecutor(in_flight) as threads:
        return list(threads.map(blocking_lane, range(in_flight)))


@dataclass
class SmallGets:
    """`call` is "get_range" for a client that is quicker when it is told the size."""

    requests: int
    call: str = "get"
    size = SMALL

    async def prepare(self, client: Any, stack: AsyncExitStack) -> None:
        self.client = client

    async def run(self) -> None:
        arguments = ("bench", "small") if self.call == "get" else ("bench", "small", SMALL)
        call = getattr(self.client, self.call)
        self.results = await drive(call, [arguments] * self.requests, self.client.in_flight)

    def check(self) -> bool:
        return {bytes(result) for result in self.results if result is not None} == {block(SMALL)}


@dataclass
class LargeGets:
    requests: int = 4
    into_bytearray: bool = False
    size: int = LARGE
    key: str = "large"

    async def prepare(self, client: Any, stack: AsyncExitStack) -> None:
        self.client = client
        if self.into_bytearray:
            self.view = memoryview(bytearray(self.size))
        else:
            self.view = await client.new_buffer(stack, self.size)

    async def run(self) -> None:
        await drive(self.client.get_into, [("bench", self.key, self.view)] * self.requests, 1)

    def check(self) -> bool:
        right = is_large(self.view)
        for at in range(0, self.size, MIB):
            self.view[at : at + MIB] = bytes(MIB)
        return right


@dataclass
class Puts:
    """With `sink`, nginx's folder, the stored files are compared; else the objects, read back."""

    sink: Path | None
    requests: int = 64
    size = PUT_SIZE

    async def prepare(self, client: Any, stack: AsyncExitStack) -> None:
        self.client, self.data = client, block(PUT_SIZE)
        self.keys = [str(number) for number in range(client.in_flight)]
        self.source: Any = self.data
        if self.sink is None:
            self.source = await client.new_buffer(stack, PUT_SIZE)
            self.source[:] = self.data
        self._empty_sink()

    async def run(self) -> None:
        keys = itertools.islice(itertools.cycle(self.keys), self.requests)
        calls = [("sink", key, self.source) for key in keys]
        await drive(self.client.put, calls, self.client.in_flight)

    def check(self) -> Any:
        if self.sink is None:
            return self._read_back()
        right = all((self.sink / key).read_bytes() == self.data for key in self.keys)
        self._empty_sink()
        return right

    async def _read_back(self) -> bool:
        return all([await self.client.get("sink", key) == self.data for key in self.keys])

    def _empty_sink(self) -> None:
        # The files are kept, since nginx answers a new one with 201, which awscrt refuses.
        for key in self.keys if self.sink else ():
            (self.sink / key).write_bytes(b"")
