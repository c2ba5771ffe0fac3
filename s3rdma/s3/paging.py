"""Listings that come a page at a time."""

from collections.abc import AsyncIterator, Mapping
from dataclasses import replace
from xml.etree.ElementTree import Element

from s3rdma.errors import ResponseError
from s3rdma.s3 import xml
from s3rdma.s3.request import Request
from s3rdma.s3.session import Session


async def pages(
    session: Session, request: Request, root: str, markers: Mapping[str, str]
) -> AsyncIterator[Element]:
    """`markers` maps each query parameter that resumes the listing to the tag that holds it."""
    resume: list[tuple[str, str]] = []
    seen: set[int] = set()
    while True:
        response = await session.call(replace(request, query=[*request.query, *resume]), root)
        page = response.document
        yield page
        if page.findtext("IsTruncated", "").strip().lower() != "true":
            return
        resume = [
            (name, xml.key_decoder(page)(value) if name == "key-marker" else value)
            for name, tag in markers.items()
            if (value := page.findtext(tag))
        ]
        if not resume or hash(tuple(resume)) in seen:
            message = "the listing is cut short, and gives no new place to go on from"
            raise request.error(ResponseError, message, response.status, response.headers)
        seen.add(hash(tuple(resume)))
