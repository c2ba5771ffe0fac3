"""Requests that the rules need and the caller did not ask for: the probe, HEAD and ListParts."""

from collections.abc import Mapping
from contextlib import suppress
from typing import cast
from urllib.parse import quote, urlencode
from xml.etree.ElementTree import Element

from s3rdma.boto.call import NETWORK_ERRORS, Attempt, Call
from s3rdma.errors import NotFoundError, ResponseError, S3RdmaError, TransportError
from s3rdma.rdma.verdicts import Answer
from s3rdma.s3 import xml
from s3rdma.s3.headers import access_headers
from s3rdma.s3.replies import Response
from s3rdma.s3.request import Request
from s3rdma.s3.session import Session

# All other headers are the user agent's or a gateway's, and go on every request.
_ABOUT_ONE_REQUEST = (
    "cache-control",
    "content-",
    "expect",
    "expires",
    "if-",
    "range",
    "transfer-encoding",
    "x-amz-",
)


class Errands:
    """Sends the core's requests where a boto call goes, by its client.

    They join botocore below the hooks that see arguments, since one that rewrites keys must not
    do so twice. `headers` are the call's, as signed.
    """

    def __init__(self, origin: Call, headers: Mapping[str, str], *, retry: bool = True) -> None:
        self.session = cast(Session, self)  # The multipart steps need only `call`.
        self.refused: Attempt | None = None  # The latest that failed.
        self._origin = origin
        self._retry = retry
        self._headers = access_headers(headers) | {
            name: value
            for name, value in headers.items()
            if not name.startswith(_ABOUT_ONE_REQUEST)
        }

    def prepare(self, request: Request) -> Call:
        url = self._origin.request["url"].partition("?")[0]
        if request.key and request.key != self._origin.key:
            url = url.removesuffix(quote(self._origin.key)) + quote(request.key)
        if request.query:
            url += "?" + urlencode(request.query, quote_via=quote)
        headers = {**self._headers, **request.headers}
        return self._origin.derive(
            request.operation, method=request.method, url=url, headers=headers, body=b""
        )

    async def call(self, request: Request, root: str | None = None) -> Response:
        call = self.prepare(request)
        try:
            attempt = await call.attempt()
            while self._retry and attempt.answer.status // 100 != 2:
                if not await call.should_retry(attempt):
                    break
                attempt = await call.attempt()
            if attempt.error is not None:
                raise attempt.error
        except NETWORK_ERRORS as error:
            self.refused = Attempt(None, error=error)
            raise request.error(TransportError, str(error)) from error
        answer, document = attempt.answer, Element("none")
        with suppress(ValueError):
            document = xml.parse(attempt.content)
        if answer.status // 100 != 2 or root not in (None, document.tag):
            self.refused = attempt
            kind = NotFoundError if answer.status == 404 else ResponseError
            raise request.error(kind, "refused", answer.status, answer.headers, answer.code)
        return Response(answer.status, dict(answer.headers), document)

    async def head(
        self, headers: Mapping[str, str] | None = None, version_id: str | None = None
    ) -> Answer:
        """The call's own object. A failure is an answer like any other."""
        query = [("versionId", version_id)] if version_id else []
        origin = self._origin
        try:
            found = await self.call(
                Request("HeadObject", "HEAD", origin.bucket, origin.key, query, headers or {})
            )
        except S3RdmaError as error:
            return answer_of(error)
        return Answer(found.status, found.headers)


def answer_of(error: S3RdmaError) -> Answer:
    return Answer(error.status or 0, error.headers, error.code)
