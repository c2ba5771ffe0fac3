"""boto3 sends checksums in headers over http, and in aws-chunked trailers over https."""

import hashlib
import io

import boto3
import httpx
import pytest

from s3rdma._util.checksums import checksum_of
from s3rdma.testing import Server
from tests.support.data import AWKWARD_KEYS, MIB, noise


@pytest.fixture(scope="module", params=["http-memory", "https-sqlite"])
def shared(request, certificates, tmp_path_factory):
    options = {"certificate": certificates[1], "data": tmp_path_factory.mktemp("data")}
    with Server(**options if request.param == "https-sqlite" else {}) as server:
        yield server


def test_attributes_come_back(s3, at):
    attributes = {
        "CacheControl": "no-cache",
        "ContentEncoding": "gzip",
        "ContentLanguage": "cy",
        "ContentType": "text/plain",
        "Metadata": {"a": "b  c", "empty": ""},
    }
    etag = s3.put_object(**at, Body=b"data", **attributes)["ETag"]
    assert etag == f'"{hashlib.md5(b"data").hexdigest()}"'
    got = s3.get_object(**at)
    assert got["Body"].read() == b"data"
    for reply in (got, s3.head_object(**at)):
        assert reply.items() >= {**attributes, "ETag": etag, "ContentLength": 4}.items()
    assert s3.head_object(**at, ResponseContentType="a/b")["ContentType"] == "a/b"


def test_a_header_that_is_not_ascii_is_verified_and_kept(s3, at):
    s3.put_object(**at, ContentDisposition="voilà 日本")
    assert s3.head_object(**at)["ContentDisposition"].encode("latin-1").decode() == "voilà 日本"


@pytest.mark.parametrize("algorithm", ["CRC32", "CRC32C", "CRC64NVME", "SHA1", "SHA256"])
def test_checksums_are_verified_and_returned(s3, at, refusal, algorithm):
    data, field = noise(MIB + 1), f"Checksum{algorithm}"
    value = s3.put_object(**at, Body=data, ChecksumAlgorithm=algorithm)[field]
    assert refusal(s3.put_object, **at, Body=b"other", **{field: value}) == "BadDigest"
    got = s3.get_object(**at, ChecksumMode="ENABLED")
    assert (got["Body"].read(), got[field], got["ChecksumType"]) == (data, value, "FULL_OBJECT")
    assert field not in s3.head_object(**at, ChecksumMode="ENABLED", Range="bytes=1-")


def test_managed_transfers(s3, at, bucket):
    data, target = noise(9 * MIB), io.BytesIO()
    s3.upload_fileobj(io.BytesIO(data), bucket, "k")
    s3.copy(at, bucket, "copy")
    s3.download_fileobj(bucket, "copy", target)
    assert target.getvalue() == data
    assert s3.head_object(Bucket=bucket, Key="copy")["ETag"].endswith('-2"')


def test_awkward_keys(s3, bucket):
    keys = sorted([*AWKWARD_KEYS, "../../escaped", "nul\0", "k" * 1024])
    s3.put_object(Bucket=bucket, Key="copy")
    for key in keys:
        s3.put_object(Bucket=bucket, Key=key, Body=key.encode())
        s3.copy_object(Bucket=bucket, Key="copy", CopySource={"Bucket": bucket, "Key": key})
        assert s3.get_object(Bucket=bucket, Key="copy")["Body"].read() == key.encode()
    s3.delete_objects(Bucket=bucket, Delete={"Objects": [{"Key": "copy"}, {"Key": "absent"}]})
    assert [item["Key"] for item in s3.list_objects_v2(Bucket=bucket)["Contents"]] == keys
    for key in keys:
        s3.delete_object(Bucket=bucket, Key=key)
    assert s3.list_objects_v2(Bucket=bucket)["KeyCount"] == 0


def test_buckets(s3, at, bucket, refusal):
    s3.put_object(**at)
    s3.create_bucket(Bucket=bucket)
    s3.head_bucket(Bucket=bucket)
    assert s3.get_bucket_location(Bucket=bucket)["LocationConstraint"] is None
    assert refusal(s3.delete_bucket, Bucket=bucket) == "BucketNotEmpty"
    s3.delete_object(**at)
    assert refusal(s3.get_object, **at) == "NoSuchKey"
    s3.delete_bucket(Bucket=bucket)
    assert refusal(s3.put_object, **at, Body=noise(MIB)) == "NoSuchBucket"
    assert bucket not in [found["Name"] for found in s3.list_buckets()["Buckets"]]


def test_a_copy_keeps_or_replaces_attributes(s3, at, bucket):
    s3.put_object(**at, Body=b"data", Metadata={"a": "1"})
    copy = {"Bucket": bucket, "Key": "copy"}
    result = s3.copy_object(**copy, CopySource=at, ChecksumAlgorithm="SHA256")["CopyObjectResult"]
    assert result["ChecksumSHA256"] == checksum_of("sha256", b"data")
    s3.copy_object(**at, CopySource=at, MetadataDirective="REPLACE", Metadata={"b": "2"})
    assert s3.head_object(**copy)["Metadata"] == {"a": "1"}
    assert s3.head_object(**at)["Metadata"] == {"b": "2"}
    assert s3.get_object(**at)["Body"].read() == b"data"


def test_presigned_urls(s3, at, shared):
    with httpx.Client(verify=False) as plain:
        assert plain.put(s3.generate_presigned_url("put_object", at), content=b"x").is_success
        assert plain.get(s3.generate_presigned_url("get_object", at)).content == b"x"
        legacy = boto3.client("s3", "us-east-1", endpoint_url=shared.endpoint_url)
        assert "s3v4" in plain.get(legacy.generate_presigned_url("get_object", at)).text
