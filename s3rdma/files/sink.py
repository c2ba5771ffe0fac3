"""What both ways of writing share: a buffer, cut into pieces that upload in the background."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

from s3rdma._util.counters import Counters
from s3rdma.client import Client, lifetime_of
from s3rdma.files.upload_queue import UploadQueue
from s3rdma.models import TransferResult
from s3rdma.s3.headers import access_headers

_BUFFER_SIZE = 64 << 20


@dataclass(frozen=True, slots=True)
class Target:
    """Where a file goes. Requests that create an object take `headers`, the rest `access`."""

    client: Client
    bucket: str
    key: str
    headers: Mapping[str, str]

    @property
    def access(self) -> Mapping[str, str]:
        return access_headers(self.headers)


def default_buffer_size(client: Client) -> int:
    return min(_BUFFER_SIZE, lifetime_of(client).options.memory_limit // 4)


class Sink(ABC):
    """Its methods are called one at a time, and after any of them raises, only `discard` is."""

    def __init__(self, target: Target, queue: UploadQueue) -> None:
        self.target = target
        self.queue = queue
        self._counters = Counters()
        self._buffer = bytearray()
        self._pieces = self._sent = 0
        self._borrowed: list[memoryview] = []

    @property
    def size(self) -> int:
        return self._sent + len(self._buffer)

    def result(self) -> TransferResult:
        return self._counters.result()

    async def write(self, view: memoryview, *, immutable: bool) -> None:
        """Memory that can change is not used after this returns."""
        await self._take(view, immutable=immutable)
        if self._borrowed:
            await self.queue.drain()
            self._give_back()

    async def truncate(self, size: int) -> None:
        if size >= self._sent:
            del self._buffer[size - self._sent :]
        else:
            await self._cut_stored(size)
            self._sent, self._buffer = size, bytearray()

    async def discard(self) -> None:
        """Stop at once, and leave nothing half done on the server."""
        self._buffer = bytearray()
        try:
            await self.queue.cancel()
        finally:
            self._give_back()

    @abstractmethod
    def check_truncate(self, size: int) -> None:
        """Raise if the file cannot be cut there."""

    @abstractmethod
    async def end_segment(self) -> None: ...

    @abstractmethod
    async def finish(self) -> None: ...

    @abstractmethod
    async def salvage(self) -> None:
        """The caller has given up. Store what is of use all the same."""

    @abstractmethod
    def _buffer_limit(self) -> int: ...

    @abstractmethod
    async def _take(self, view: memoryview, *, immutable: bool) -> None: ...

    @abstractmethod
    async def _store(self, index: int, data: memoryview) -> None:
        """Upload the file's piece `index`, counting from 0."""

    @abstractmethod
    async def _cut_stored(self, size: int) -> None: ...

    async def _gather(self, view: memoryview, start: int, stop: int) -> None:
        while start < stop:
            end = min(stop, start + self._buffer_limit() - len(self._buffer))
            self._buffer += view[start:end]
            start = end
            if len(self._buffer) == self._buffer_limit():
                await self._send_buffer()

    async def _send_buffer(self) -> None:
        if self._buffer:
            await self._send(memoryview(self._buffer), borrowed=False)
            self._buffer = bytearray()

    async def _send(self, piece: memoryview, *, borrowed: bool) -> None:
        if borrowed:
            self._borrowed.append(piece)
        upload = partial(self._store, self._pieces, piece)
        await self.queue.add(upload, 0 if borrowed else len(piece))
        self._pieces += 1
        self._sent += len(piece)

    def _give_back(self) -> None:
        """A view that is left over would keep the caller from resizing or closing its buffer."""
        while self._borrowed:
            self._borrowed.pop().release()
