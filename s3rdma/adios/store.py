"""A dataset's objects: `data.N`, or `data.N.0`, `data.N.1`, ..., directly under its prefix.

No other key is ever taken for the dataset's, so it can share its prefix with any other kind.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from s3rdma._util.checksums import Checksum
from s3rdma._util.concurrency import for_each
from s3rdma._util.text import count_of
from s3rdma.adios.folder import in_order
from s3rdma.adios.results import Location
from s3rdma.adios.sidecar import CHECKSUM, DATA_FILE, Piece, Record
from s3rdma.client import Client
from s3rdma.errors import NotFoundError, ResponseError
from s3rdma.files.segments import Segment, describe_faults, segment_key
from s3rdma.models import MultipartUpload
from s3rdma.s3.headers import bare_etag, pin

_OBJECT_NAME = re.compile(rf"({DATA_FILE.pattern})(?:\.([0-9]+))?")
_READS_AT_ONCE = 8


@dataclass(slots=True)
class StoredFile:
    """The objects of one data file. `segments` are sorted by number."""

    key: str
    whole: Segment | None = None
    segments: list[Segment] = field(default_factory=list)

    @property
    def everything(self) -> list[Segment]:
        return [*self.segments, self.whole] if self.whole else self.segments

    @property
    def faults(self) -> list[str]:
        return [] if self.whole else describe_faults(self.key, self.segments)

    @property
    def readable(self) -> list[Segment]:
        """What a reader can trust: the single object, or the segments before the first fault."""
        if self.whole:
            return [self.whole]
        for index, segment in enumerate(self.segments):
            if segment.number != index:
                return self.segments[: min(index, segment.number or 0)]
        return self.segments

    @property
    def size(self) -> int:
        return total_size(self.readable)


Listing = Mapping[str, StoredFile]


class Store:
    def __init__(self, client: Client, location: Location) -> None:
        self.client = client
        self.location = location
        self.bucket = location.bucket

    async def list_files(self) -> dict[str, StoredFile]:
        """One listing serves all the data files, of which there may be thousands."""
        found: dict[str, StoredFile] = {}
        async for entry in self.client.list(self.bucket, self.location.key("data."), "/"):
            if match := self._match(entry.key):
                name, number = match[1], int(match[2]) if match[2] else None
                segment = Segment(key=entry.key, number=number, size=entry.size, etag=entry.etag)
                file = found.setdefault(name, StoredFile(self.location.key(name)))
                if number is None:
                    file.whole = segment
                else:
                    file.segments.append(segment)
        for file in found.values():
            file.segments.sort(key=lambda segment: segment.number or 0)
        return {name: found[name] for name in sorted(found, key=in_order)}

    async def list_uploads(self) -> list[MultipartUpload]:
        listed = self.client.list_multipart_uploads(self.bucket, self.location.key("data."))
        return [upload async for upload in listed if self._match(upload.key)]

    async def list_uploads_if_allowed(self) -> tuple[list[MultipartUpload], list[str]]:
        """With a warning, where the server or the credentials do not allow it."""
        try:
            return await self.list_uploads(), []
        except ResponseError as error:
            if error.status not in (403, 405, 501):
                raise
            return [], [f"unfinished uploads cannot be listed: {error}"]

    async def measure(self, segment: Segment) -> Piece:
        """Read an object back."""
        checksum, size = Checksum(CHECKSUM), 0
        reading = self.client.stream(self.bucket, segment.key, if_match=pin(segment.etag))
        async with reading as chunks:
            async for chunk in chunks:
                await checksum.feed(chunk)
                size += len(chunk)
        return Piece(size, checksum.value(), etag_of(segment))

    async def strangers(
        self, listing: Listing, record: Record, *, read_all: bool = False
    ) -> list[Segment]:
        """The objects that do not hold what `record` says, or that it does not have.

        One with the recorded ETag is trusted, unless `read_all`. Any other is read, since an
        honest copy to another server gets new ETags.
        """
        found, unsure = set(), []
        for name, file in listing.items():
            for segment in file.everything:
                piece = record.piece(name, segment.number)
                named_well = segment.key == segment_key(file.key, segment.number or 0)
                if piece is None or piece.size != segment.size or not named_well:
                    found.add(segment)
                elif read_all or not is_familiar(segment, piece):
                    unsure.append((segment, piece))

        async def compare(pair: tuple[Segment, Piece]) -> None:
            if not pair[1].has_bytes_of(await self.measure(pair[0])):
                found.add(pair[0])

        await for_each(unsure, compare, at_once=_READS_AT_ONCE)
        return [segment for segment in everything_in(listing) if segment in found]

    async def delete(self, segments: Sequence[Segment]) -> None:
        await self.client.delete_many(self.bucket, [segment.key for segment in reversed(segments)])

    def describe_deletion(self, listing: Listing, segments: Iterable[Segment]) -> list[str]:
        """A line for each data file that loses objects."""
        to_delete, lines = set(segments), []
        for file in listing.values():
            if own := [segment for segment in file.everything if segment in to_delete]:
                keys = own[0].key + (f" ... {own[-1].key}" if own[1:] else "")
                amount = f"{count_of(len(own), 'object')}, {total_size(own):,} bytes"
                lines.append(f"delete s3://{self.bucket}/{keys} ({amount})")
        return lines

    def missing(self, name: str) -> NotFoundError:
        key = self.location.key(name)
        return NotFoundError(
            f"there is no object {key!r}, and no segment {segment_key(key, 0)!r}; "
            "if the dataset was written under another path, give that as --prefix",
            operation="open",
            bucket=self.bucket,
            key=key,
        )

    def _match(self, key: str) -> re.Match[str] | None:
        start = self.location.key("")
        return _OBJECT_NAME.fullmatch(key, len(start)) if key.startswith(start) else None


def etag_of(segment: Segment) -> str | None:
    return bare_etag(segment.etag) if segment.etag else None


def is_familiar(segment: Segment, piece: Piece) -> bool:
    return piece.etag is not None and piece.etag == etag_of(segment)


def everything_in(listing: Listing) -> list[Segment]:
    return [segment for file in listing.values() for segment in file.everything]


def total_size(segments: Iterable[Segment]) -> int:
    return sum(segment.size for segment in segments)


def absent_pieces(listing: Listing, record: Record) -> list[tuple[str, int]]:
    """The recorded segments that have no object, by data file and number."""
    absent = []
    for name, pieces in record.files.items():
        present = {segment.number for segment in listing[name].segments} if name in listing else ()
        absent += [(name, number) for number in range(len(pieces)) if number not in present]
    return absent
