"""Checking a whole-object read against whatever checksum the server has for it.

Ranges come in any order, and each is summed as it arrives. Good data never fails: where a reply
leaves open what its checksum covers, every reading of it is tried before the bytes are blamed.
"""

import asyncio
import logging
from bisect import bisect_right
from collections.abc import AsyncGenerator, Awaitable, Callable, Mapping, Sequence
from contextlib import aclosing
from functools import cache, lru_cache
from itertools import accumulate, pairwise
from typing import NamedTuple

from s3rdma._util import checksums
from s3rdma._util.checksums import CRCS, HEADERS, Checksum
from s3rdma._util.concurrency import for_each, wait_shielded
from s3rdma.errors import IntegrityError
from s3rdma.negotiation.support_cache import SupportCache
from s3rdma.s3.headers import bare_etag, parse_count
from s3rdma.s3.request import Request

logger = logging.getLogger("s3rdma")

# The headers of the version being read, or of one of its parts. Empty if they cannot be had.
Head = Callable[[int | None], Awaitable[Mapping[str, str]]]
# The bytes from one offset to another, read once more from where they were put.
Reread = Callable[[int, int], AsyncGenerator[bytes | memoryview, None]]

_HEADS_AT_ONCE = 8
_CHECKSUM_HEADERS = frozenset(HEADERS.values())
_PARTS_UNKNOWN = "%r is not verified: its parts are not known"
_MISNAMED = "%r is not verified: moto's CRC32C is wrong unless it is installed as moto[s3crc32c]"
# These send no checksum with a range, even if it is the whole object.
_QUIET_SERVERS = ("minio", "aistor", "seaweedfs")
# These do. Any other name may be a proxy's, so that server is asked once.
_TELLING_SERVERS = ("amazons3", "s3rdma")


class Claim(NamedTuple):
    """`parts` is how many parts the value may be a composite of, or 0 if it cannot be one."""

    algorithm: str
    value: str
    is_composite: bool = False
    parts: int = 0


def claim_in(headers: Mapping[str, str]) -> Claim | None:
    for algorithm, header in HEADERS.items():
        value, _, count = headers.get(header, "").partition("-")
        # moto gives four bytes for a multipart object's CRC64NVME, which no data could match.
        if value and len(value) == _value_length(algorithm):
            kind = headers.get(checksums.TYPE_HEADER)
            if kind == checksums.FULL_OBJECT and not count:
                return Claim(algorithm, value)
            parts = parse_count(count or bare_etag(headers.get("etag", "")).partition("-")[2])
            return Claim(algorithm, value, bool(count) or kind == checksums.COMPOSITE, parts or 0)
    return None


@cache
def _value_length(algorithm: str) -> int:
    return len(Checksum(algorithm).value())


def has_nothing_to_check(headers: Mapping[str, str], support: SupportCache) -> bool:
    """From a reply that holds the whole object."""
    has_none = _CHECKSUM_HEADERS.isdisjoint(headers) and checksums.METADATA_HEADER not in headers
    return has_none and not _may_be_quiet(headers.get("server", ""), support.omits_checksums)


@lru_cache(64)
def _may_be_quiet(server: str, has_been_quiet: bool | None) -> bool:
    name = server.lower()
    is_unknown = bool(name) and not name.startswith(_TELLING_SERVERS)
    return name.startswith(_QUIET_SERVERS) or (is_unknown and has_been_quiet is not False)


