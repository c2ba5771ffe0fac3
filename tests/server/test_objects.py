from datetime import timedelta

import pytest

from tests.server import raw
from tests.support.data import MIB, noise


@pytest.mark.parametrize(
    ("asked", "status", "body", "content_range"),
    [
        ("bytes=2-4", 206, b"234", "bytes 2-4/10"),
        ("bytes=7-", 206, b"789", "bytes 7-9/10"),
        ("bytes=9-99", 206, b"9", "bytes 9-9/10"),
        ("bytes=-2", 206, b"89", "bytes 8-9/10"),
        ("bytes=-99", 206, b"0123456789", "bytes 0-9/10"),
        ("bytes=4-2", 200, b"0123456789", None),
        ("bytes=0-1,3-4", 200, b"0123456789", None),
        ("bytes=10-", 416, None, "bytes */10"),
        ("bytes=-0", 416, None, "bytes */10"),
    ],
)
def test_ranges(send, bucket, asked, status, body, content_range):
    send("PUT", f"/{bucket}/k", body=b"0123456789")
    reply = send("GET", f"/{bucket}/k", headers={"range": asked})
    assert (reply.status, reply.headers["content-range"]) == (status, content_range)
    assert reply.body == body if body else reply.error == (416, "InvalidRange")


def test_any_range_of_an_empty_object_is_refused(s3, at, refusal):
    s3.put_object(**at)
    assert refusal(s3.get_object, **at, Range="bytes=0-") == "InvalidRange"


def test_conditions_on_reads(s3, at, refusal):
    etag = s3.put_object(**at)["ETag"]
    then = s3.head_object(**at)["LastModified"]
    before = then - timedelta(seconds=1)
    for condition in (
        {"IfMatch": f'"other", {etag}'},
        {"IfNoneMatch": '"other"'},
        {"IfModifiedSince": before},
        {"IfUnmodifiedSince": then},
        {"IfMatch": etag, "IfUnmodifiedSince": before},
        {"IfNoneMatch": '"other"', "IfModifiedSince": then},
    ):
        assert s3.get_object(**at, **condition)["ETag"] == etag
    copy = {"Bucket": at["Bucket"], "Key": "copy", "CopySource": at}
    for name, value, code in (
        ("IfMatch", '"other"', "PreconditionFailed"),
        ("IfUnmodifiedSince", before, "PreconditionFailed"),
        ("IfNoneMatch", etag, "304"),
        ("IfModifiedSince", then, "304"),
    ):
        assert refusal(s3.get_object, **at, **{name: value}) == code
        on_source = {f"CopySource{name}": value}
        assert refusal(s3.copy_object, **copy, **on_source) == "PreconditionFailed"


def test_conditions_on_writes(s3, at, refusal):
    assert refusal(s3.put_object, **at, IfMatch='"any"') == "NoSuchKey"
    first = s3.put_object(**at, Body=b"1", IfNoneMatch="*")["ETag"]
    assert refusal(s3.put_object, **at, IfNoneMatch="*") == "PreconditionFailed"
    second = s3.put_object(**at, Body=b"2", IfMatch=first)["ETag"]
    assert refusal(s3.put_object, **at, IfMatch=first) == "PreconditionFailed"
    assert refusal(s3.delete_object, **at, IfMatch=first) == "PreconditionFailed"
    assert s3.get_object(**at)["Body"].read() == b"2"
    s3.delete_object(**at, IfMatch=second)
    assert refusal(s3.head_object, **at) == "404"


def test_of_two_create_only_writes_under_way_one_wins(shared, send, bucket):
    headers = {"if-none-match": "*", "content-length": "4", "expect": "100-continue"}
    with raw.connect(shared) as slow:
        slow.sendall(raw.head(shared, "PUT", f"/{bucket}/k", headers=headers))
        assert slow.recv(100).startswith(b"HTTP/1.1 100")
        assert send("PUT", f"/{bucket}/k", (), {"if-none-match": "*"}, b"fast").status == 200
        slow.sendall(b"slow")
        assert raw.receive(slow).error == (412, "PreconditionFailed")
    assert send("GET", f"/{bucket}/k").body == b"fast"


def test_what_it_lacks_is_refused_and_not_taken_for_something_else(s3, at, bucket, refusal):
    s3.put_object(**at, Body=b"data")
    conditional = {"Objects": [{"Key": "k", "ETag": '"other"'}]}
    assert {
        refusal(s3.put_object_acl, **at, ACL="private"),
        refusal(s3.delete_bucket_tagging, Bucket=bucket),
        refusal(s3.delete_bucket_policy, Bucket=bucket),
        refusal(s3.get_object_torrent, **at),
        refusal(s3.put_object, **at, Body=b"more", WriteOffsetBytes=4),
        refusal(s3.delete_object, **at, IfMatchSize=1),
        refusal(s3.delete_objects, Bucket=bucket, Delete=conditional),
        refusal(s3.list_multipart_uploads, Bucket=bucket, Delimiter="/"),
    } == {"NotImplemented"}
    assert refusal(s3.delete_object, **at, VersionId="1") == "NoSuchVersion"
    assert s3.get_object(**at)["Body"].read() == b"data"


