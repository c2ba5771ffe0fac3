"""Reading many spans of one version of an object, each into memory of its own."""

from collections.abc import AsyncGenerator, Callable, Iterable, Sequence
from dataclasses import dataclass

from s3rdma._util.concurrency import for_each
from s3rdma._util.counters import Counters
from s3rdma.errors import IntegrityError, NotFoundError
from s3rdma.memory.buffers import UserBuffer
from s3rdma.memory.gpu_buffer import GpuBuffer
from s3rdma.rdma.provider import Access
from s3rdma.s3.headers import same_etag
from s3rdma.s3.version_pin import VersionPin
from s3rdma.transfer.context import TransferContext
from s3rdma.transfer.download import to_memory
from s3rdma.transfer.download.ranges import RangeReader

# Below this, a copy costs less than a request of the span's own.
SMALL_BYTES = 1 << 20
# Spans this near share a request, and the bytes between them are thrown away.
MAX_GAP_BYTES = 16 << 10


@dataclass(frozen=True, slots=True)
class Span:
    """`target` is filled in place. Or it is a function, which is lent the bytes for one call."""

    start: int
    stop: int
    target: UserBuffer | GpuBuffer | Callable[[memoryview], object]


@dataclass(slots=True)
class _Batch:
    """What one request fetches, or one large span."""

    start: int
    stop: int
    spans: list[Span]


class ScatterReader:
    """Every read comes from the version that the first one met."""

    def __init__(self, context: TransferContext, bucket: str, key: str, counters: Counters) -> None:
        self.version = VersionPin(None)
        self._context = context
        self._bucket, self._key = bucket, key
        self._counters = counters

    async def read(self, start: int, stop: int) -> bytes:
        """Fewer bytes if the object ends before `stop`."""
        if self.version.size >= 0:
            stop = min(stop, self.version.size)
        return await to_memory.read_bytes(self._reader(start, stop))

    async def scatter(self, spans: Iterable[Span]) -> None:
        batches = _batches(spans, self._context.options.base_part_size)
        if not batches:
            return
        if self.version.size < 0:
            await self.read(0, 0)
        if (end := max(batch.stop for batch in batches)) > self.version.size:
            raise self.damaged(f"it has {self.version.size} bytes, but should have {end} or more")
        # The longest first, or it would be left running alone at the end.
        batches.sort(key=lambda batch: batch.start - batch.stop)
        await for_each(batches, self._fetch, at_once=self._context.options.max_concurrency)

    async def verify(self, beginning: bytes, spans: Sequence[Span]) -> bool:
        """Check the object's checksum, if `beginning` and the filled `spans` hold all of it on the
        host, and the server has one. Whether that was so. Raises `IntegrityError`."""
        pieces = [(0, memoryview(beginning))] + [
            (span.start, span.target.view(span.stop - span.start))
            for span in sorted(spans, key=lambda span: span.start)
            if isinstance(span.target, UserBuffer)
        ]

        async def reread(start: int, stop: int) -> AsyncGenerator[memoryview, None]:
            for at, view in pieces:
                if at < stop and start < at + len(view):
                    yield view[max(start - at, 0) : stop - at]

        is_whole = sum(len(view) for _, view in pieces) == self.version.size
        if not (is_whole and self._context.checks_reads and self.version.etag):
            return False
        whole = RangeReader(
            self._context, self._bucket, self._key, 0, None, None, {}, self._context.counters()
        )
        try:
            info = await whole.ask_size()
            if info.size == self.version.size and same_etag(info.etag, self.version.etag):
                await whole.verify(reread)
        except NotFoundError:
            pass  # Deleted since, as it may have been replaced: what was read is still one version.
        finally:
            await whole.cancel()
        return whole.result().verified

    def damaged(self, reason: str) -> IntegrityError:
        return IntegrityError(reason, bucket=self._bucket, key=self._key)

    async def _fetch(self, batch: _Batch) -> None:
        reader, size = self._reader(batch.start, batch.stop), batch.stop - batch.start
        target = batch.spans[0].target
        if len(batch.spans) == 1 and not callable(target):
            await to_memory.fill(reader, target)
            return
        with await self._context.memory.take(size, Access.WRITE) as pooled:
            await reader.read(batch.start, batch.stop, pooled)
            view = pooled.view(size)
            for span in batch.spans:
                piece = view[span.start - batch.start : span.stop - batch.start]
                if callable(span.target):
                    span.target(piece)
                else:
                    await span.target.copy_from(piece)

    def _reader(self, start: int, stop: int) -> RangeReader:
        reader = RangeReader(
            self._context, self._bucket, self._key, start, stop - start, None, {}, self._counters
        )
        reader.version = self.version
        return reader


def _batches(spans: Iterable[Span], most: int) -> list[_Batch]:
    batches: list[_Batch] = []
    shared: _Batch | None = None
    for span in sorted(spans, key=lambda span: span.start):
        if span.start == span.stop:
            continue
        if span.stop - span.start >= SMALL_BYTES and not callable(span.target):
            batches.append(_Batch(span.start, span.stop, [span]))
            continue
        if (
            shared is None
            or span.start > shared.stop + MAX_GAP_BYTES
            or span.stop > shared.start + most
        ):
            batches.append(shared := _Batch(span.start, span.stop, []))
        shared.stop = max(shared.stop, span.stop)
        shared.spans.append(span)
    return batches
