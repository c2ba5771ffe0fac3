"""Buckets, objects and uploads. It keeps no state of its own, and each change is one write.

No method waits, so on one event loop a check and the write after it cannot be parted. Another
server can come between them, so each write is also guarded by what it has read, and is worked out
again if that has changed.
"""

import copy
import functools
import json
import re
import secrets
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import ParamSpec, Self

from s3rdma.server.errors import S3Error
from s3rdma.server.store import blobs
from s3rdma.server.store.blobs import Blob, BlobWriter, Changes
from s3rdma.server.store.kv import Conflict, Guard, KeyValueStore, past

P = ParamSpec("P")

_BUCKET_NAME = re.compile(r"[a-z0-9][a-z0-9.-]{1,61}[a-z0-9]")
_UPLOAD_ID = re.compile(r"[0-9a-f]{32}")


@dataclass
class Record:
    """The metadata of a bucket, object, upload or part. `headers` are sent back as they are."""

    etag: str = ""
    headers: dict[str, str] = field(default_factory=dict)
    checksums: dict[str, str] = field(default_factory=dict)
    blobs: list[Blob] = field(default_factory=list)
    modified: float = field(default_factory=time.time)
    tags: dict[str, str] = field(default_factory=dict)
    part_checksums: list[str] = field(default_factory=list)  # Of a composite checksum's parts.

    @property
    def size(self) -> int:
        return sum(blob.size for blob in self.blobs)

    def encode(self) -> bytes:
        return json.dumps(vars(self)).encode()

    @classmethod
    def decode(cls, value: bytes) -> Self:
        fields = json.loads(value)
        return cls(**{**fields, "blobs": [Blob(*blob) for blob in fields["blobs"]]})


def _bucket_key(bucket: str) -> bytes:
    return f"bucket/{bucket}".encode()


def _object_key(bucket: str, key: str) -> bytes:
    return f"object/{bucket}/{key}".encode()


def _upload_key(bucket: str, key: str, upload_id: str | None = None) -> bytes:
    return f"upload/{bucket}/{key}".encode() + (b"\0" + upload_id.encode() if upload_id else b"")


def _part_key(upload_id: str, number: int | None = None) -> bytes:
    return f"part/{upload_id}/{'' if number is None else f'{number:05}'}".encode()


def _retried(change: Callable[P, None]) -> Callable[P, None]:
    """It ends, since each conflict is another server's success."""

    @functools.wraps(change)
    def retry(*args: P.args, **kwargs: P.kwargs) -> None:
        while True:
            with suppress(Conflict):
                return change(*args, **kwargs)

    return retry


