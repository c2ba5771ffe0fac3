"""S3's XML documents."""

import re
from collections.abc import Callable
from datetime import UTC, datetime
from urllib.parse import unquote_plus
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

NAMESPACE = "http://s3.amazonaws.com/doc/2006-03-01/"
# An element costs thirty times its shortest text, so bytes alone do not bound a tree.
MAX_TAGS = 250_000
_ESCAPES = str.maketrans({"&": "&amp;", "<": "&lt;", ">": "&gt;", "\r": "&#13;"})
# XML forbids control characters, but Ceph, NooBaa and rclone echo a key's, raw or as references.
# They pass the parser disguised as the 32 noncharacters from U+FDD0 on.
_CONTROL = re.compile(rb"[\0-\x08\x0b\x0c\x0e-\x1f]|&#(?:x0*(1?[0-9a-fA-F])|0*([12]?[0-9]|3[01]));")
_PLACEHOLDER = 0xFDD0
_HAS_PLACEHOLDER = re.compile(rb"\xef\xb7[\x90-\xaf]")
_RESTORE = {_PLACEHOLDER + code: code for code in range(32)}


def parse(document: bytes) -> Element:
    """Raises `ValueError` for all but plain XML. With no DOCTYPE there are no entities."""
    if document.count(b"<") > MAX_TAGS:
        raise ValueError(f"a document with over {MAX_TAGS} tags")
    # S3 sends blanks ahead of a slow reply, to keep the connection open.
    document = document.lstrip()
    try:
        return _build(document)
    except ValueError:
        if _HAS_PLACEHOLDER.search(document):  # They could not be told from ours.
            raise
    root = _build(_CONTROL.sub(_to_placeholder, document, count=MAX_TAGS))
    for node in root.iter():
        node.text = node.text and node.text.translate(_RESTORE)
    return root


def _to_placeholder(match: re.Match[bytes]) -> bytes:
    code = int(match[1], 16) if match[1] else int(match[2]) if match[2] else ord(match[0])
    return chr(_PLACEHOLDER + code).encode()


def _build(document: bytes) -> Element:
    builder = TreeBuilder()
    parser = expat.ParserCreate()
    parser.buffer_text = True
    parser.StartElementHandler = builder.start
    parser.EndElementHandler = builder.end
    parser.CharacterDataHandler = builder.data
    parser.StartDoctypeDeclHandler = _refuse_doctype
    try:
        parser.Parse(document, True)
    except (expat.ExpatError, LookupError) as error:
        raise ValueError(f"not XML: {error}") from None
    return builder.close()


def _refuse_doctype(*declaration: object) -> None:
    raise ValueError("a document with a DOCTYPE")


def element(tag: str, text: object) -> str:
    """An element with escaped text, or nothing for None."""
    return "" if text is None else f"<{tag}>{str(text).translate(_ESCAPES)}</{tag}>"


def document(root: str, content: str) -> bytes:
    return f'<{root} xmlns="{NAMESPACE}">{content}</{root}>'.encode()


def find_time(parent: Element, tag: str) -> datetime | None:
    try:
        moment = datetime.fromisoformat(parent.findtext(tag, ""))
    except ValueError:
        return None
    return moment if moment.tzinfo else moment.replace(tzinfo=UTC)


def key_decoder(page: Element) -> Callable[[str], str]:
    """Not every server honours `encoding-type=url`; those that do say so."""
    return unquote_plus if page.findtext("EncodingType") == "url" else str
