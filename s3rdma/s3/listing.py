"""A page of ListObjectsV2 as entries. Does no I/O.

Building a tree costs several times what the rest of a listing does. So where a page's objects are
written in the plain way that servers write them, a pattern reads them, and the XML parser reads
only what is around them. The pattern takes a strict subset of XML, and means by it what the parser
would. Any page that it does not take whole is left to the parser.
"""

import re
from collections.abc import Iterable
from datetime import datetime
from functools import cache
from itertools import repeat
from operator import attrgetter
from typing import NamedTuple
from urllib.parse import unquote_plus
from xml.etree.ElementTree import Element

from s3rdma.models import ListEntry
from s3rdma.s3 import xml
from s3rdma.s3.headers import parse_count

ROOT = "ListBucketResult"

_PRINTABLE = bytes(range(0x20, 0x7F))
_FIELDS = {
    "Key": "[^<]++",
    "Size": "[0-9]{1,18}+",
    "ETag": "[^<]++",
    "LastModified": "[^<&]++",
    "StorageClass": "[^<&]++",
}
_OWNER = "Owner>(?:<ID>[^<&]*+</ID>|<DisplayName>[^<&]*+</DisplayName>)*+</Owner"
_UNUSED = ("ChecksumAlgorithm", "ChecksumType", "Type")
_OTHERS = f"(?:<(?:{'|'.join(f'{tag}>[^<&]*+</{tag}' for tag in _UNUSED)}|{_OWNER})>)*+"
_REFERENCES = {"&quot;": '"', "&#34;": '"', "&apos;": "'", "&#39;": "'", "&lt;": "<", "&gt;": ">"}
_SEPARATOR = "\0"  # A column is decoded in one piece, with this between its values.


class Page(NamedTuple):
    """`entries` are in the order of their keys. `document` may lack the objects."""

    document: Element
    entries: list[ListEntry]


def from_tree(document: Element) -> Page:
    """Raises `ValueError` for an entry that lacks what every object has."""
    decode = xml.key_decoder(document)
    objects = []
    for item in document.findall("Contents"):
        key, size = item.findtext("Key"), parse_count(item.findtext("Size"))
        if not key or size is None:
            raise ValueError("an entry has no key, or no size")
        entry = ListEntry(
            key=decode(key),
            size=size,
            etag=item.findtext("ETag") or None,
            last_modified=xml.find_time(item, "LastModified"),
            storage_class=item.findtext("StorageClass") or None,
        )
        objects.append(entry)
    return _with_prefixes(document, objects)


def from_plain_text(body: bytes) -> Page | None:
    """What `from_tree` would give, or None if the page is not plain."""
    start, stop = body.find(b"<Contents>"), body.rfind(b"</Contents>") + len(b"</Contents>")
    if not 0 < start < stop or body.count(b"<") > xml.MAX_TAGS:
        return None
    try:
        columns = _columns(body[start:stop])
        document = _surroundings(body[:start], body[stop:])
        keys, etags = _unescape(columns["Key"]), _unescape(columns["ETag"])
        times = list(map(datetime.fromisoformat, columns["LastModified"]))
    except ValueError:
        return None
    if not all(map(attrgetter("tzinfo"), times)):
        return None
    if xml.key_decoder(document) is unquote_plus:
        keys = _unquote(keys)
    classes = columns.get("StorageClass") or repeat(None)
    objects = [
        ListEntry(key=key, size=int(size), etag=etag, last_modified=time, storage_class=kind)
        for key, size, etag, time, kind in zip(
            keys, columns["Size"], etags, times, classes, strict=False
        )
    ]
    return _with_prefixes(document, objects)


def _with_prefixes(document: Element, objects: list[ListEntry]) -> Page:
    decode = xml.key_decoder(document)
    prefixes = [
        ListEntry(key=decode(item.text or ""), is_prefix=True)
        for item in document.iterfind("CommonPrefixes/Prefix")
    ]
    return Page(document, sorted(prefixes + objects, key=attrgetter("key")))


def _columns(objects: bytes) -> dict[str, list[str]]:
    """Each field's raw values, if `objects` is nothing but plain Contents elements."""
    if objects.translate(None, _PRINTABLE) or (b"]" in objects and b"]]>" in objects):
        raise ValueError("not plain text")
    text = objects.decode("ascii")
    tags = [tag for tag in _FIELDS if tag != "StorageClass" or "<StorageClass>" in text]
    order = tuple(sorted(tags, key=lambda tag: text.find(f"<{tag}>")))
    pieces, step = _pattern(order).split(text), 1 + len(order)
    if any(pieces[::step]):
        raise ValueError("something lies between the matches")
    return {tag: pieces[place::step] for place, tag in enumerate(order, 1)}


@cache
def _pattern(order: Iterable[str]) -> re.Pattern[str]:
    """Servers differ in the order of the fields."""
    fields = "".join(f"<{tag}>({_FIELDS[tag]})</{tag}>{_OTHERS}" for tag in order)
    return re.compile(f"<Contents>{_OTHERS}{fields}</Contents>")


def _surroundings(before: bytes, after: bytes) -> Element:
    """The page without its objects, if they were children of its root, and the only ones.

    An empty element takes their place, which shows that they were in no comment, for one.
    """
    document = xml.parse(b"%b<Contents/>%b" % (before, after))
    is_only = b"<Contents" not in before and b"<Contents" not in after
    if document.tag != ROOT or not is_only or document.find("Contents") is None:
        raise ValueError("not a plain page")
    return document


def _unescape(values: list[str]) -> list[str]:
    text = _SEPARATOR.join(values)
    if "&" not in text:
        return values
    for reference, character in _REFERENCES.items():
        text = text.replace(reference, character)
        if "&" not in text:
            return text.split(_SEPARATOR)
    if text.count("&") != text.count("&amp;"):
        raise ValueError("a reference that only the parser knows")
    return text.replace("&amp;", "&").split(_SEPARATOR)


def _unquote(keys: list[str]) -> list[str]:
    decoded = unquote_plus(_SEPARATOR.join(keys)).split(_SEPARATOR)
    return decoded if len(decoded) == len(keys) else list(map(unquote_plus, keys))
