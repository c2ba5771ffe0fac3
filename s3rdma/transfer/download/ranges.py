"""Reading ranges of one version of an object."""

import logging
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from s3rdma._util.counters import Counters
from s3rdma._util.validation import check_integer
from s3rdma.errors import (
    InvalidArgumentError,
    InvalidRangeError,
    PreconditionError,
    ResponseError,
)
from s3rdma.memory.buffers import Buffer, HostBuffer
from s3rdma.models import ObjectInfo, TransferResult
from s3rdma.negotiation.support_cache import SAFE_WINDOW
from s3rdma.s3.headers import access_headers, same_etag
from s3rdma.s3.operations import objects
from s3rdma.s3.request import Request
from s3rdma.s3.retry import is_transient
from s3rdma.s3.version_pin import SizeUnknownError, VersionPin, changed
from s3rdma.transfer.context import TransferContext
from s3rdma.transfer.download.hedging import Hedger
from s3rdma.transfer.download.request import RangeRequest
from s3rdma.transfer.download.verification import Reread, Verifier, has_nothing_to_check

logger = logging.getLogger("s3rdma")

_NO_LIMIT = 1 << 63
_CHECKSUM_MODE = "x-amz-checksum-mode"


class RangeReader:
    """Reads `length` bytes from `offset`, or to the end, a range at a time.

    The first reply fixes the version, and with it `stop`. No other `read` may start before that;
    `on_more` is then called with the end of the first range, if there is more to read.
    """

    def __init__(
        self,
        context: TransferContext,
        bucket: str,
        key: str,
        offset: int,
        length: int | None,
        version_id: str | None,
        headers: Mapping[str, str],
        counters: Counters,
    ) -> None:
        self.context = context
        self.version = VersionPin(version_id)
        self.start = check_integer("offset", offset, 0, _NO_LIMIT // 4)
        self.stop = _NO_LIMIT if length is None else self.start + check_integer("length", length)
        self.capacity = _NO_LIMIT
        self.on_more: Callable[[int], object] | None = None
        self.verifier: Verifier | None = None
        self.hedger: Hedger | None = None
        self.sums_ranges = True  # Or the caller hands them to the verifier, in order.
        self.latency = 0.0  # Until the first reply's head.
        self.fell_back = self._verified = self._was_refused = False
        self._began = time.monotonic()
        self._bucket, self._key, self._version_id = bucket, key, version_id
        self._headers = headers
        self._counters = counters
        self._asks_checksum = (
            context.checks_reads and not context.policy.support.refuses_checksum_mode
        )

    @property
    def expects_rdma(self) -> bool:
        return self.context.provider is not None and self.is_eligible() and not self.fell_back

    @property
    def ranges_have_claims(self) -> bool:
        return self.verifier is not None and self.verifier.ranges_have_claims

    def first_stop(self) -> int:
        return min(self.stop, self.start + min(self.context.options.base_part_size, self.capacity))

    def size(self) -> int:
        size = min(self.stop - self.start, self.capacity)
        # Until the first reply, one part is all that is known to be asked for.
        return self.context.options.base_part_size if size > _NO_LIMIT // 2 else size

    def is_eligible(self) -> bool:
        return self.context.policy.is_eligible(self.size())

    def identity(self) -> list[Any] | None:
        """What tells this version from any other, if the server gives enough for that."""
        version = self.version
        named = [self._bucket, self._key, version.size, version.etag, version.version_id]
        return named if version.etag else None

    def result(self) -> TransferResult:
        result = self._counters.result(self.version.etag, self.version.version_id)
        return replace(result, verified=True) if self._verified else result

    async def read(self, start: int, stop: int, buffer: Buffer, *, can_split: bool = False) -> int:
        """Fill `buffer`, and return where the range ended: at `stop`, or the object's end.

        If the caller `can_split` the range, it may raise `WindowTooLargeError`.
        """
        piece = RangeRequest(self, start, stop, buffer, can_split)
        if start == stop and self.version.size < 0:
            await self.ask_size(piece)
        reason = None
        while not piece.is_done:
            try:
                reason = await piece.fetch()
            except SizeUnknownError:
                await self.ask_size(piece)
            except (InvalidRangeError, PreconditionError) as error:
                if self.start > self.version.size >= 0:
                    raise  # A HEAD has shown that the offset is past the end.
                if self.version.size >= 0:
                    raise changed(piece.request, error.status, error.headers) from error
                if isinstance(error, PreconditionError):
                    raise
                await self.ask_size(piece)  # An empty object has no range at all.
            except ResponseError as error:
                if not self._drop_checksum_mode(error):
                    raise
        if self.verifier is not None and self.sums_ranges and isinstance(buffer, HostBuffer):
            with buffer.view(piece.filled) as view:
                await self.verifier.add(start, view)
        if piece.by_rdma:
            self._counters.moved(piece.by_rdma, by_rdma=True)
        if piece.filled > piece.by_rdma:
            reason = reason if reason and self.is_eligible() else None
            self._counters.moved(piece.filled - piece.by_rdma, by_rdma=False, reason=reason)
        return piece.stop

    async def verify(self, reread: Reread | None) -> None:
        """Once all is read."""
        if self.verifier is not None:
            self._verified = await self.verifier.finish(reread)

    async def cancel(self) -> None:
        if self.verifier is not None:
            await self.verifier.cancel()

    async def ask_size(self, piece: RangeRequest | None = None) -> ObjectInfo:
        request = self.new_request()
        while True:
            try:
                session, headers = self.context.session, self._with_checksum_mode(self._headers)
                info = await objects.head(
                    session, self._bucket, self._key, headers, self._version_id
                )
                break
            except ResponseError as error:
                if not self._drop_checksum_mode(error):
                    raise
        self._accept_gzip(info)
        first, request.headers = self.version.size < 0, self._headers
        self.version.check(request, 200, info.headers, info.size)
        if first:
            self.learn_size(request, piece, info.headers, is_whole=True)
        return info

    def headers_for(self, start: int, stop: int) -> dict[str, str]:
        headers = {**self._headers, "range": f"bytes={start}-{stop - 1}"}
        if self.version.size >= 0:
            headers.update(self.version.condition())
        if self._asks_checksum:
            headers[_CHECKSUM_MODE] = "ENABLED"
        return headers

    def new_request(self) -> Request:
        query = objects.version_query(self._version_id)
        return Request("GetObject", "GET", self._bucket, self._key, query)

    def learn_size(
        self,
        request: Request,
        piece: RangeRequest | None,
        headers: Mapping[str, str],
        *,
        is_whole: bool,
    ) -> None:
        """From the first reply, or a HEAD. `is_whole` says that `headers` cover the object."""
        size = self.version.size
        if self.start > size:
            message = f"offset {self.start} is past the end of the object, which has {size} bytes"
            raise request.error(InvalidRangeError, message)
        self.stop = min(self.stop, size)
        if self.stop - self.start > self.capacity:
            message = too_small(self.capacity, self.stop - self.start)
            raise request.error(InvalidArgumentError, message)
        if self.context.checks_reads:
            support = self.context.policy.support
            if not self._asks_checksum and not support.refuses_checksum_mode:
                logger.warning("the server refuses %s, so reads are not verified", _CHECKSUM_MODE)
                support.refuses_checksum_mode = True
            is_all = not self.start and self.stop == size
            if is_all and not (is_whole and has_nothing_to_check(headers, support)):
                verifier = Verifier(request, size, self._head, support)
                self.verifier = verifier if verifier.begin(headers, is_whole=is_whole) else None
        if piece is not None:
            piece.stop = min(piece.stop, size)
        if (piece.stop if piece else 0) < self.stop:
            self._begin_rest(piece)

    def follow(self, leader: "RangeReader") -> None:
        """Read the version that `leader` has fixed, in the same encoding."""
        self.version, self._headers = leader.version, leader._headers  # noqa: SLF001

    def begin_known(self) -> None:
        """For a reader that was given its `version`, and so has no first reply to wait for."""
        self._asks_checksum = False  # Whoever shares a version does the checking.
        if self.first_stop() < self.stop:
            self._begin_rest(None)
            # Until large windows have worked, the first range shows which path to cut the rest for.
            is_in_doubt = self.context.policy.support.largest_window == SAFE_WINDOW
            if self.on_more is not None and not (self.expects_rdma and is_in_doubt):
                self.on_more(self.first_stop())

    def _begin_rest(self, first: RangeRequest | None) -> None:
        self.latency = time.monotonic() - self._began
        if self.context.options.hedge:
            self.hedger = Hedger()
        if first is not None:
            first.watch()
            if self.on_more is not None:
                self.on_more(first.stop)

    async def _head(self, part: int | None) -> Mapping[str, str]:
        """Nothing if the server will not tell. A failure raises, or the read would go unchecked."""
        query = [*objects.version_query(self._version_id)]
        query += [] if part is None else [("partNumber", str(part))]
        headers = {**access_headers(self._headers), **self.version.condition()}
        request = Request("HeadObject", "HEAD", self._bucket, self._key, query)
        request.headers = self._with_checksum_mode(headers)
        try:
            found = (await self.context.session.call(request)).headers
        except (ResponseError, InvalidRangeError) as error:
            # A read of one range never fails for a change that came after it.
            has_ranges = self.version.size > self.context.options.base_part_size
            if part is None and has_ranges and error.status == 412:
                raise changed(request, error.status, error.headers) from error
            if is_transient(error) or (part is None and has_ranges and error.status == 404):
                raise
            return {}
        # Some servers give each part an ETag of its own.
        return found if part or same_etag(found.get("etag"), self.version.etag) else {}

    def _with_checksum_mode(self, headers: Mapping[str, str]) -> Mapping[str, str]:
        return {**headers, _CHECKSUM_MODE: "ENABLED"} if self._asks_checksum else headers

    def _drop_checksum_mode(self, error: ResponseError) -> bool:
        """Whether to send again. Backblaze refuses the header, and if the read works without it,
        that is remembered. A refusal that gives no reason counts only if it comes twice."""
        is_named = "checksum" in error.message.lower()
        if not self._asks_checksum or error.status not in (400, 501):
            return False
        if error.code and not is_named:
            return False
        self._asks_checksum, self._was_refused = not (is_named or self._was_refused), True
        return True

    def _accept_gzip(self, info: ObjectInfo) -> None:
        """Google and Cloudflare unzip a gzip object, and drop its length, unless gzip is accepted.
        A weak ETag would mean that a proxy zips it on the way instead."""
        if info.content_encoding == "gzip" and not (info.etag or "").startswith("W/"):
            self._headers = {"accept-encoding": "gzip", **self._headers}


def too_small(capacity: int, needed: int) -> str:
    return (
        f"the buffer holds {capacity} bytes, but {needed} are to be read; "
        "pass a larger one, or a smaller length="
    )
