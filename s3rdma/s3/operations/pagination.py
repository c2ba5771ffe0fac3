"""Listings that come a page at a time."""

from collections.abc import AsyncIterator, Awaitable, Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeVar
from xml.etree.ElementTree import Element

from s3rdma.errors import ResponseError
from s3rdma.s3 import xml
from s3rdma.s3.request import Request
from s3rdma.s3.responses import Response, Sender

T = TypeVar("T")

# S3 sends empty pages while it passes over delete markers, so a few mean nothing.
MAX_EMPTY_PAGES = 10_000


class Listing(NamedTuple):
    root: str
    names: Sequence[str]  # The paths of the elements that tell one entry from another.
    markers: Mapping[str, str]  # Each query parameter that resumes it, and the tag that holds it.


def pages(session: Sender, request: Request, listing: Listing) -> AsyncIterator[Element]:
    """Each page once. A listing that goes round in circles is an error."""

    async def fetch(request: Request) -> tuple[Response, Sequence[str | None], Element]:
        response = await session.call(request, listing.root)
        page = response.document
        return response, [name.text for path in listing.names for name in page.iterfind(path)], page

    return follow(fetch, request, listing.markers)


async def follow(
    fetch: Callable[[Request], Awaitable[tuple[Response, Sequence[str | None], T]]],
    request: Request,
    markers: Mapping[str, str],
) -> AsyncIterator[T]:
    """As `pages`. `fetch` gives a page's response, the names in it, and what to yield for it."""
    resume: list[tuple[str, str]] = []
    places: set[int] = set()
    contents: set[int] = set()
    empty_pages = 0
    while True:
        response, names, value = await fetch(replace(request, query=[*request.query, *resume]))
        page, content = response.document, hash(tuple(names))
        is_new = bool(names) and content not in contents
        contents.add(content)
        empty_pages = 0 if is_new else empty_pages + 1
        if is_new or not names:  # Entries that lack a name are for the caller to refuse.
            yield value
        resume = [
            (name, xml.key_decoder(page)(text) if name == "key-marker" else text)
            for name, tag in markers.items()
            if (text := page.findtext(tag))
        ]
        truncated = page.findtext("IsTruncated", "").strip().lower()
        # A list of buckets has no IsTruncated: its token alone says that there is more.
        if truncated != "true" and (truncated or "continuation-token" not in dict(resume)):
            return
        if not resume or hash(tuple(resume)) in places:
            message = "the listing is cut short, and gives no new place to go on from"
            raise request.error(ResponseError, message, response.status, response.headers)
        if empty_pages >= MAX_EMPTY_PAGES:
            message = f"the listing has gone on for {empty_pages} pages with nothing new"
            raise request.error(ResponseError, message, response.status, response.headers)
        places.add(hash(tuple(resume)))
