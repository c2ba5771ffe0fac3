"""A server that is far away: it answers late, and gives each connection only so much a second."""

import time
from contextlib import AbstractContextManager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from multiprocessing.connection import Connection
from pathlib import Path

from benchmarks.harness import serving

MIB = 1 << 20
DELAY_SECONDS, BYTES_PER_SECOND, STALL_SECONDS = 0.03, 80 * MIB, 20


class _Server(ThreadingHTTPServer):
    request_queue_size = 256
    file: Path
    size: int
    stalls: bool
    ranges = 0


class _Handler(BaseHTTPRequestHandler):
    """Serves one file under every name. If the server stalls, it is on each read's third range."""

    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    server: _Server

    def do_HEAD(self) -> None:
        time.sleep(DELAY_SECONDS)
        self._answer(200, self.server.size, {})

    def do_GET(self) -> None:
        server = self.server
        first, _, last = self.headers.get("range", "bytes=0-").removeprefix("bytes=").partition("-")
        start, stop = int(first), min(int(last or server.size) + 1, server.size)
        server.ranges = server.ranges + 1 if start else 1
        time.sleep(STALL_SECONDS if server.stalls and server.ranges == 3 else DELAY_SECONDS)
        span = {"content-range": f"bytes {start}-{stop - 1}/{server.size}"}
        with server.file.open("rb") as file, suppress(ConnectionError):
            self._answer(206, stop - start, span)
            began = time.monotonic()
            for at in range(start, stop, MIB // 2):
                count = min(MIB // 2, stop - at)
                due = began + (at + count - start) / BYTES_PER_SECOND
                time.sleep(max(due - time.monotonic(), 0))
                self.connection.sendfile(file, at, count)

    def _answer(self, status: int, length: int, headers: dict[str, str]) -> None:
        self.send_response_only(status)
        dated = {"etag": '"0"', "last-modified": "Thu, 01 Jan 2026 00:00:00 GMT"}
        for name, value in {**dated, "content-length": str(length), **headers}.items():
            self.send_header(name, value)
        self.end_headers()


def _serve(pipe: Connection, file: Path, size: int, stalls: bool) -> None:
    server = _Server(("127.0.0.1", 0), _Handler)
    server.file, server.size, server.stalls = file, size, stalls
    pipe.send(f"http://127.0.0.1:{server.server_port}")
    server.serve_forever()


def far_server(file: Path, size: int, *, stalls: bool = False) -> AbstractContextManager[str]:
    """With the first `size` bytes of `file`."""
    return serving(_serve, file, size, stalls)
