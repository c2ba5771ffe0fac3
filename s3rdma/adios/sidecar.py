"""s3.json, format version 1: ADIOS2's four fields, then ours. docs/adios.md describes them."""

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from s3rdma._util.validation import check_bucket, check_text
from s3rdma.adios.results import SidecarError
from s3rdma.errors import S3RdmaError
from s3rdma.s3.endpoint import Endpoint
from s3rdma.s3.environment import REGION_NAME

VERSION = 1
TRANSPORT = "awssdk"
CHECKSUM = "crc64nvme"
DATA_FILE = re.compile(r"data\.(?:0|[1-9][0-9]*)")
_TEXT_FIELDS = ("endpoint", "bucket", "prefix", "region", "origin")
_FIELDS = ("version", "transport", *_TEXT_FIELDS, "steps", "metadata", "files")
_CHECKSUM_TEXT = re.compile(r"[A-Za-z0-9+/]{11}=")


class Piece(NamedTuple):
    """A segment's bytes. `etag` is that of an object which was read back and found to hold them."""

    size: int
    checksum: str
    etag: str | None = None

    def has_bytes_of(self, other: "Piece") -> bool:
        return (self.size, self.checksum) == (other.size, other.checksum)


@dataclass(frozen=True, slots=True, kw_only=True)
class Record:
    """What was offloaded: the first `steps`, which the start of md.0 described as `metadata`."""

    steps: int
    metadata: Piece
    files: Mapping[str, tuple[Piece, ...]]

    def size(self, name: str) -> int:
        return sum(piece.size for piece in self.files.get(name, ()))

    def piece(self, name: str, number: int | None) -> Piece | None:
        pieces = self.files.get(name, ())
        return None if number is None or number >= len(pieces) else pieces[number]


@dataclass(frozen=True, slots=True, kw_only=True)
class Sidecar:
    """One that ADIOS2 wrote has an endpoint and a bucket at most."""

    endpoint: str | None = None
    bucket: str | None = None
    prefix: str | None = None
    region: str | None = None
    origin: str | None = None
    record: Record | None = None
    unknown: Mapping[str, Any] = field(default_factory=dict)


def with_scheme(endpoint: str) -> str:
    """The AWS SDK, and so ADIOS2, takes a bare host for an https one."""
    return endpoint if "://" in endpoint else f"https://{endpoint}"


def format_sidecar(sidecar: Sidecar) -> bytes:
    """ADIOS2 searches the text for `"bucket": "`, so its fields come first and in that form."""
    fields = {"version": VERSION, "transport": TRANSPORT}
    fields |= {name: getattr(sidecar, name) for name in _TEXT_FIELDS}
    lines = [
        f"  {json.dumps(name)}: {json.dumps(value)}"
        for name, value in {**fields, **sidecar.unknown}.items()
        if value is not None
    ]
    if record := sidecar.record:
        lines += [f'  "steps": {record.steps}', f'  "metadata": {json.dumps(record.metadata[:2])}']
        files = [
            f'\n    "{name}": [' + ",".join(f"\n      {json.dumps(p)}" for p in pieces) + "\n    ]"
            for name, pieces in record.files.items()
        ]
        lines.append('  "files": {' + ",".join(files) + "\n  }")
    return ("{\n" + ",\n".join(lines) + "\n}\n").encode()


def parse_sidecar(content: bytes, path: str) -> Sidecar:
    try:
        fields = _decode(content)
        version = fields.get("version")
        if _is_count(version) and version > VERSION:
            raise SidecarError(
                f"{path} is of format version {version}, and this s3rdma reads version {VERSION}; "
                "upgrade s3rdma"
            )
        return _interpret(fields)
    except SidecarError:
        raise
    except (ValueError, S3RdmaError) as error:
        raise SidecarError(f"{path} is damaged: {error}") from None


