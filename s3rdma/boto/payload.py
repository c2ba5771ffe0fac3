"""The Body of a put_object or an upload_part, as memory that a server can be granted access to."""

import inspect
import io
from collections.abc import Callable, Mapping
from typing import Any

from botocore.exceptions import HTTPClientError
from botocore.httpchecksum import AwsChunkedWrapper
from botocore.utils import determine_content_length

from s3rdma.boto.call import Call, lower_case, trailer_of, unchunked
from s3rdma.boto.state import MIB, HookState
from s3rdma.memory.buffers import Buffer, PooledBuffer, UserBuffer
from s3rdma.models import Fallback
from s3rdma.rdma.provider import Access, RegistrationError
from s3rdma.s3.headers import parse_count

_LENGTHS = ("content-length", "x-amz-decoded-content-length")
_FRAMING = (*_LENGTHS, "transfer-encoding", "x-amz-trailer")
# A subclass may override `read`, which is what botocore calls, and inherit `readinto`.
_PLAIN_FILES = (io.BytesIO, io.BufferedReader, io.BufferedRandom, io.FileIO)


class Payload:
    """`size` is 0 unless `is_sized`. Until `load`, the body is as botocore left it."""

    def __init__(self, state: HookState, call: Call) -> None:
        self._state = state
        self._call = call
        self._body = body = call.request["body"]
        # Over https, botocore has wrapped the body so as to send its checksum in a trailer.
        self._chunked = body if isinstance(body, AwsChunkedWrapper) else None
        self._source = unchunked(body) if self._chunked else body
        self._length = _length_of(self._source)
        self._is_file = hasattr(self._source, "read")
        self._midway = bool(self._length and self._is_file and self._source.tell())
        self._was_read = False
        self._buffer: PooledBuffer | None = None
        self._checksum: dict[str, str] = {}
        self.view = memoryview(b"")
        declared = (parse_count(str(call.headers.get(name))) for name in _LENGTHS)
        self.size = self._length or next(filter(None, declared), 0)
        self.is_sized = self._length is not None or self.size > 0

    def obstacle(self, headers: Mapping[str, str]) -> str | None:
        """What keeps this upload on HTTP, if anything."""
        s3_config = self._call.context["client_config"].s3 or {}
        codings = headers.get("content-encoding", "").count("aws-chunked")
        if not self._length:
            return "pass bytes, or a seekable binary file, as Body"
        if self._midway:  # botocore sends the rest or the whole, as its signer and retries have it.
            return "Body is not at its start; pass the bytes that you mean"
        if "content-md5" in headers:
            return "a server checks ContentMD5 only against a body; use ChecksumAlgorithm"
        if "x-amz-write-offset-bytes" in headers:
            return "an append cannot be repaired; drop WriteOffsetBytes"
        if s3_config.get("payload_signing_enabled"):
            return "only a body can be signed; drop payload_signing_enabled"
        if any(str(headers.get(name, self.size)) != str(self.size) for name in _LENGTHS):
            return "ContentLength is not the length of Body"
        if codings != bool(self._chunked) or ("transfer-encoding" in headers) != bool(codings):
            return "the call frames its own body"
        return None

    async def load(self) -> Buffer:
        self.rewind()
        self.release()
        provider = self._state.provider
        assert provider is not None
        if provider.registers_any_memory and type(self._source) in (bytes, bytearray, io.BytesIO):
            await self._load(self._view_in_place)
            return UserBuffer(self._state.pool, self.view, Access.READ)
        self._buffer = self._state.take(self.size, Access.READ)
        self.view = self._buffer.view(self.size)
        await self._load(self._copy)
        return self._buffer

    def headers_for(self, request: Any) -> dict[str, str]:
        if request.data is not self._body:
            raise RegistrationError(Fallback.HTTP_ONLY, "a hook replaces the body")
        headers = lower_case(request.headers)
        if obstacle := self.obstacle(headers):
            raise RegistrationError(Fallback.HTTP_ONLY, obstacle)
        # For `view` as it is: no chunks, and the checksum up front.
        plain = {name: value for name, value in headers.items() if name not in _FRAMING}
        coding = plain.pop("content-encoding", "").removesuffix("aws-chunked").removesuffix(",")
        return plain | self._checksum | ({"content-encoding": coding} if coding else {})

    def rewind(self) -> None:
        """Leave the body ready to be sent over HTTP."""
        if self._was_read:
            self.report_progress()
            self._source.seek(0)
            self._was_read = False

    def report_progress(self) -> None:
        """s3transfer mutes its callbacks and its bandwidth limit until a body is on the wire."""
        if hasattr(self._source, "signal_transferring"):
            self._source.signal_transferring()

    def release(self) -> None:
        self.view = memoryview(b"")
        if self._buffer is not None:
            self._buffer.release()
            self._buffer = None

    async def _load(self, fill: Callable[[], None]) -> None:
        def load() -> None:
            self._was_read = self._is_file
            fill()
            if self._chunked is not None:
                self._checksum = trailer_of(self._chunked, self.view)

        if self.size <= MIB:
            load()
        else:
            await self._call.runtime.offload(load)

    def _view_in_place(self) -> None:
        if not self._is_file:
            self.view = memoryview(self._source)
        else:
            # Unlike `getbuffer`, this shares the bytes that the BytesIO was made from.
            self.view = memoryview(self._source.getvalue())
            self._source.seek(0, io.SEEK_END)

    def _copy(self) -> None:
        if not self._is_file:
            self.view[:] = self._source
            return
        self.report_progress()
        filled = 0
        try:
            while filled < self.size and (count := self._read_into(self.view[filled:])):
                filled += count
            exact = filled == self.size and not self._source.read(1)
        except Exception as error:
            raise HTTPClientError(error=error) from error  # As when botocore reads it to send.
        if not exact:
            raise RegistrationError(
                Fallback.HTTP_ONLY, "Body does not hold as many bytes as it claims"
            )

    def _read_into(self, room: memoryview) -> int:
        if type(self._source) in _PLAIN_FILES:
            return int(self._source.readinto(room))
        data = self._source.read(min(len(room), MIB))
        if not isinstance(data, bytes | bytearray | memoryview) or len(data) > len(room):
            return 0
        room[: len(data)] = data
        return len(data)


def _length_of(source: Any) -> int | None:
    """None unless the source can be read now, and again for a fallback."""
    if source is None or isinstance(source, bytes | bytearray):
        return len(source or b"")
    methods = [getattr(source, name, None) for name in ("read", "seek", "tell")]
    if not all(methods) or any(map(inspect.iscoroutinefunction, methods)):
        return None
    try:
        if hasattr(source, "seekable") and not source.seekable():
            return None
        length: int | None = determine_content_length(source)
    except (OSError, ValueError):
        return None
    return length and max(length, 0)
