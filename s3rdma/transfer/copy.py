"""Copies inside the server. No bytes pass through the client.

A copy means the same at every size: what CopyObject would do with the headers is worked out here,
and then either asked of CopyObject or done in parts.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import accumulate

from s3rdma._util import checksums
from s3rdma._util.concurrency import for_each
from s3rdma.config.options import MAX_PART_SIZE, MAX_PARTS
from s3rdma.errors import IntegrityError, InvalidArgumentError, PreconditionError, ResponseError
from s3rdma.models import ObjectInfo, TransferResult
from s3rdma.negotiation.uploads import warn_if_racy
from s3rdma.s3.headers import (
    ATTRIBUTES,
    METADATA_PREFIX,
    SOURCE_PREFIX,
    WRITE_OFFSET,
    access_headers,
    bare_etag,
    may_match,
    parse_count,
    parse_http_date,
    pinning_headers,
    same_etag,
)
from s3rdma.s3.operations import attributes, multipart, objects
from s3rdma.s3.operations.attributes import TAGGING
from s3rdma.s3.request import Request
from s3rdma.transfer.context import TransferContext
from s3rdma.transfer.upload.multipart import MultipartUploader
from s3rdma.transfer.upload.sizes import part_size_for

MAX_SINGLE_COPY = MAX_PART_SIZE
COPY_PART_SIZE = 512 << 20

# How many versions of a source that keeps being replaced are tried.
_MAX_VERSIONS = 5
_METADATA_DIRECTIVE, _TAGGING_DIRECTIVE = "x-amz-metadata-directive", "x-amz-tagging-directive"


@dataclass(frozen=True, slots=True, kw_only=True)
class CopyResult(TransferResult):
    """The result of a copy, whose bytes took neither path."""

    @property
    def path(self) -> str:
        return "server"

    def describe_path(self) -> str:
        return f"{self.size:,} bytes copied inside the server"


async def copy_object(
    context: TransferContext,
    source: tuple[str, str],
    target: tuple[str, str],
    version_id: str | None,
    headers: Mapping[str, str],
    *,
    replaces_metadata: bool = False,
    keeps_parts: bool = False,
) -> TransferResult:
    """`replaces_metadata` drops the source's metadata even if `headers` hold none.

    `keeps_parts` copies in the parts that the source was uploaded in, which keeps its ETag.
    """
    copy = _Copy(context, source, target, version_id, headers, replaces_metadata, keeps_parts)
    info = await copy.look()
    for _ in range(_MAX_VERSIONS - 1):
        try:
            return await copy.run(info)
        except PreconditionError:
            earlier, info = info, await copy.look()
            if same_etag(earlier.etag, info.etag):
                raise
    return await copy.run(info)


class _Copy:
    def __init__(
        self,
        context: TransferContext,
        source: tuple[str, str],
        target: tuple[str, str],
        version_id: str | None,
        headers: Mapping[str, str],
        replaces_metadata: bool,
        keeps_parts: bool,
    ) -> None:
        for name in (WRITE_OFFSET, f"{SOURCE_PREFIX}range"):
            if name in headers:
                raise InvalidArgumentError(f"a copy is of a whole object; leave {name!r} out")
        for name in (_METADATA_DIRECTIVE, _TAGGING_DIRECTIVE):
            if headers.get(name, "COPY") not in ("COPY", "REPLACE"):
                raise InvalidArgumentError(f"{name!r} must be COPY or REPLACE")
        self._context = context
        self._source, self._target = source, target
        self._version_id, self._keeps_parts = version_id, keeps_parts
        self._headers = headers
        self._replaces_metadata = replaces_metadata or any(
            name.startswith(METADATA_PREFIX) for name in headers
        )
        self._source_headers = _about_source(headers)
        self._access = access_headers(self._source_headers)

    async def look(self, extra: Mapping[str, str] | None = None) -> ObjectInfo:
        """The source, if the caller's conditions on it hold."""
        headers = {**self._access, **(extra or {})}
        info = await objects.head(self._context.session, *self._source, headers, self._version_id)
        if not _holds(self._source_headers, info):
            request = Request("CopyObject", "PUT", *self._source)
            message = "a condition on the source does not hold"
            raise request.error(PreconditionError, message, 412, code="PreconditionFailed")
        return info

    async def run(self, info: ObjectInfo) -> TransferResult:
        """Copy this version of the source, and no other."""
        pin = pinning_headers(info.etag, self._version_id)
        headers = {**self._headers, **{SOURCE_PREFIX + name: v for name, v in pin.items()}}
        if TAGGING in headers:
            headers.setdefault(_TAGGING_DIRECTIVE, "REPLACE")
        is_changed = self._replaces_metadata or any(n.startswith(ATTRIBUTES) for n in headers)
        if is_changed and _METADATA_DIRECTIVE not in headers:
            # S3 keeps all of the source's attributes or none. Callers expect to change some.
            headers = attributes.overlay(self._inherited(info), headers)
            headers[_METADATA_DIRECTIVE] = "REPLACE"
        if self._keeps_parts and (sizes := await self._part_sizes(info)):
            return await self._in_parts(info, headers, [0, *accumulate(sizes)])
        if info.size > MAX_SINGLE_COPY:
            step = part_size_for(info.size, COPY_PART_SIZE)
            return await self._in_parts(info, headers, [*range(0, info.size, step), info.size])
        headers |= objects.copy_source(*self._source, self._version_id)
        request = Request("CopyObject", "PUT", *self._target, headers=headers)
        response = await self._context.session.call(request, "CopyObjectResult")
        self._context.policy.support.observe(response.headers)
        warn_if_racy(self._context.policy.support, headers)
        version_id = response.headers.get("x-amz-version-id")
        etag = response.document.findtext("ETag")
        return CopyResult(size=info.size, etag=etag, version_id=version_id)

    def _inherited(self, info: ObjectInfo) -> dict[str, str]:
        kept = attributes.inherited(info)
        if self._replaces_metadata and _METADATA_DIRECTIVE not in self._headers:
            return {n: v for n, v in kept.items() if not n.startswith(METADATA_PREFIX)}
        if checksum := info.headers.get(checksums.METADATA_HEADER):  # The bytes are the same.
            kept[checksums.METADATA_HEADER] = checksum
        return kept

    async def _part_sizes(self, info: ObjectInfo) -> list[int]:
        """None at all, if the source was not uploaded in parts."""
        count = parse_count(bare_etag(info.etag or "").partition("-")[2]) or 0
        context, sizes = self._context, [0] * min(count, MAX_PARTS)
        headers = self._access | pinning_headers(info.etag, self._version_id)

        async def measure(index: int) -> None:
            query = [("partNumber", str(index + 1)), *objects.version_query(self._version_id)]
            request = Request("HeadObject", "HEAD", *self._source, query, headers)
            reply = await context.session.call(request)
            sizes[index] = parse_count(reply.headers.get("content-length")) or 0

        await for_each(range(len(sizes)), measure, at_once=context.options.max_concurrency)
        if sizes and sum(sizes) != info.size:
            message = "the server does not tell the parts' sizes; drop preserve_etag"
            raise InvalidArgumentError(message)
        return sizes

    async def _in_parts(
        self, info: ObjectInfo, headers: dict[str, str], bounds: Sequence[int]
    ) -> TransferResult:
        context = self._context
        if headers.get(_METADATA_DIRECTIVE) != "REPLACE":
            others = {n: v for n, v in headers.items() if not n.startswith(ATTRIBUTES)}
            headers = attributes.overlay(self._inherited(info), others)
        if headers.get(_TAGGING_DIRECTIVE) != "REPLACE":
            headers.pop(TAGGING, None)
            headers |= await attributes.tag_headers(
                context.session, self._source[0], info, self._access, self._version_id
            )
        found = await self._checksum_headers(info)
        algorithm = next((name for name, key in checksums.HEADERS.items() if key in found), None)
        try:
            return await self._copy_parts(bounds, headers, algorithm, found)
        except ResponseError as error:
            # CopyObject would keep the checksum, but not every server can sum a copied part.
            if algorithm is None or error.status not in (400, 501):
                raise
        return await self._copy_parts(bounds, headers, None, found)

    async def _copy_parts(
        self,
        bounds: Sequence[int],
        headers: Mapping[str, str],
        algorithm: str | None,
        source_headers: Mapping[str, str],
    ) -> TransferResult:
        context = self._context

        async def copy_part(number: int) -> None:
            span = bounds[number - 1], bounds[number]
            await uploader.copy_part(number, self._source, *span, version_id=self._version_id)

        uploader = await MultipartUploader.begin(context, *self._target, headers, algorithm)
        async with uploader:
            numbers = range(1, len(bounds))
            await for_each(numbers, copy_part, at_once=context.options.max_concurrency)
            self._check_parts(uploader, source_headers)
            stored = await uploader.complete()
        return CopyResult(size=stored.size, etag=stored.etag, version_id=stored.version_id)

    async def _checksum_headers(self, info: ObjectInfo) -> Mapping[str, str]:
        asking = {"x-amz-checksum-mode": "ENABLED", **pinning_headers(info.etag, self._version_id)}
        with suppress(ResponseError):  # Some servers refuse the question.
            return (await self.look(asking)).headers
        return {}

    def _check_parts(self, uploader: MultipartUploader, source_headers: Mapping[str, str]) -> None:
        """A source that has decayed must not get a new checksum, under which it would pass."""
        upload, claim = uploader.upload, checksums.claimed_checksum(source_headers)
        parts = [part for _, part in sorted(uploader.parts.items())]
        is_whole = upload.checksum_type == checksums.FULL_OBJECT
        actual = multipart.whole_checksum(upload, parts) if is_whole else None
        if claim and actual and claim != (upload.checksum, actual):
            request = Request("CopyObject", "PUT", *self._source)
            message = "the source does not match its checksum, so it was not copied"
            raise request.error(IntegrityError, message)


def _about_source(headers: Mapping[str, str]) -> dict[str, str]:
    """The headers that speak of the source, under the names that a read of it would use."""
    found = {name: headers[name] for name in ("x-amz-request-payer",) if name in headers}
    for name, value in headers.items():
        if name.startswith(f"{SOURCE_PREFIX}if-"):
            found[name.removeprefix(SOURCE_PREFIX)] = value
        elif name.startswith((SOURCE_PREFIX, "x-amz-source-")):
            found[f"x-amz-{name.partition('source-')[2]}"] = value
    return found


def _holds(conditions: Mapping[str, str], info: ObjectInfo) -> bool:
    """S3's rules, in which an ETag overrules a date. So a copy's own pin would overrule the
    caller's date, if that were left to the server."""
    wanted, unwanted = conditions.get("if-match"), conditions.get("if-none-match")
    latest = parse_http_date(conditions.get("if-unmodified-since"))
    since = parse_http_date(conditions.get("if-modified-since"))
    modified = info.last_modified
    if not may_match(wanted, info.etag) or (unwanted and may_match(unwanted, info.etag)):
        return False
    is_too_new = not wanted and latest and modified and modified > latest
    is_too_old = not unwanted and since and modified and modified <= since
    return not (is_too_new or is_too_old)
