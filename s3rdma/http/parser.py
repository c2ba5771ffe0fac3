"""Responses from bytes. Does no I/O."""

import re
from collections import deque

import httptools
import httpx

MAX_HEAD_BYTES = 64 << 10
_FOLD = re.compile(rb"\r\n[ \t]+")
_MAX_RESTARTS = 64


class ResponseParser:
    """Parses one response, after any number of 1xx ones.

    Only a chunked body passes through here. Any other is a plain run of bytes, which the
    connection receives where the caller wants it.
    """

    def __init__(self) -> None:
        self.status = 0
        self.headers: dict[str, str] = {}
        self.keep_alive = False
        self.chunks: deque[memoryview] = deque()
        self.complete = False
        self._overhead = self._restarts = 0
        self._head = b""
        self._parser: httptools.HttpResponseParser | None = httptools.HttpResponseParser(self)

    def feed(self, data: memoryview) -> None:
        # Counts what is not body, so that heads, 1xx replies and trailers are all bounded.
        self._overhead += len(data)
        if not self.status:
            self._head += data
        self._parse(data)
        if self._overhead > MAX_HEAD_BYTES:
            raise httpx.RemoteProtocolError(
                f"the reply's headers exceed {MAX_HEAD_BYTES >> 10} KiB"
            )

    def close(self) -> None:
        """Break the cycle with httptools, so that no response waits for the garbage collector."""
        self._parser = None

    def _parse(self, data: memoryview | bytes) -> None:
        assert self._parser is not None
        try:
            self._parser.feed_data(data)
        except (httptools.HttpParserError, httptools.HttpParserUpgrade) as error:
            # httptools refuses a header that goes on in the next line, as old servers write them.
            self._head, folds = _FOLD.subn(b" ", self._head)
            if not folds or self.status or self._restarts == _MAX_RESTARTS:
                message = f"the reply is not valid HTTP/1.1: {error}"
                raise httpx.RemoteProtocolError(message) from None
            self._restarts += 1
            self.headers.clear()
            self._parser = httptools.HttpResponseParser(self)
            self._parse(self._head)

    def on_message_begin(self) -> None:
        if self.status:
            raise ValueError("a second response to one request")

    def on_header(self, name: bytes, value: bytes) -> None:
        if self.status:
            return  # A trailer.
        key, text = name.decode("latin-1").lower(), value.decode("latin-1").rstrip(" \t")
        headers = self.headers
        headers[key] = f"{headers[key]}, {text}" if key in headers else text

    def on_headers_complete(self) -> None:
        assert self._parser is not None
        status = self._parser.get_status_code()
        if status < 200:
            self.headers.clear()
        else:
            self.status = status
            self.keep_alive = self._parser.should_keep_alive()

    def on_body(self, data: bytes) -> None:
        self._overhead = 0
        self.chunks.append(memoryview(data))

    def on_message_complete(self) -> None:
        self.complete = bool(self.status)