class ObjectStore:
    def __init__(self, kv: KeyValueStore) -> None:
        self._kv = kv
        self._check_write: Callable[[Record | None], None] = lambda current: None
        self._found: dict[bytes, bytes | None] = {}
        self._upload_keys: dict[str, bytes] = {}
        blobs.sweep(kv)

    def for_request(self, check_write: Callable[[Record | None], None]) -> Self:
        """`check_write` is asked about an object that has changed between `find` and a write."""
        view = copy.copy(self)
        vars(view).update(_check_write=check_write, _found={}, _upload_keys={})
        return view

    def new_blob(self) -> BlobWriter:
        return BlobWriter(self._kv)

    def read(self, record: Record, start: int, stop: int) -> Generator[bytes, None, None]:
        return blobs.read(self._kv, record.blobs, start, stop)

    def buckets(self, prefix: str = "", after: str = "") -> Iterator[tuple[str, Record]]:
        return self._scan(_bucket_key(""), prefix.encode(), _bucket_key(after) + b"\0")

    def check_bucket(self, bucket: str) -> Guard:
        """The guard holds for as long as the bucket exists."""
        guard = Guard()
        if self._load(_bucket_key(bucket), guard) is None:
            raise S3Error("NoSuchBucket", "the bucket does not exist")
        return guard

    def create_bucket(self, bucket: str) -> None:
        """As in S3's us-east-1, creating one's own bucket again changes nothing."""
        if not _BUCKET_NAME.fullmatch(bucket) or ".." in bucket:
            raise S3Error("InvalidBucketName", "use 3 to 63 lower-case letters, digits, . and -")
        name = _bucket_key(bucket)
        with suppress(Conflict):
            self._kv.write_if(Guard({name: None}), {name: Record().encode()})

    @_retried
    def delete_bucket(self, bucket: str) -> None:
        guard = self.check_bucket(bucket)
        if next(self._kv.scan(_object_key(bucket, "")), None):
            raise S3Error("BucketNotEmpty", "the bucket still holds objects")
        changes: Changes = {_bucket_key(bucket): None}
        uploads = list(self.uploads(bucket, ""))
        for key, upload_id, _ in uploads:
            if self._load(_upload_key(bucket, key, upload_id), guard) is None:
                raise Conflict
            changes |= self._ending(bucket, key, upload_id, guard, keep=())
        guard.counts.update({_object_key(bucket, ""): 0, _upload_key(bucket, ""): len(uploads)})
        self._kv.write_if(guard, changes)

    def find(self, bucket: str, key: str) -> Record | None:
        self.check_bucket(bucket)
        return self._load(_object_key(bucket, key), Guard(self._found))

    @_retried
    def put(self, bucket: str, key: str, record: Record, data: BlobWriter) -> None:
        guard = self.check_bucket(bucket)
        data.commit(guard, self._replacement(_object_key(bucket, key), record, guard))

    @_retried
    def update(self, bucket: str, key: str, record: Record) -> None:
        """Store a record that `find` gave, unless its object has been replaced since."""
        guard = Guard()
        current = self._load(_object_key(bucket, key), guard)
        if current and current.blobs == record.blobs:
            self._kv.write_if(guard, {_object_key(bucket, key): record.encode()})

    @_retried
    def delete(self, bucket: str, key: str) -> None:
        guard = self.check_bucket(bucket)
        self._kv.write_if(guard, self._replacement(_object_key(bucket, key), None, guard))

    def entries(
        self, bucket: str, prefix: str, delimiter: str, after: str
    ) -> Iterator[tuple[str, Record | None]]:
        """Keys in order. A group of keys cut at the delimiter comes once, with no record."""
        self.check_bucket(bucket)
        start = _object_key(bucket, after) + b"\0" if after else b""
        while True:
            for key, record in self._scan(_object_key(bucket, ""), prefix.encode(), start):
                cut = key.find(delimiter, len(prefix)) if delimiter else -1
                if cut < 0:
                    yield key, record
                    continue
                group = key[: cut + len(delimiter)]
                if group > after:
                    yield group, None
                start = past(_object_key(bucket, group))
                break
            else:
                return

    def create_upload(self, bucket: str, key: str, record: Record) -> str:
        guard = self.check_bucket(bucket)
        upload_id = f"{time.time_ns():016x}{secrets.token_hex(8)}"  # So that they list by age.
        self._kv.write_if(guard, {_upload_key(bucket, key, upload_id): record.encode()})
        self._upload_keys[upload_id] = _upload_key(bucket, key, upload_id)
        return upload_id

    def upload(self, bucket: str, key: str, upload_id: str, guard: Guard | None = None) -> Record:
        self.check_bucket(bucket)
        if _UPLOAD_ID.fullmatch(upload_id):
            self._upload_keys[upload_id] = _upload_key(bucket, key, upload_id)
        return self._open_upload(upload_id, guard or Guard())

    def uploads(
        self, bucket: str, prefix: str, after_key: str = "", after_id: str = ""
    ) -> Iterator[tuple[str, str, Record]]:
        self.check_bucket(bucket)
        start = _upload_key(bucket, after_key, after_id or "~") + b"\0" if after_key else b""
        for name, record in self._scan(_upload_key(bucket, ""), prefix.encode(), start):
            key, _, upload_id = name.rpartition("\0")
            if key.startswith(prefix):  # The prefix may have matched past the key's end.
                yield key, upload_id, record

    @_retried
    def put_part(self, upload_id: str, number: int, record: Record, data: BlobWriter) -> None:
        """The upload must be one that this view has made, or looked up with `upload`."""
        guard = Guard()
        self._open_upload(upload_id, guard)
        data.commit(guard, self._replacement(_part_key(upload_id, number), record, guard))

    def parts(self, upload_id: str, after: int = 0) -> Iterator[tuple[int, Record]]:
        for name, record in self._scan(_part_key(upload_id), b"", _part_key(upload_id, after + 1)):
            yield int(name), record

    @_retried
    def complete_upload(self, bucket: str, key: str, upload_id: str, record: Record) -> None:
        """The object takes over its parts' blobs, so no data is copied."""
        guard = Guard()
        self.upload(bucket, key, upload_id, guard)
        changes = self._ending(bucket, key, upload_id, guard, keep=record.blobs)
        changes |= self._replacement(_object_key(bucket, key), record, guard)
        self._kv.write_if(guard, changes)

    @_retried
    def abort_upload(self, bucket: str, key: str, upload_id: str) -> None:
        guard = Guard()
        self.upload(bucket, key, upload_id, guard)
        self._kv.write_if(guard, self._ending(bucket, key, upload_id, guard, keep=()))

    def _open_upload(self, upload_id: str, guard: Guard) -> Record:
        name = self._upload_keys.get(upload_id)
        found = name and self._load(name, guard)
        if not found:
            raise S3Error("NoSuchUpload", "the upload does not exist, or has ended")
        return found

    def _ending(
        self, bucket: str, key: str, upload_id: str, guard: Guard, keep: Sequence[Blob]
    ) -> Changes:
        parts = dict(self._kv.scan(_part_key(upload_id)))
        guard.values.update(parts)
        guard.counts[_part_key(upload_id)] = len(parts)
        held = {blob for part in parts.values() for blob in Record.decode(part).blobs}
        if not held.issuperset(keep):
            raise S3Error("SlowDown", "another server has changed the upload's parts; try again")
        ended = dict.fromkeys([_upload_key(bucket, key, upload_id), *parts])
        return ended | blobs.deletions(held.difference(keep))

    def _replacement(self, key: bytes, record: Record | None, guard: Guard) -> Changes:
        old = self._load(key, guard)
        if self._found.get(key, guard.values[key]) != guard.values[key] and (old or record):
            self._check_write(old)
        return {
            **blobs.deletions(old.blobs if old else ()),
            key: record.encode() if record else None,
        }

    def _load(self, key: bytes, guard: Guard) -> Record | None:
        value = guard.values[key] = self._kv.get(key)
        return None if value is None else Record.decode(value)

    def _scan(self, root: bytes, prefix: bytes, start: bytes = b"") -> Iterator[tuple[str, Record]]:
        for key, value in self._kv.scan(root + prefix, start):
            yield key.removeprefix(root).decode(), Record.decode(value)