def _decode(content: bytes) -> Any:
    try:
        text = content.decode(json.detect_encoding(content))  # People edit it, in any editor.
        if not text.strip():
            raise ValueError("it is empty")
        fields = json.loads(text, object_pairs_hook=_without_repeats)
    except UnicodeDecodeError as error:
        raise ValueError(f"byte {error.start} is not UTF-8 or UTF-16; save it as UTF-8") from None
    except json.JSONDecodeError as error:
        where = f"line {error.lineno}, column {error.colno}"
        raise ValueError(f"it is not JSON at {where}: {error.msg.removesuffix(' at')}") from None
    except RecursionError:
        raise ValueError("it is nested too deeply") from None
    if not isinstance(fields, dict):
        raise ValueError("it must hold one JSON object")
    return fields


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for name, value in pairs:
        if name in fields:  # ADIOS2 would take the first, and other readers the last.
            raise ValueError(f'"{name}" appears twice')
        fields[name] = value
    return fields


def _interpret(fields: dict[str, Any]) -> Sidecar:
    unknown = {name: value for name, value in fields.items() if name not in _FIELDS}
    for name in unknown:
        # Passed over, a mistyped "Prefix" would send a command to another dataset's objects.
        if (meant := name.strip().lower()) in _FIELDS:
            raise ValueError(f'"{name}" must be spelled "{meant}"')
    if not _is_count(fields.get("version")) or fields["version"] != VERSION:
        raise _wrong(fields, "version", f"the number {VERSION}")
    if (_text(fields, "transport") or "").strip().lower() != TRANSPORT:
        raise _wrong(fields, "transport", f'"{TRANSPORT}"')
    endpoint, bucket, region = (
        (_text(fields, name) or "").strip() or None for name in ("endpoint", "bucket", "region")
    )
    if endpoint:
        Endpoint.parse(endpoint := with_scheme(endpoint))
    if bucket:
        check_bucket(bucket)
    if region and not REGION_NAME.fullmatch(region):
        raise _wrong(fields, "region", 'a name such as "us-east-1"')
    if (prefix := _text(fields, "prefix")) is not None:
        check_text("prefix", prefix := prefix.rstrip("/"))
    return Sidecar(
        endpoint=endpoint,
        bucket=bucket,
        prefix=prefix,
        region=region,
        origin=_text(fields, "origin"),
        record=_record(fields),
        unknown=unknown,
    )


def _record(fields: dict[str, Any]) -> Record | None:
    if (files := fields.get("files")) is None:
        return None
    if not _is_count(fields.get("steps")):
        raise _wrong(fields, "steps", "a count")
    metadata = fields.get("metadata")
    if not (isinstance(metadata, list) and _is_piece([*metadata, None])):
        raise _wrong(fields, "metadata", "[size, checksum]")
    if not isinstance(files, dict):
        raise _wrong(fields, "files", "an object")
    for name, pieces in files.items():
        # `restore` writes these names, and a sidecar may be a stranger's.
        if not DATA_FILE.fullmatch(name):
            raise ValueError(f'"files" has "{name}", which is not a name such as "data.0"')
        if not (pieces and isinstance(pieces, list)):
            raise _wrong(files, name, "a list of segments")
        for number, piece in enumerate(pieces):
            if not _is_piece(piece):
                raise ValueError(f'segment {number} of "{name}" must be [size, checksum, ETag]')
    return Record(
        steps=fields["steps"],
        metadata=Piece(*metadata),
        files={name: tuple(Piece(*piece) for piece in pieces) for name, pieces in files.items()},
    )


def _is_piece(value: object) -> bool:
    match value:
        case [size, str(checksum), str() | None]:
            return _is_count(size) and bool(_CHECKSUM_TEXT.fullmatch(checksum))
    return False


def _is_count(value: object) -> bool:
    return type(value) is int and value >= 0


def _text(fields: dict[str, Any], name: str) -> str | None:
    value = fields.get(name)
    if value is not None and not isinstance(value, str):
        raise _wrong(fields, name, "a string")
    return value


def _wrong(fields: dict[str, Any], name: str, wanted: str) -> ValueError:
    if name not in fields:
        return ValueError(f'"{name}" is missing; it must be {wanted}')
    return ValueError(f'"{name}" must be {wanted}, not {json.dumps(fields[name])[:40]}')
