"""CPU per key of a long listing, against obstore: `python -m benchmarks.listing`.

The pages are made ahead, in Amazon's form, and served by this process. Each client runs in a
process of its own, and gives every key with its size, ETag and time as Python values.
"""

import argparse
import hashlib
import threading
from collections.abc import Iterator
from contextlib import AsyncExitStack, contextmanager
from functools import cache
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, quote_plus, urlsplit

from benchmarks.contenders import Contender, Obstore, S3Rdma
from benchmarks.harness import Entry, measure
from benchmarks.report import spread, table

KEYS, PAGE_SIZE = 50_000, 1000
TARGET = 0.8
# Servers escape "=" for a client that asks for URL encoding, as this one does and obstore does not.
SHAPES = {
    "plain": "data/train/shard-{0:04}/part-{1:08}.parquet",
    "partitioned": "table/day={0:04}/hour=12/part-{1:08}.parquet",
}


def key_of(shape: str, number: int) -> str:
    return SHAPES[shape].format(number // 100, number)


class Listing:
    requests = KEYS  # The harness divides by it.

    def __init__(self, shape: str) -> None:
        self.shape = shape

    async def prepare(self, contender: Contender, stack: AsyncExitStack) -> None:
        self.contender = contender

    async def run(self) -> None:
        count = total = 0
        prefix = SHAPES[self.shape].partition("/")[0] + "/"
        if isinstance(self.contender, S3Rdma):
            async for entry in self.contender.client.list("bench", prefix):
                count, total, last = count + 1, total + entry.size, entry.key
        else:
            async for chunk in self.contender.stores["bench"].list(prefix, chunk_size=PAGE_SIZE):
                for item in chunk:
                    count, total, last = count + 1, total + item["size"], item["path"]
        self.seen = count, total, last

    def check(self) -> bool:
        return self.seen == (KEYS, sum(range(KEYS)), key_of(self.shape, KEYS - 1))


@cache
def page(shape: str, start: int, encoded: bool) -> bytes:
    entries = []
    for number in range(start, start + PAGE_SIZE):
        key = key_of(shape, number)
        etag = hashlib.md5(key.encode()).hexdigest()
        entries.append(
            f"<Contents><Key>{quote_plus(key, safe='/') if encoded else key}</Key>"
            f"<LastModified>2025-03-01T12:{number // 60 % 60:02}:{number % 60:02}.000Z"
            f"</LastModified><ETag>&quot;{etag}&quot;</ETag>"
            "<ChecksumAlgorithm>CRC64NVME</ChecksumAlgorithm>"
            "<ChecksumType>FULL_OBJECT</ChecksumType>"
            f"<Size>{number}</Size><StorageClass>STANDARD</StorageClass></Contents>"
        )
    stop = start + PAGE_SIZE
    token = f"<NextContinuationToken>{stop}</NextContinuationToken>" if stop < KEYS else ""
    return (
        '<?xml version="1.0" encoding="UTF-8"?>\n'
        '<ListBucketResult xmlns="http://s3.amazonaws.com/doc/2006-03-01/"><Name>bench</Name>'
        f"{token}<KeyCount>{PAGE_SIZE}</KeyCount><MaxKeys>{PAGE_SIZE}</MaxKeys>"
        f"{'<EncodingType>url</EncodingType>' if encoded else ''}"
        f"<IsTruncated>{'true' if token else 'false'}</IsTruncated>"
        f"{''.join(entries)}</ListBucketResult>"
    ).encode()


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_GET(self) -> None:
        query = parse_qs(urlsplit(self.path).query)
        shape = next(name for name, form in SHAPES.items() if form.startswith(query["prefix"][0]))
        body = page(shape, int(query.get("continuation-token", ["0"])[0]), "encoding-type" in query)
        self.send_response(200)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *line: object) -> None:
        pass


@contextmanager
def _server() -> Iterator[str]:
    with ThreadingHTTPServer(("127.0.0.1", 0), _Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


def compare(repeats: int) -> None:
    rows = []
    with _server() as url:
        for shape in SHAPES:
            ours = Entry("s3rdma", S3Rdma(url, 1, rdma="off"), Listing(shape))
            theirs = Entry("obstore", Obstore(url, 1), Listing(shape))
            measure([ours, theirs], repeats)
            costs = [spread([cpu * 1e6 for cpu in entry.cpu], 2) for entry in (ours, theirs)]
            ratio = theirs.cpu_to(ours)
            rows.append((shape, *costs, f"{ratio:.2f}x", "met" if ratio >= TARGET else "missed"))
    header = ("Keys", "s3rdma", "obstore", "Ratio", f"Target of {TARGET}x")
    table(f"Listing {KEYS:,} keys: CPU µs per key", header, rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.listing")
    parser.add_argument("--repeats", type=int, default=7)
    compare(parser.parse_args().repeats)
