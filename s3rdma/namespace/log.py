"""What a namespace keeps in its bucket: data, and the log. docs/namespace.md has the format.

Every key is written once and by one writer, so nothing here needs a conditional write.
"""

import json
import re
import secrets
import time
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from s3rdma._util.concurrency import in_thread
from s3rdma.client import Client
from s3rdma.errors import ConfigurationError, IntegrityError
from s3rdma.namespace.entries import Row

FORMAT_VERSION = 1

Kind = Literal["pending", "committed", "snapshot"]

_DATA = re.compile(r"data/[0-9a-f]{24}-([0-9]{1,18})")
_RECORD = re.compile(r"(?:log|snapshots)/([0-9]{16})\.([0-9a-f]{24})\.(pending|committed|snapshot)")
_ROW_TYPES = {(str, int, str, str, data, int, float) for data in (str, type(None))}
_LARGE_ROWS = 1000


def now() -> int:
    return time.time_ns() // 1_000_000


def new_data() -> str:
    """Random at its start, so that a server that partitions by prefix spreads the load."""
    return f"data/{secrets.token_hex(12)}-{now()}"


def begun(data: str) -> int | None:
    """When its upload began, by its writer's clock. None for a key that is not ours."""
    match = _DATA.fullmatch(data)
    return int(match[1]) if match else None


class Name(NamedTuple):
    """A record's key. `id` is the operation's or, for a snapshot, the database's identity.

    A pending record has the sequence number that its writer saw, and the others have their own.
    """

    sequence: int
    id: str
    kind: Kind

    def __str__(self) -> str:
        folder = "snapshots" if self.kind == "snapshot" else "log"
        return f"{folder}/{self.sequence:016}.{self.id}.{self.kind}"


@dataclass(frozen=True, slots=True)
class Record:
    """`remove` has the id and the last version of each row that is removed."""

    name: Name
    operation: str
    put: list[Row]
    remove: list[tuple[str, int]] = field(default_factory=list)
    time: float = field(default_factory=time.time)


@dataclass(frozen=True, slots=True)
class Log:
    """`prefix` is empty, or ends with a slash."""

    client: Client
    bucket: str
    prefix: str

    @property
    def url(self) -> str:
        return f"s3://{self.bucket}/{self.prefix}"

    def key(self, name: Name | str) -> str:
        return f"{self.prefix}{name}"

    async def write(self, record: Record) -> None:
        large = len(record.put) + len(record.remove) > _LARGE_ROWS
        body = await in_thread(_encode, record) if large else _encode(record)
        await self.client.put(
            self.bucket, self.key(record.name), body, content_type="application/json"
        )

    async def read(self, name: Name) -> Record:
        """Raises `IntegrityError` if it is damaged."""
        key = self.key(name)
        body = await self.client.get(self.bucket, key)
        try:
            if name.kind == "snapshot":
                return await in_thread(_decode, name, body)
            return _decode(name, body)
        except (ValueError, TypeError, KeyError) as error:
            raise IntegrityError("the record is damaged", bucket=self.bucket, key=key) from error

    async def snapshots(self) -> list[Name]:
        return await self._names("snapshots/", None)

    async def records(self, start: int = 0) -> list[Name]:
        """Those with a sequence number of `start` or more, in order."""
        return await self._names("log/", self.key(f"log/{start:016}"))

    async def data(self) -> dict[str, int]:
        """The size of each piece of data."""
        listing = self.client.list(self.bucket, self.key("data/"))
        sizes = {entry.key.removeprefix(self.prefix): entry.size async for entry in listing}
        return {name: size for name, size in sizes.items() if begun(name) is not None}

    async def _names(self, folder: str, after: str | None) -> list[Name]:
        names = []
        async for entry in self.client.list(self.bucket, self.key(folder), start_after=after):
            if match := _RECORD.fullmatch(entry.key.removeprefix(self.prefix)):
                names.append(Name(int(match[1]), match[2], match[3]))  # type: ignore[arg-type]
        return sorted(names)


def _encode(record: Record) -> bytes:
    fields = {name: getattr(record, name) for name in ("operation", "time", "put", "remove")}
    return json.dumps({"format": FORMAT_VERSION, **fields}, separators=(",", ":")).encode()


def _decode(name: Name, body: bytes) -> Record:
    fields = json.loads(body)
    if fields["format"] != FORMAT_VERSION:
        raise ConfigurationError(
            f"{name} has format version {fields['format']}, and this release reads version "
            f"{FORMAT_VERSION}; upgrade s3rdma"
        )
    put = [Row(*row) for row in fields["put"]]
    if not {tuple(map(type, row)) for row in put} <= _ROW_TYPES:
        raise TypeError("a row has a field of the wrong type")
    remove = [(str(id), int(version)) for id, version in fields["remove"]]
    return Record(name, str(fields["operation"]), put, remove, float(fields["time"]))