class Verifier:
    def __init__(self, request: Request, size: int, head: Head, support: SupportCache) -> None:
        self._request, self._size, self._head, self._support = request, size, head, support
        self._claim: Claim | None = None
        self._sums: _Sums | None = None
        self._asking: asyncio.Task[None] | None = None
        self._range_claims: dict[int, tuple[int, Claim]] = {}  # By start: the stop, and claim.
        self._first_claim: Claim | None = None
        self._matched = 0  # The bytes of ranges that came with a checksum of their own.
        self._has_unmatched = self._may_be_misnamed = False

    @property
    def ranges_have_claims(self) -> bool:
        return self._first_claim is not None

    def begin(self, headers: Mapping[str, str], *, is_whole: bool) -> bool:
        """Take the first reply. False if there will be nothing to check."""
        claim, server = claim_in(headers), headers.get("server", "").lower()
        # moto, lacking an optional package, computes a CRC32 and calls it a CRC32C.
        self._may_be_misnamed = "werkzeug" in server
        if claim is not None and not claim.is_composite:
            # With a range, servers send its checksum or the object's, and never say which.
            self._first_claim = None if is_whole else claim
            self._adopt(claim, [self._size])
            return True
        if stored := checksums.from_metadata(headers, self._size):
            self._adopt(Claim(*stored), [self._size])  # Unless the server turns out to have one.
        is_untold = claim is None and is_whole
        is_worth_asking = not is_untold or _may_be_quiet(server, self._support.omits_checksums)
        if is_worth_asking and not server.startswith("noobaa"):
            self._asking = asyncio.create_task(self._ask(is_untold))
        return self._claim is not None or self._asking is not None

    def expect(self, start: int, stop: int, headers: Mapping[str, str]) -> None:
        """Take the reply that begins a range. It may stop short of the range's end."""
        if self._first_claim is not None and (claim := claim_in(headers)):
            self._range_claims[start] = stop, claim

    async def add(self, offset: int, data: bytes | memoryview) -> None:
        if self._asking is not None:
            await asyncio.shield(self._asking)
        summed = self._sums and await self._sums.add(offset, data)
        if offset in self._range_claims:
            stop, claim = self._range_claims.pop(offset)
            with memoryview(data)[: stop - offset] as covered:
                if not summed or len(covered) < len(data):
                    summed = await checksums.compute(claim.algorithm, covered)
            self._compare(claim, summed, stop - offset)

    async def finish(self, reread: Reread | None) -> bool:
        """Whether all bytes were checked. `reread` gives those that were not added."""
        if self._asking is not None:
            await self._asking
        claim, sums = self._claim, self._sums
        if claim is None or sums is None or self._matched == self._size > 0:
            return claim is not None and sums is not None
        actual = await sums.value(reread, composite=claim.is_composite)
        if actual == claim.value:
            return True
        if reread is not None:
            await self._compare_unseen_ranges(reread)
        if self._matched == self._size > 0:
            return True
        if self._matched and not self._has_unmatched:
            return False  # Some ranges had their own checksums, and the others none.
        if claim.parts:
            sizes = await self._part_sizes(claim.parts, guess=False)
            if sizes is None or (reread is None and sizes != sums.sizes):
                logger.warning(_PARTS_UNKNOWN, self._request.key)
                return False
            if sizes != sums.sizes or not claim.is_composite:
                again = sums if sizes == sums.sizes else _Sums(claim.algorithm, sizes)
                if await again.value(reread, composite=True) == claim.value:
                    return True
        if self._may_be_misnamed and claim.algorithm == "crc32c":
            if reread is None:
                logger.warning(_MISNAMED, self._request.key)
                return False
            other = _Sums("crc32", sums.sizes)
            if await other.value(reread, composite=claim.is_composite) == claim.value:
                return True
        raise self._mismatch(claim, actual)

    async def cancel(self) -> None:
        if self._asking is not None:
            self._asking.cancel()
            await wait_shielded([self._asking])

    def _compare(self, claim: Claim, actual: str, size: int) -> None:
        if actual == claim.value:
            self._matched += size
        elif claim != self._first_claim:
            raise self._mismatch(claim, actual)
        else:
            self._has_unmatched = True

    async def _compare_unseen_ranges(self, reread: Reread) -> None:
        """Those that went straight to memory that the CPU cannot touch."""
        for start, (stop, claim) in self._range_claims.items():
            checksum = Checksum(claim.algorithm)
            async with aclosing(reread(start, stop)) as again:
                async for data in again:
                    await checksum.feed(data)
            self._compare(claim, checksum.value(), stop - start)

    def _adopt(self, claim: Claim, sizes: Sequence[int]) -> None:
        self._claim, self._sums = claim, _Sums(claim.algorithm, sizes)

    async def _ask(self, is_untold: bool) -> None:
        """`is_untold` says that a reply with the whole object had no checksum."""
        claim = claim_in(await self._head(None))
        if is_untold:
            self._support.omits_checksums = bool(self._support.omits_checksums or claim)
        if claim is None:
            return
        if not claim.is_composite:
            self._adopt(claim, [self._size])
        elif claim.parts and (sizes := await self._part_sizes(claim.parts, guess=True)):
            self._adopt(claim, sizes)
        elif self._claim is None:
            logger.warning(_PARTS_UNKNOWN, self._request.key)

    async def _part_sizes(self, count: int, *, guess: bool) -> list[int] | None:
        """With `guess`, the parts are taken to be equal if the first and the last allow it."""
        known = {1: self._size} if count == 1 else {}

        async def ask(number: int) -> None:
            headers = await self._head(number)
            known[number] = parse_count(headers.get("content-length")) or 0

        await for_each({1, count} - known.keys(), ask, at_once=2)
        if not 0 < known[1] <= self._size - (count > 1) or count > 10_000:
            return None  # The server does not know `partNumber`.
        if not guess or known[1] * (count - 1) + known[count] != self._size:
            await for_each(range(2, count), ask, at_once=_HEADS_AT_ONCE)
        sizes = [known.get(number, known[1]) for number in range(1, count + 1)]
        return sizes if sum(sizes) == self._size else None

    def _mismatch(self, claim: Claim, actual: str | None) -> IntegrityError:
        read = f"the bytes read have {claim.algorithm} {actual}"
        return self._request.error(IntegrityError, f"{read}, but the server says {claim.value:.64}")


