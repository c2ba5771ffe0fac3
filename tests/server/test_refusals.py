"""Signatures and limits. A refusal that comes with the request unfinished is a quick one."""

import time
from types import SimpleNamespace

import httpx
import pytest

from s3rdma.s3 import xml
from s3rdma.server.payload import MAX_DOCUMENT_BYTES
from s3rdma.server.store.objects import Record
from s3rdma.server.web import MAX_HEAD_BYTES
from s3rdma_signing import Credentials
from tests.server import raw

TOO_LARGE = (400, "RequestHeaderSectionTooLarge")


@pytest.mark.parametrize(
    ("credentials", "age", "code"),
    [
        (Credentials("s3rdma", "wrong"), 0, "SignatureDoesNotMatch"),
        (Credentials("wrong", "s3rdma-secret"), 0, "InvalidAccessKeyId"),
        (None, 3600, "RequestTimeTooSkewed"),
        (None, -3600, "RequestTimeTooSkewed"),
    ],
)
def test_a_wrong_or_stale_signature(shared, send, bucket, credentials, age, code):
    credentials = credentials or shared.credentials
    signer = SimpleNamespace(endpoint_url=shared.endpoint_url, credentials=credentials)
    assert raw.send(signer, "PUT", f"/{bucket}/k", body=b"x", age=age).error == (403, code)
    assert send("HEAD", f"/{bucket}/k").status == 404


def test_no_signature(shared):
    assert raw.exchange(shared, b"GET / HTTP/1.1\r\nhost: x\r\n\r\n").error == (403, "AccessDenied")


def test_an_expired_url(s3, at, monkeypatch):
    s3.put_object(**at)
    url = s3.generate_presigned_url("get_object", at, ExpiresIn=300)
    assert httpx.get(url, verify=False).status_code == 200
    monkeypatch.setattr("s3rdma.server.app.time", SimpleNamespace(time=lambda: time.time() + 301))
    reply = httpx.get(url, verify=False)
    assert reply.status_code == 403
    assert "expired" in reply.text


@pytest.mark.parametrize(
    ("start", "filler"),
    [(b"GET /", b"a"), (b"GET / HTTP/1.1\r\nname: ", b"a"), (b"GET / HTTP/1.1\r\n", b"a: b\r\n")],
)
def test_a_head_that_never_ends(shared, start, filler):
    endless = (start + filler * MAX_HEAD_BYTES)[: MAX_HEAD_BYTES + 1]
    assert raw.exchange(shared, endless).error == TOO_LARGE


def test_a_trailer_that_never_ends(shared, bucket):
    headers = {"transfer-encoding": "chunked", "expect": "100-continue"}
    with raw.connect(shared) as connection:
        connection.sendall(raw.head(shared, "PUT", f"/{bucket}/k", headers=headers))
        assert connection.recv(100).startswith(b"HTTP/1.1 100")
        connection.sendall(b"0\r\nname: ".ljust(MAX_HEAD_BYTES + 1, b"a"))
        assert raw.receive(connection).error == TOO_LARGE


def test_the_limit_is_for_each_head(shared, send):
    assert send("GET", "/", headers={"big": "a" * MAX_HEAD_BYTES}).error == TOO_LARGE
    with raw.connect(shared) as connection:
        for _ in range(3):
            headers = {"big": "a" * (MAX_HEAD_BYTES - 1000)}
            connection.sendall(raw.head(shared, "GET", "/", headers=headers))
            assert raw.receive(connection).status == 200


@pytest.mark.parametrize(
    ("method", "key", "query", "limit"),
    [("POST", "", {"delete": ""}, MAX_DOCUMENT_BYTES), ("PUT", "k", {}, 5 << 30)],
)
def test_a_body_announced_too_large(send, bucket, method, key, query, limit):
    reply = send(method, f"/{bucket}/{key}", query, {"content-length": str(limit + 1)})
    assert reply.error == (400, "EntityTooLarge")


def test_a_document_that_grows_too_large(shared, bucket):
    head = raw.head(shared, "POST", f"/{bucket}", {"delete": ""}, {"transfer-encoding": "chunked"})
    unfinished = head + b"fffffff\r\n" + b" " * (MAX_DOCUMENT_BYTES + 1)
    assert raw.exchange(shared, unfinished).error == (400, "EntityTooLarge")


@pytest.mark.parametrize(
    "body",
    [
        b'<!DOCTYPE d [<!ENTITY e "k">]><Delete><Object><Key>&e;</Key></Object></Delete>',
        b"<Delete>%b</Delete>" % (b"<Object><Key>k</Key></Object>" * 1001),
        b"<Delete>%b</Delete>" % (b"<a>" * 20_000 + b"</a>" * 20_000),
        b"<Other><Object><Key>k</Key></Object></Other>",
    ],
    ids=["entity", "1001 keys", "deep", "other root"],
)
def test_documents_that_are_refused(send, bucket, body):
    send("PUT", f"/{bucket}/k")
    assert send("POST", f"/{bucket}", {"delete": ""}, body=body).error == (400, "MalformedXML")
    assert send("HEAD", f"/{bucket}/k").status == 200


def test_a_key_that_is_too_long(send, bucket):
    assert send("PUT", f"/{bucket}/{'ü' * 513}").error == (400, "KeyTooLongError")


def test_a_page_holds_at_most_1000_entries(shared, send, bucket):
    store = shared._service.app.store
    for number in range(1001):
        with store.new_blob() as data:
            store.put(bucket, f"{number:04}", Record(), data)
    page = xml.parse(send("GET", f"/{bucket}", {"list-type": "2", "max-keys": "99999"}).body)
    assert (len(page.findall("Contents")), page.findtext("IsTruncated")) == (1000, "true")


def test_a_failure_of_the_store_is_an_s3_error(shared, send, bucket, monkeypatch, caplog):
    def full(changes):
        raise OSError("the disk is full")

    send("PUT", f"/{bucket}/k", body=b"old")
    monkeypatch.setattr(shared._service.app.store._kv, "write", full)
    assert send("PUT", f"/{bucket}/k", body=b"new").error == (500, "InternalError")
    assert "the disk is full" in caplog.text
    assert send("GET", f"/{bucket}/k").body == b"old"
