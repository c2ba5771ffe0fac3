"""Data, in chunks under random names. A blob is written once, and then belongs to one record."""

import secrets
import time
from collections.abc import Generator, Iterable, Sequence
from contextlib import closing, suppress
from typing import NamedTuple, Self

from s3rdma.server.errors import S3Error
from s3rdma.server.store.kv import Conflict, Guard, KeyValueStore

CHUNK_BYTES = 1 << 20
Changes = dict[bytes, bytes | None]

# Marks a blob that no record owns yet, so that a crash leaves nothing behind for good. Its value
# is the time of the last chunk. Every write to the blob, and its deletion, is guarded by that.
_UNOWNED = b"unowned/"
_ABANDONED_SECONDS = 3600


class Blob(NamedTuple):
    name: str
    size: int


def _chunk_key(name: str, index: int) -> bytes:
    return f"chunk/{name}/{index:08x}".encode()


def deletions(blobs: Iterable[Blob]) -> Changes:
    return {
        _chunk_key(blob.name, index): None
        for blob in blobs
        for index in range(-(-blob.size // CHUNK_BYTES))
    }


def sweep(kv: KeyValueStore) -> None:
    """Delete the blobs that a crash left unowned, but not those that other servers are writing."""
    for marker, stamp in list(kv.scan(_UNOWNED)):
        if not kv.is_shared or float(stamp) < time.time() - _ABANDONED_SECONDS:
            _delete_unowned(kv, marker, stamp)


def _delete_unowned(kv: KeyValueStore, marker: bytes, stamp: bytes) -> None:
    chunks = kv.scan(b"chunk/%b/" % marker.removeprefix(_UNOWNED))
    with suppress(Conflict):
        kv.write_if(Guard({marker: stamp}), dict.fromkeys([marker, *(key for key, _ in chunks)]))


class BlobWriter:
    """What was written is deleted on leaving the `with` block, unless `commit` came first."""

    def __init__(self, kv: KeyValueStore) -> None:
        self.size = 0
        self._kv = kv
        self._name = secrets.token_hex(16)
        self._marker = _UNOWNED + self._name.encode()
        self._tail = bytearray()
        self._chunks = 0
        self._stamp: bytes | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exc_info: object) -> None:
        # The store is asked, since a commit may have been made although its reply was lost.
        if self._stamp and (stamp := self._kv.get(self._marker)):
            _delete_unowned(self._kv, self._marker, stamp)

    @property
    def blob(self) -> Blob:
        return Blob(self._name, self.size)

    def write(self, data: bytes) -> None:
        self.size += len(data)
        if not self._tail and len(data) == CHUNK_BYTES:
            self._store(data)
            return
        self._tail += data
        while len(self._tail) >= CHUNK_BYTES:
            self._store(bytes(self._tail[:CHUNK_BYTES]))
            del self._tail[:CHUNK_BYTES]

    def commit(self, guard: Guard, changes: Changes) -> None:
        """Finish the blob, in one write with the `changes` that give it an owner."""
        tail = {_chunk_key(self._name, self._chunks): bytes(self._tail)} if self._tail else {}
        self._write(guard, {**changes, **tail}, None)

    def _store(self, chunk: bytes) -> None:
        self._write(Guard(), {_chunk_key(self._name, self._chunks): chunk}, b"%f" % time.time())
        self._chunks += 1

    def _write(self, guard: Guard, changes: Changes, stamp: bytes | None) -> None:
        guard = Guard({**guard.values, self._marker: self._stamp}, guard.counts)
        try:
            self._kv.write_if(guard, {**changes, self._marker: stamp})
        except Conflict:
            if self._kv.get(self._marker) == self._stamp:
                raise
            raise S3Error("RequestTimeout", "the upload stalled, and was swept away") from None
        self._stamp = stamp


def read(
    kv: KeyValueStore, blobs: Sequence[Blob], start: int, stop: int
) -> Generator[bytes, None, None]:
    """A range of the blobs laid end to end, as it is now, however they are replaced meanwhile."""
    keys, slices, base = [], [], 0
    for blob in blobs:
        first, last = max(start - base, 0), min(stop - base, blob.size)
        if first < last:
            for index in range(first // CHUNK_BYTES, -(-last // CHUNK_BYTES)):
                keys.append(_chunk_key(blob.name, index))
                at = index * CHUNK_BYTES
                slices.append(slice(max(first - at, 0), last - at))
        base += blob.size
    return _sliced(kv.snapshot(keys), slices)


def _sliced(
    chunks: Generator[bytes, None, None], slices: Sequence[slice]
) -> Generator[bytes, None, None]:
    with closing(chunks):
        for chunk, wanted in zip(chunks, slices, strict=True):
            yield chunk[wanted]
