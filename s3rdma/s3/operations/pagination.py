"""Listings that come a page at a time."""

from collections.abc import AsyncIterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple
from xml.etree.ElementTree import Element

from s3rdma.errors import ResponseError
from s3rdma.s3 import xml
from s3rdma.s3.request import Request
from s3rdma.s3.responses import Sender

# S3 sends empty pages while it passes over delete markers, so a few mean nothing.
MAX_EMPTY_PAGES = 10_000


class Listing(NamedTuple):
    root: str
    names: Sequence[str]  # The paths of the elements that tell one entry from another.
    markers: Mapping[str, str]  # Each query parameter that resumes it, and the tag that holds it.


async def pages(session: Sender, request: Request, listing: Listing) -> AsyncIterator[Element]:
    """Each page once. A listing that goes round in circles is an error."""
    resume: list[tuple[str, str]] = []
    places: set[int] = set()
    contents: set[int] = set()
    empty_pages = 0
    while True:
        query = [*request.query, *resume]
        response = await session.call(replace(request, query=query), listing.root)
        page = response.document
        names = tuple(name.text for path in listing.names for name in page.iterfind(path))
        is_new = bool(names) and hash(names) not in contents
        contents.add(hash(names))
        empty_pages = 0 if is_new else empty_pages + 1
        if is_new or not names:  # Entries that lack a name are for the caller to refuse.
            yield page
        if page.findtext("IsTruncated", "").strip().lower() != "true":
            return
        resume = [
            (name, xml.key_decoder(page)(value) if name == "key-marker" else value)
            for name, tag in listing.markers.items()
            if (value := page.findtext(tag))
        ]
        if not resume or hash(tuple(resume)) in places:
            message = "the listing is cut short, and gives no new place to go on from"
            raise request.error(ResponseError, message, response.status, response.headers)
        if empty_pages >= MAX_EMPTY_PAGES:
            message = f"the listing has gone on for {empty_pages} pages with nothing new"
            raise request.error(ResponseError, message, response.status, response.headers)
        places.add(hash(tuple(resume)))
