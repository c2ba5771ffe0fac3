"""A server that takes uploads and drops them, so that the client is what bounds their speed."""

from contextlib import AbstractContextManager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from multiprocessing.connection import Connection

from benchmarks.harness import serving

_ETAG = "<ETag>&quot;0&quot;</ETag>"


class _Handler(BaseHTTPRequestHandler):
    """Its bucket is always empty."""

    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_HEAD(self) -> None:
        self._answer(200 if self.path.endswith(".tmp") else 404)  # PyTorch renames one.

    def do_GET(self) -> None:
        self._answer(200, "ListBucketResult", "<IsTruncated>false</IsTruncated>")

    def do_PUT(self) -> None:
        is_copy = "x-amz-copy-source" in self.headers
        self._answer(200, "CopyObjectResult" if is_copy else "", _ETAG)

    def do_POST(self) -> None:
        if "uploadId" in self.path:
            self._answer(200, "CompleteMultipartUploadResult", _ETAG)
        else:
            self._answer(200, "InitiateMultipartUploadResult", "<UploadId>0</UploadId>")

    def do_DELETE(self) -> None:
        self._answer(204)

    def _answer(self, status: int, root: str = "", inside: str = "") -> None:
        unread, scratch = int(self.headers.get("content-length", 0)), memoryview(bytearray(1 << 20))
        while unread and (count := self.rfile.readinto(scratch[:unread])):
            unread -= count
        body = f"<{root}>{inside}</{root}>".encode() if root else b""
        self.send_response_only(status)
        self.send_header("etag", '"0"')
        self.send_header("content-length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)


class _Server(ThreadingHTTPServer):
    request_queue_size = 256


def _serve(pipe: Connection) -> None:
    server = _Server(("127.0.0.1", 0), _Handler)
    pipe.send(f"http://127.0.0.1:{server.server_port}")
    server.serve_forever()


def sink() -> AbstractContextManager[str]:
    return serving(_serve)
