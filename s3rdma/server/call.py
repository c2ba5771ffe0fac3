"""A request, parsed."""

import itertools
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import TypeVar
from urllib.parse import parse_qsl, quote, unquote

from starlette.requests import Request
from starlette.responses import Response

from s3rdma._util.validation import MAX_KEY_BYTES
from s3rdma.s3 import xml
from s3rdma.s3.headers import parse_count
from s3rdma.server.behaviour import Behaviour
from s3rdma.server.errors import S3Error
from s3rdma.server.rdma.offer import Offer
from s3rdma.server.store.objects import ObjectStore, Record

T = TypeVar("T")
_MAX_PAGE_ENTRIES = 1000


@dataclass(frozen=True, slots=True)
class Call:
    """`bucket` and `key` are empty where the request names none."""

    request: Request
    bucket: str
    key: str
    query: Mapping[str, str]
    headers: Mapping[str, str]
    store: ObjectStore
    behaviour: Behaviour
    offer: Offer

    def find_object(self, name: tuple[str, str, str | None] | None = None) -> Record:
        """The object with this bucket, key and version id, or else the one in the URL."""
        bucket, key, version_id = name or (self.bucket, self.key, self.query.get("versionId"))
        record = self.store.find(bucket, key)
        if record is None:
            raise S3Error("NoSuchKey", "the key does not exist")
        if version_id not in (None, "null"):
            raise S3Error("NoSuchVersion", "this server keeps no versions")
        return record

    def number(self, name: str, default: int) -> int:
        value = parse_count(self.query.get(name, str(default)))
        if value is None:
            raise S3Error("InvalidArgument", f"{name} must be a whole number")
        return value

    def page(self, entries: Iterator[T], size_parameter: str) -> tuple[list[T], int, bool]:
        """A listing's next entries, the page size, and whether more follow."""
        size = min(self.number(size_parameter, _MAX_PAGE_ENTRIES), _MAX_PAGE_ENTRIES)
        taken = list(itertools.islice(entries, size + 1))
        return taken[:size], size, 0 < size < len(taken)

    def key_element(self, tag: str, key: str | None) -> str:
        return xml.element(tag, quote(key) if key and self.encoding else key)

    @property
    def encoding(self) -> str | None:
        """How a listing is to spell keys."""
        encoding = self.query.get("encoding-type")
        if encoding not in (None, "url"):
            raise S3Error("InvalidArgument", "encoding-type must be url")
        return encoding


def read_target(request: Request) -> tuple[str, list[tuple[str, str]]]:
    """The decoded path and query. Starlette's own would hide bytes that are not UTF-8."""
    try:
        path = unquote(request.scope["raw_path"].decode(), errors="strict")
        query = request.scope["query_string"].decode()
        return path, parse_qsl(query, keep_blank_values=True, errors="strict", max_num_fields=100)
    except ValueError:
        raise S3Error("InvalidURI", "the URL is not UTF-8, or has too many parameters") from None


def read_headers(request: Request) -> dict[str, str]:
    headers: dict[str, str] = {}
    for name, value in request.headers.items():
        headers[name] = f"{headers[name]},{value}" if name in headers else value
    return headers


def as_signed(headers: Mapping[str, str]) -> dict[str, str]:
    """Values are held as Latin-1, so that they go back byte for byte. Signers take UTF-8."""
    signed = dict(headers)
    for name, value in headers.items():
        if not value.isascii():
            with suppress(UnicodeError):
                signed[name] = value.encode("latin-1").decode()
    return signed


def locate(path: str, host: str) -> tuple[str, str]:
    """The bucket and key. `bucket.localhost` is virtual-host addressing."""
    name, _, domain = host.partition(":")[0].rpartition(".")
    bucket, _, key = (name + path if name and domain == "localhost" else path[1:]).partition("/")
    if len(key.encode()) > MAX_KEY_BYTES:
        raise S3Error("KeyTooLongError", f"a key may have {MAX_KEY_BYTES} bytes")
    return bucket, key


def xml_response(root: str, *content: str, headers: Mapping[str, str] | None = None) -> Response:
    body = b'<?xml version="1.0" encoding="UTF-8"?>' + xml.document(root, "".join(content))
    return Response(body, headers=headers, media_type="application/xml")


def elements(**fields: object) -> str:
    return "".join(
        xml.element(tag, str(value).lower() if isinstance(value, bool) else value)
        for tag, value in fields.items()
    )


def iso_time(moment: float) -> str:
    return datetime.fromtimestamp(int(moment), UTC).strftime("%Y-%m-%dT%H:%M:%S.000Z")