def test_virtual_host_addressing(send, bucket):
    send("PUT", "/a/b", headers={"host": f"{bucket}.localhost:9000"}, body=b"x")
    assert send("GET", f"/{bucket}/a/b", headers={"host": "s3.localhost.test"}).body == b"x"


TRAILED = "STREAMING-UNSIGNED-PAYLOAD-TRAILER"
CRC32 = "x-amz-checksum-crc32"


@pytest.mark.parametrize(
    ("headers", "body", "sha256", "code"),
    [
        ({}, b"new", "0" * 64, "XAmzContentSHA256Mismatch"),
        ({"content-md5": "A" * 22 + "=="}, b"new", None, "BadDigest"),
        ({"x-amz-checksum-adler32": "AAAA"}, b"new", None, "InvalidRequest"),
        ({"x-amz-trailer": CRC32}, b"1\r\nx\r\n0\r\n\r\n", TRAILED, "BadDigest"),
        (
            {CRC32: "AAAAAA=="},
            b"1\r\nx\r\n0\r\nx-amz-checksum-crc32:jNwWgw==\r\n\r\n",
            TRAILED,
            "BadDigest",
        ),
        ({"x-amz-decoded-content-length": "2"}, b"1\r\nx\r\n0\r\n\r\n", TRAILED, "IncompleteBody"),
        ({}, b"5\r\nx", TRAILED, "IncompleteBody"),
        ({}, b"1\r\nxx\r\n0\r\n\r\n", TRAILED, "InvalidRequest"),
        ({}, b"new", "STREAMING-AWS4-HMAC-SHA256-PAYLOAD", "NotImplemented"),
        ({"connection": "upgrade", "upgrade": "h2c"}, b"new", None, "InvalidRequest"),
        ({"x-amz-copy-source": "bucket/%ff"}, b"", None, "InvalidArgument"),
    ],
)
def test_a_doubtful_body_replaces_nothing(send, bucket, headers, body, sha256, code):
    send("PUT", f"/{bucket}/k", body=b"old")
    assert send("PUT", f"/{bucket}/k", (), headers, body, sha256=sha256).error[1] == code
    assert send("GET", f"/{bucket}/k").body == b"old"


def test_a_body_that_breaks_off_replaces_nothing(shared, send, bucket):
    send("PUT", f"/{bucket}/k", body=b"old")
    head = raw.head(shared, "PUT", f"/{bucket}/k", headers={"content-length": str(3 * MIB)})
    with raw.connect(shared) as connection:
        connection.sendall(head + noise(2 * MIB))
        connection.shutdown(1)
        assert connection.recv(1) == b""
    assert send("GET", f"/{bucket}/k").body == b"old"


def pages(s3, operation, size, **arguments):
    return list(
        s3.get_paginator(operation).paginate(**arguments, PaginationConfig={"PageSize": size})
    )


@pytest.mark.parametrize("operation", ["list_objects", "list_objects_v2"])
@pytest.mark.parametrize("size", [1, 2, 1000])
def test_listings_in_pages(s3, send, bucket, operation, size):
    keys = ["a", "a b+", "a/", "a/1", "a/2/x", "a/2/y", "a0", "b/\uffff", "b/🙂", "ü/1"]
    for key in keys:
        send("PUT", f"/{bucket}/{key}")

    def listed(**arguments):
        found = []
        for page in pages(s3, operation, size, Bucket=bucket, **arguments):
            names = [item["Key"] for item in page.get("Contents", [])]
            names += [item["Prefix"] for item in page.get("CommonPrefixes", [])]
            assert len(names) <= size
            found += sorted(names)
        return found

    assert listed() == keys
    assert listed(Delimiter="/") == ["a", "a b+", "a/", "a0", "b/", "ü/"]
    assert listed(Prefix="a/", Delimiter="/") == ["a/", "a/1", "a/2/"]
    assert listed(Prefix="a/", Delimiter="2/") == ["a/", "a/1", "a/2/"]
    assert listed(**{"Marker" if operation == "list_objects" else "StartAfter": "a0"}) == keys[7:]
    assert listed(Prefix="c") == []


def test_buckets_in_pages(s3):
    names = ["paged-a", "paged-a1", "paged-b"]
    for name in names:
        s3.create_bucket(Bucket=name)
    found = pages(s3, "list_buckets", 2, Prefix="paged-")
    assert [[item["Name"] for item in page["Buckets"]] for page in found] == [names[:2], names[2:]]


@pytest.mark.parametrize(
    "query", [{"continuation-token": "!!!"}, {"max-keys": "-1"}, {"encoding-type": "rot13"}]
)
def test_bad_listing_parameters(send, bucket, query):
    assert send("GET", f"/{bucket}", {"list-type": "2", **query}).error == (400, "InvalidArgument")
