"""Whatever it is sent, the server answers with success or an S3 error, and logs no failure."""

import logging
import socket
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from s3rdma.s3 import xml
from s3rdma.server.routes import _ROUTES
from s3rdma.testing import Behaviour, Server
from tests.server import raw
from tests.support.data import AWKWARD_KEYS

NUMBERS = ["0", "1", "2", "-1", "1e3", "٣", "10001", "9" * 19, "9" * 5000]
WORDS = [*NUMBERS, "", "*", "null", "url", "/", ",", "k", "ü", "\x85", "AAAAAA==", "a b", "%ff"]
VALUES = {
    "range": ["bytes=0-", "bytes=-1", "bytes=2-1", "bytes=99-", "bytes=-", f"bytes={'9' * 30}-"],
    "if-match": ['"', "W/"],
    "if-none-match": ['"'],
    "if-modified-since": ["Mon, 01 Jan 0001 00:00:00 +2359", "1 Jan 99999999999 0:0", "1 , , , ,"],
    "if-unmodified-since": ["Fri, 31 Dec 9999 23:59:59 -2359", "1 Jan 2020 0:0 +9999", ", , , , ,"],
    "content-md5": [],
    "content-type": [],
    "content-encoding": ["aws-chunked", "gzip,aws-chunked"],
    "expect": ["100-continue"],
    "host": ["bucket.localhost", ".localhost", "a/b.localhost"],
    "x-amz-meta-a": [],
    "x-amz-checksum-crc32": [],
    "x-amz-checksum-mode": ["ENABLED"],
    "x-amz-checksum-algorithm": ["CRC32", "sha256", "CRC64NVME"],
    "x-amz-checksum-type": ["FULL_OBJECT", "COMPOSITE"],
    "x-amz-trailer": ["x-amz-checksum-crc32", "x-amz-checksum-"],
    "x-amz-decoded-content-length": [],
    "x-amz-mp-object-size": [],
    "x-amz-metadata-directive": ["REPLACE"],
    "x-amz-copy-source": ["bucket/k", "/bucket/k?versionId=1", "bucket/", "none/k"],
    "x-amz-copy-source-range": ["bytes=0-0", "bytes=0-99"],
    "x-amz-rdma-token": [],
    "x-amz-rc-rdma-token": [],
}
PARAMETERS = [
    *["prefix", "delimiter", "marker", "start-after", "continuation-token", "encoding-type"],
    *["list-type", "max-keys", "max-parts", "max-uploads", "max-buckets", "versionId"],
    *["key-marker", "upload-id-marker", "part-number-marker", "partNumber", "uploadId"],
    *["response-content-type", "response-expires", "partNumber uploadId"],
]
ETAG = "9dd4e461268c8034f5c8564e155c67a6"  # Of b"x".
BODIES = [
    b"",
    b"<Delete><Object><Key>k</Key></Object><Object><Key>&#13;</Key></Object></Delete>",
    b"<CompleteMultipartUpload><Part><PartNumber>1</PartNumber><ETag>%b</ETag></Part>"
    b"</CompleteMultipartUpload>" % ETAG.encode(),
    b'<?xml version="1.0" encoding="shift_jis"?><Delete/>',
    b"1\r\nx\r\n0\r\nx-amz-checksum-crc32:jNwWgw==\r\n\r\n",
]

words = st.sampled_from(WORDS)
texts = words | st.sampled_from(AWKWARD_KEYS) | st.text(max_size=5)
headers = st.lists(
    st.sampled_from(sorted(VALUES)).flatmap(
        lambda name: st.tuples(st.just(name), st.sampled_from(VALUES[name] or WORDS) | words)
    ),
    max_size=3,
).map(dict)


@st.composite
def damaged(draw, originals):
    original = draw(st.sampled_from(originals))
    start = draw(st.integers(0, len(original)))
    return (
        original[:start] + draw(st.binary(max_size=4)) + original[start + draw(st.integers(0, 4)) :]
    )


@pytest.fixture(scope="module")
def server():
    with Server(buckets=["bucket"]) as server:
        yield server


@pytest.fixture(autouse=True)
def nothing_is_logged(caplog):
    yield
    assert [r.getMessage() for r in caplog.get_records("call") if r.levelno >= logging.ERROR] == []


def prepare(server):
    """An object and an upload with a part, so that requests get past the first check."""
    raw.send(server, "PUT", "/bucket")
    raw.send(server, "PUT", "/bucket/k", body=b"x")
    reply = raw.send(server, "POST", "/bucket/k", {"uploads": ""})
    upload_id = xml.parse(reply.body).findtext("UploadId")
    raw.send(server, "PUT", "/bucket/k", {"uploadId": upload_id, "partNumber": "1"}, body=b"x")
    return {"uploadId": upload_id, "partNumber": "1"}


@settings(max_examples=250)
@given(
    route=st.sampled_from(sorted(_ROUTES)),
    key=st.just("k") | texts,
    query=st.dictionaries(st.sampled_from(PARAMETERS), texts, max_size=2),
    headers=headers,
    body=st.sampled_from(BODIES) | damaged(BODIES),
    sha256=st.sampled_from([None, None, None, "STREAMING-UNSIGNED-PAYLOAD-TRAILER", "0"]),
    behaviour=st.sampled_from(Behaviour),
)
def test_signed_requests(server, route, key, query, headers, body, sha256, behaviour):
    server.behaviour, known = behaviour, prepare(server)
    method, path, *names = route.split()
    if "copy" in names:
        headers = {"x-amz-copy-source": "bucket/k", **headers}
    query = {name: known.get(name, "") for name in names if name != "copy"} | query
    reply = raw.send(server, method, path.replace("key", key), query, headers, body, sha256=sha256)
    assert reply.status < 500 or reply.status == 501
    if reply.status >= 400 and method != "HEAD":
        assert reply.error[1]


PLAIN = [
    b"GET /bucket/k%41?prefix=%41&X-Amz-Algorithm=AWS4-HMAC-SHA256 HTTP/1.1\r\nhost: a\r\n\r\n",
    b"PUT http://127.0.0.1/b HTTP/1.1\r\ntransfer-encoding: chunked\r\n\r\n1\r\nx\r\n0\r\n\r\n",
    b"OPTIONS * HTTP/1.0\r\nauthorization: AWS4-HMAC-SHA256 Credential=a\r\n\r\n",
    b"CONNECT 127.0.0.1:1 HTTP/1.1\r\n\r\n",
]


@settings(max_examples=100)
@given(damaged(PLAIN))
def test_damaged_http(server, data):
    answer = b""
    with raw.connect(server) as connection, suppress(ConnectionError):
        connection.sendall(data)
        with suppress(OSError):  # The server may have hung up already.
            connection.shutdown(socket.SHUT_WR)
        while piece := connection.recv(4096):
            answer += piece
    # What is still incomplete when the client hangs up gets no answer.
    if answer:
        assert answer.startswith((b"HTTP/1.1 400", b"HTTP/1.1 403"))
        assert b"<Error><Code>" in answer
    assert raw.send(server, "GET", "/").status == 200
