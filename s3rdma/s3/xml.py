"""S3's XML documents."""

from collections.abc import Callable
from datetime import UTC, datetime
from urllib.parse import unquote_plus
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

NAMESPACE = "http://s3.amazonaws.com/doc/2006-03-01/"
# An element costs thirty times its shortest text, so bytes alone do not bound a tree.
MAX_TAGS = 250_000
_ESCAPES = str.maketrans({"&": "&amp;", "<": "&lt;", ">": "&gt;", "\r": "&#13;"})


def parse(document: bytes) -> Element:
    """Raises `ValueError` for all but plain XML. With no DOCTYPE there are no entities."""
    if document.count(b"<") > MAX_TAGS:
        raise ValueError(f"a document with over {MAX_TAGS} tags")
    builder = TreeBuilder()
    parser = expat.ParserCreate()
    parser.buffer_text = True
    parser.StartElementHandler = builder.start
    parser.EndElementHandler = builder.end
    parser.CharacterDataHandler = builder.data
    parser.StartDoctypeDeclHandler = _refuse_doctype
    try:
        # S3 sends blanks ahead of a slow reply, to keep the connection open.
        parser.Parse(document.lstrip(), True)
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
