"""Each behaviour on the wire, with a token made here so that no client's rules are in the way."""

import os
import sys

import pytest

from s3rdma.rdma.tokens import ShmToken
from s3rdma.testing import Server
from tests.server import raw
from tests.support.data import PART, noise

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="shm needs memfd and /proc")
WRONG_CHECKSUM = {"x-amz-checksum-crc32c": "AAAAAA=="}


class Window:
    def __init__(self, data):
        self.size, secret = len(data), int.from_bytes(os.urandom(16))
        self.fd = os.memfd_create(f"s3rdma-{secret:032x}")
        os.write(self.fd, data)
        self.token = {
            "x-amz-rdma-token": ShmToken(0, self.size, os.getpid(), self.fd, secret).encode()
        }

    def read(self):
        return os.pread(self.fd, self.size, 0)


@pytest.fixture
def window():
    made = []
    yield lambda data: made.append(Window(data)) or made[-1]
    for each in made:
        os.close(each.fd)


@pytest.fixture
def path(send, bucket):
    send("PUT", f"/{bucket}/k", body=b"stored")
    return f"/{bucket}/k"


def report(reply):
    found = {
        name.removeprefix("x-amz-rdma-"): v for name, v in reply.headers.items() if "rdma" in name
    }
    return reply.status, found


@pytest.mark.parametrize(
    ("behaviour", "expected", "stored"),
    [
        ("accepts", (200, {"reply": "200", "bytes-transferred": "3"}), b"new"),
        ("noobaa", (200, {"reply": "200", "bytes": "3", "agent": "cuobj"}), b"new"),
        ("declines", (200, {"reply": "501"}), b"stored"),
        ("declines-with-error", (501, {}), b"stored"),
        ("unaware", (200, {}), b""),
    ],
)
def test_a_put_with_a_token(shared, send, path, window, behaviour, expected, stored):
    shared.behaviour = behaviour
    assert report(send("PUT", path, headers=window(b"new").token)) == expected
    assert (shared.requests[-1].operation, shared.requests[-1].proposed) == ("PutObject", True)
    assert send("GET", path).body == stored


@pytest.mark.parametrize(
    ("behaviour", "expected", "body", "memory"),
    [
        ("accepts", (206, {"reply": "206", "bytes-transferred": "3"}), b"", b"tor"),
        ("noobaa", (206, {"reply": "206", "bytes": "3", "agent": "cuobj"}), b"", b"tor"),
        ("declines", (206, {"reply": "501"}), b"tor", b"..."),
        ("declines-with-error", (501, {}), None, b"..."),
        ("unaware", (206, {}), b"tor", b"..."),
    ],
)
def test_a_get_with_a_token(shared, send, path, window, behaviour, expected, body, memory):
    shared.behaviour, target = behaviour, window(b"...")
    reply = send("GET", path, headers={**target.token, "range": "bytes=1-3"})
    assert (report(reply), target.read()) == (expected, memory)
    assert reply.error == (501, "NotImplemented") if body is None else reply.body == body


def test_only_noobaa_ignores_a_wrong_checksum(shared, send, path, window):
    headers = window(b"new").token | WRONG_CHECKSUM
    assert send("PUT", path, headers=headers).error == (400, "BadDigest")
    assert send("GET", path).body == b"stored"
    shared.behaviour = "noobaa"
    reply = send("PUT", path, headers=headers)
    assert (reply.status, reply.headers["server"]) == (200, "NooBaa/5")
    assert "x-amz-checksum-crc32c" not in reply.headers


@pytest.mark.parametrize(
    ("behaviour", "workaround", "exact"),
    [("accepts", False, True), ("noobaa", False, False), ("noobaa", True, True)],
)
def test_noobaas_part_bug(shared, s3, send, at, path, window, behaviour, workaround, exact):
    shared.behaviour, pieces, parts = behaviour, [noise(PART), b"end"], []
    upload_id = s3.create_multipart_upload(**at)["UploadId"]
    for number, piece in enumerate(pieces, 1):
        length = {"x-amz-decoded-content-length": str(len(piece))} if workaround else {}
        query = {"uploadId": upload_id, "partNumber": str(number)}
        reply = send("PUT", path, query, window(piece).token | length)
        parts.append({"PartNumber": number, "ETag": reply.headers["etag"]})
    listed = [part["PartNumber"] for part in s3.list_parts(**at, UploadId=upload_id)["Parts"]]
    assert listed == ([2, 1] if behaviour == "noobaa" else [1, 2])
    s3.complete_multipart_upload(**at, UploadId=upload_id, MultipartUpload={"Parts": parts})
    assert (send("GET", path).body == b"".join(pieces)) is exact


@pytest.mark.parametrize("method", ["GET", "PUT"])
def test_an_unsigned_token_moves_nothing(send, path, window, method):
    memory = window(b"memory")
    assert send(method, path, unsigned=memory.token).error == (403, "AccessDenied")
    assert (memory.read(), send("GET", path).body) == (b"memory", b"stored")


def test_a_token_that_cannot_be_served(send, path, window):
    small = window(b"...")
    assert send("GET", path, headers=small.token).error == (400, "InvalidRDMAToken")
    assert send("PUT", path, (), small.token, b"body too").error == (400, "InvalidRequest")
    assert send("PUT", path, (), {"x-amz-rdma-token": "1:2"}).error == (400, "InvalidRDMAToken")
    assert (small.read(), send("GET", path).body) == (b"...", b"stored")


def test_with_rdma_off_tokens_are_declined(window):
    with Server(buckets=["bucket"], rdma="off") as server:
        reply = raw.send(server, "PUT", "/bucket/k", headers=window(b"new").token)
        assert report(reply) == (200, {"reply": "501"})
