"""Buckets, objects and uploads. It keeps no state of its own, and each change is one write.

No method waits, so on one event loop a check and the write after it cannot be parted.
"""

import json
import re
import secrets
import time
from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Self

from s3rdma.server.errors import S3Error
from s3rdma.server.store import blobs
from s3rdma.server.store.blobs import Blob, BlobWriter, Changes
from s3rdma.server.store.kv import KeyValueStore, past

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


class ObjectStore:
    def __init__(self, kv: KeyValueStore) -> None:
        self._kv = kv
        blobs.sweep(kv)

    def close(self) -> None:
        self._kv.close()

    def new_blob(self) -> BlobWriter:
        return BlobWriter(self._kv)

    def read(self, record: Record, start: int, stop: int) -> Generator[bytes, None, None]:
        return blobs.read(self._kv, record.blobs, start, stop)

    def buckets(self, prefix: str = "", after: str = "") -> Iterator[tuple[str, Record]]:
        return self._scan(_bucket_key(""), prefix.encode(), _bucket_key(after) + b"\0")

    def check_bucket(self, bucket: str) -> None:
        if self._kv.get(_bucket_key(bucket)) is None:
            raise S3Error("NoSuchBucket", "the bucket does not exist")

    def create_bucket(self, bucket: str) -> None:
        """As in S3's us-east-1, creating one's own bucket again changes nothing."""
        if not _BUCKET_NAME.fullmatch(bucket) or ".." in bucket:
            raise S3Error("InvalidBucketName", "use 3 to 63 lower-case letters, digits, . and -")
        if self._kv.get(_bucket_key(bucket)) is None:
            self._kv.write({_bucket_key(bucket): Record().encode()})

    def delete_bucket(self, bucket: str) -> None:
        self.check_bucket(bucket)
        if next(self._kv.scan(_object_key(bucket, "")), None):
            raise S3Error("BucketNotEmpty", "the bucket still holds objects")
        for key, upload_id, _ in list(self.uploads(bucket, "")):
            self.abort_upload(bucket, key, upload_id)
        self._kv.write({_bucket_key(bucket): None})

    def find(self, bucket: str, key: str) -> Record | None:
        self.check_bucket(bucket)
        return self._load(_object_key(bucket, key))

    def put(self, bucket: str, key: str, record: Record, data: BlobWriter) -> None:
        self.check_bucket(bucket)
        data.commit(self._replacement(_object_key(bucket, key), record))

    def update(self, bucket: str, key: str, record: Record) -> None:
        """Store a record that `find` gave, and whose blobs are as they were."""
        self._kv.write({_object_key(bucket, key): record.encode()})

    def delete(self, bucket: str, key: str) -> None:
        self.check_bucket(bucket)
        self._kv.write(self._replacement(_object_key(bucket, key), None))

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
        self.check_bucket(bucket)
        upload_id = f"{time.time_ns():016x}{secrets.token_hex(8)}"  # So that they list by age.
        self._kv.write({_upload_key(bucket, key, upload_id): record.encode()})
        return upload_id

    def upload(self, bucket: str, key: str, upload_id: str) -> Record:
        self.check_bucket(bucket)
        found = _UPLOAD_ID.fullmatch(upload_id) and self._load(_upload_key(bucket, key, upload_id))
        if not found:
            raise S3Error("NoSuchUpload", "the upload does not exist, or has ended")
        return found

    def uploads(
        self, bucket: str, prefix: str, after_key: str = "", after_id: str = ""
    ) -> Iterator[tuple[str, str, Record]]:
        self.check_bucket(bucket)
        start = _upload_key(bucket, after_key, after_id or "~") + b"\0" if after_key else b""
        for name, record in self._scan(_upload_key(bucket, ""), prefix.encode(), start):
            key, _, upload_id = name.rpartition("\0")
            if key.startswith(prefix):  # The prefix may have matched past the key's end.
                yield key, upload_id, record

    def put_part(self, upload_id: str, number: int, record: Record, data: BlobWriter) -> None:
        data.commit(self._replacement(_part_key(upload_id, number), record))

    def parts(self, upload_id: str, after: int = 0) -> Iterator[tuple[int, Record]]:
        for name, record in self._scan(_part_key(upload_id), b"", _part_key(upload_id, after + 1)):
            yield int(name), record

    def complete_upload(self, bucket: str, key: str, upload_id: str, record: Record) -> None:
        """The object takes over its parts' blobs, so no data is copied."""
        ending = self._ending(bucket, key, upload_id, keep=record.blobs)
        self._kv.write(ending | self._replacement(_object_key(bucket, key), record))

    def abort_upload(self, bucket: str, key: str, upload_id: str) -> None:
        self.upload(bucket, key, upload_id)
        self._kv.write(self._ending(bucket, key, upload_id, keep=()))

    def _ending(self, bucket: str, key: str, upload_id: str, keep: Sequence[Blob]) -> Changes:
        changes: Changes = {_upload_key(bucket, key, upload_id): None}
        kept = set(keep)
        for number, part in self.parts(upload_id):
            changes[_part_key(upload_id, number)] = None
            changes |= blobs.deletions(set(part.blobs) - kept)
        return changes

    def _replacement(self, key: bytes, record: Record | None) -> Changes:
        old = self._load(key)
        return {
            **blobs.deletions(old.blobs if old else ()),
            key: record.encode() if record else None,
        }

    def _load(self, key: bytes) -> Record | None:
        value = self._kv.get(key)
        return None if value is None else Record.decode(value)

    def _scan(self, root: bytes, prefix: bytes, start: bytes = b"") -> Iterator[tuple[str, Record]]:
        for key, value in self._kv.scan(root + prefix, start):
            yield key.removeprefix(root).decode(), Record.decode(value)