class _Run(NamedTuple):
    start: int
    checksum: Checksum


class _Sums:
    """The checksums of consecutive spans. CRCs of pieces can be joined, but a hash must be fed in
    order, so what comes out of order for one is left to be read again."""

    def __init__(self, algorithm: str, sizes: Sequence[int]) -> None:
        self.sizes = sizes
        self._algorithm = algorithm
        self._bounds = [0, *accumulate(sizes)]
        self._runs: list[dict[int, _Run]] = [{} for _ in sizes]  # By where they stop.
        self._values: list[str] = []

    async def add(self, offset: int, data: bytes | memoryview) -> str | None:
        """Returns the checksum of `data`, if that came of it."""
        position, end, run = offset, offset + len(data), None
        while position < end:
            index = bisect_right(self._bounds, position) - 1
            runs, stop = self._runs[index], min(self._bounds[index + 1], end)
            run = None if self._algorithm in CRCS else runs.pop(position, None)
            if run is None and (self._algorithm in CRCS or position == self._bounds[index]):
                run = _Run(position, Checksum(self._algorithm))
            if run is not None:
                with memoryview(data)[position - offset : stop - offset] as piece:
                    await run.checksum.feed(piece)
                runs[stop] = run
            position = stop
        is_one_crc = run is not None and run.start == offset and self._algorithm in CRCS
        return run.checksum.value() if run and is_one_crc else None

    async def value(self, reread: Reread | None, *, composite: bool) -> str:
        values = self._values = self._values or await self._of_each_span(reread)
        if composite:
            return checksums.composite(self._algorithm, values).partition("-")[0]
        return values[0]

    async def _of_each_span(self, reread: Reread | None) -> list[str]:
        values = []
        for runs, (start, stop) in zip(self._runs, pairwise(self._bounds), strict=True):
            for gap in _gaps(runs, start, stop):
                assert reread is not None
                position = gap[0]
                async with aclosing(reread(*gap)) as again:
                    async for data in again:
                        await self.add(position, data)
                        position += len(data)
            pieces = [(run.checksum.value(), end - run.start) for end, run in sorted(runs.items())]
            if len(pieces) > 1:
                values.append(checksums.combine(self._algorithm, pieces))
            else:
                values.append(pieces[0][0] if pieces else Checksum(self._algorithm).value())
        return values


def _gaps(runs: Mapping[int, _Run], start: int, stop: int) -> list[tuple[int, int]]:
    edges = [start, *(edge for end in sorted(runs) for edge in (runs[end].start, end)), stop]
    return [gap for gap in zip(edges[::2], edges[1::2], strict=True) if gap[0] < gap[1]]
