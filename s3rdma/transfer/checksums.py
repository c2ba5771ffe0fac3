"""Checksums on transfers: computed off the loop, and left out for a server that rejects them."""

import logging
from collections.abc import Awaitable, Callable
from typing import TypeVar

from s3rdma._checksums import Checksum
from s3rdma._tasks import in_thread
from s3rdma.errors import ResponseError
from s3rdma.transfer.engine import Engine

T = TypeVar("T")
logger = logging.getLogger("s3rdma")

# Below these, the trip to a thread takes the loop longer than the checksum would.
_INLINE_CRC_BYTES = 1 << 20
_INLINE_HASH_BYTES = 64 << 10
_REJECTION_CODES = ("InvalidArgument", "InvalidRequest", "NotImplemented")


async def feed(checksum: Checksum, data: bytes | memoryview) -> Checksum:
    inline = _INLINE_CRC_BYTES if checksum.algorithm.startswith("crc") else _INLINE_HASH_BYTES
    if len(data) <= inline:
        checksum.update(data)
    else:
        await in_thread(checksum.update, data)
    return checksum


async def compute(algorithm: str, data: bytes | memoryview) -> str:
    return (await feed(Checksum(algorithm), data)).value()


def usable(engine: Engine, algorithm: str | None) -> str | None:
    return None if algorithm in engine.rejected_checksums else algorithm


async def with_or_without(
    engine: Engine, algorithm: str | None, send: Callable[[str | None], Awaitable[T]]
) -> T:
    """`send(algorithm)`; or, if that is what the server objects to, `send(None)` from now on."""
    algorithm = usable(engine, algorithm)
    try:
        return await send(algorithm)
    except ResponseError as error:
        if algorithm is None or not _may_be_rejection(error):
            raise
    result = await send(None)
    if algorithm not in engine.rejected_checksums:
        engine.rejected_checksums.add(algorithm)
        logger.warning("the server rejects %s, so uploads carry no checksum", algorithm)
    return result


def _may_be_rejection(error: ResponseError) -> bool:
    if error.status != 400:
        return error.status == 501
    code = error.code or ""
    return code in _REJECTION_CODES or "Unsupported" in code or "Algorithm" in code
