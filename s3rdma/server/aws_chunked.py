"""The aws-chunked encoding, in which boto3 sends a checksum after the data."""

import re
from collections.abc import AsyncIterator

from s3rdma.server.errors import S3Error

_MAX_LINE_BYTES = 4096
_MAX_TRAILERS = 8
_CHUNK_SIZE = re.compile(rb"([0-9a-fA-F]{1,16})(;.*)?")


class _Input:
    def __init__(self, pieces: AsyncIterator[bytes]) -> None:
        self._pieces = pieces
        self._buffer = bytearray()

    async def line(self) -> bytes:
        while (end := self._buffer.find(b"\r\n", 0, _MAX_LINE_BYTES)) < 0:
            if len(self._buffer) >= _MAX_LINE_BYTES:
                raise _malformed()
            await self._refill()
        return (await self.take(end + 2))[:-2]

    async def take(self, most: int) -> bytes:
        while not self._buffer:
            await self._refill()
        taken = bytes(self._buffer[:most])
        del self._buffer[:most]
        return taken

    async def _refill(self) -> None:
        piece = await anext(self._pieces, None)
        if piece is None:
            raise S3Error("IncompleteBody", "the aws-chunked body ends early")
        self._buffer += piece


def _malformed() -> S3Error:
    return S3Error("InvalidRequest", "the aws-chunked body is malformed")


async def decode(pieces: AsyncIterator[bytes], trailers: dict[str, str]) -> AsyncIterator[bytes]:
    """Yield the data, and then fill `trailers`."""
    source = _Input(pieces)
    while True:
        header = _CHUNK_SIZE.fullmatch(await source.line())
        if header is None:
            raise _malformed()
        missing = int(header[1], 16)
        if not missing:
            break
        while missing:
            data = await source.take(missing)
            missing -= len(data)
            yield data
        if await source.line():
            raise _malformed()
    for _ in range(_MAX_TRAILERS):
        name, _colon, value = (await source.line()).decode("latin-1").partition(":")
        if not name:
            return
        trailers[name.lower()] = value.strip()
    raise _malformed()
