import base64
import hashlib

import pytest

from s3rdma._util.checksums import checksum_of
from tests.support.data import PART, noise


@pytest.fixture
def begin(s3, at):
    def create(**options):
        return {**at, "UploadId": s3.create_multipart_upload(**at, **options)["UploadId"]}

    return create


def send_part(s3, upload, number, data, **options):
    etag = s3.upload_part(**upload, PartNumber=number, Body=data, **options)["ETag"]
    return {"PartNumber": number, "ETag": etag}


def completion(upload, *parts):
    return {**upload, "MultipartUpload": {"Parts": list(parts)}}


def test_the_object_is_the_chosen_parts(s3, at, begin, refusal):
    upload = begin(ContentType="a/b")
    last = send_part(s3, upload, 10_000, b"end")
    send_part(s3, upload, 2, b"replaced")
    send_part(s3, upload, 3, b"left out")
    first = send_part(s3, upload, 2, noise(PART + 1))
    assert refusal(s3.get_object, **at) == "NoSuchKey"
    etag = s3.complete_multipart_upload(**completion(upload, first, last))["ETag"]
    digests = hashlib.md5(noise(PART + 1)).digest() + hashlib.md5(b"end").digest()
    assert etag == f'"{hashlib.md5(digests).hexdigest()}-2"'
    got = s3.get_object(**at)
    assert (got["Body"].read(), got["ContentType"]) == (noise(PART + 1) + b"end", "a/b")
    across = s3.get_object(**at, Range=f"bytes={PART - 1}-{PART + 1}")["Body"].read()
    assert across == noise(PART + 1)[-2:] + b"e"
    assert refusal(s3.list_parts, **upload) == "NoSuchUpload"


def test_a_refused_completion_leaves_the_upload_and_the_old_object(s3, at, begin, refusal):
    s3.put_object(**at, Body=b"old")
    upload = begin()
    one, two = send_part(s3, upload, 1, b"1"), send_part(s3, upload, 2, b"2")
    for parts, options, code in (
        ([], {}, "MalformedXML"),
        ([two, one], {}, "InvalidPartOrder"),
        ([one, one], {}, "InvalidPartOrder"),
        ([one, two], {}, "EntityTooSmall"),
        ([{**one, "PartNumber": 3}], {}, "InvalidPart"),
        ([{**one, "ETag": two["ETag"]}], {}, "InvalidPart"),
        ([{**one, "ChecksumCRC32": "AAAAAA=="}], {}, "InvalidPart"),
        ([one], {"IfNoneMatch": "*"}, "PreconditionFailed"),
        ([one], {"MpuObjectSize": 2}, "InvalidRequest"),
    ):
        arguments = completion(upload, *parts) | options
        assert refusal(s3.complete_multipart_upload, **arguments) == code
    assert len(s3.list_parts(**upload)["Parts"]) == 2
    s3.abort_multipart_upload(**upload)
    assert refusal(s3.upload_part, **upload, PartNumber=1) == "NoSuchUpload"
    assert s3.get_object(**at)["Body"].read() == b"old"


def test_parts_belong_to_their_key_and_range_of_numbers(s3, begin, refusal):
    upload = begin()
    assert refusal(s3.upload_part, **upload | {"Key": "other"}, PartNumber=1) == "NoSuchUpload"
    for number in (0, 10_001):
        assert refusal(s3.upload_part, **upload, PartNumber=number) == "InvalidArgument"


@pytest.mark.parametrize("kind", ["COMPOSITE", "FULL_OBJECT"])
def test_the_objects_checksum(s3, at, begin, refusal, kind):
    upload, pieces = begin(ChecksumAlgorithm="CRC32C", ChecksumType=kind), [noise(PART), b"end"]
    parts = [
        send_part(s3, upload, number, piece, ChecksumAlgorithm="CRC32C")
        for number, piece in enumerate(pieces, 1)
    ]
    digests = b"".join(base64.b64decode(checksum_of("crc32c", piece)) for piece in pieces)
    whole = checksum_of("crc32c", b"".join(pieces))
    expected = whole if kind == "FULL_OBJECT" else checksum_of("crc32c", digests) + "-2"
    arguments = completion(upload, *parts)
    assert refusal(s3.complete_multipart_upload, **arguments, ChecksumCRC32C="AAAA") == "BadDigest"
    s3.complete_multipart_upload(**arguments, ChecksumCRC32C=expected)
    found = s3.head_object(**at, ChecksumMode="ENABLED")
    assert (found["ChecksumCRC32C"], found["ChecksumType"]) == (expected, kind)


def test_a_hash_cannot_cover_the_whole_object(begin, refusal):
    assert refusal(begin, ChecksumAlgorithm="SHA1", ChecksumType="FULL_OBJECT") == "InvalidRequest"


def test_a_copied_part_is_exactly_its_range(s3, at, begin, refusal):
    s3.put_object(**at, Body=b"0123456789")
    part = {**begin(ChecksumAlgorithm="CRC32"), "PartNumber": 1, "CopySource": at}
    for span in ("bytes=5-10", "bytes=5-", "bytes=5-4", "5-6"):
        assert refusal(s3.upload_part_copy, **part, CopySourceRange=span) == "InvalidArgument"
    result = s3.upload_part_copy(**part, CopySourceRange="bytes=5-9")["CopyPartResult"]
    assert result["ETag"] == f'"{hashlib.md5(b"56789").hexdigest()}"'
    assert result["ChecksumCRC32"] == checksum_of("crc32", b"56789")


def test_uploads_and_parts_in_pages(s3, at, bucket, begin):
    uploads = [begin(), begin(), begin()]
    other = s3.create_multipart_upload(Bucket=bucket, Key="other")["UploadId"]
    for number in (10, 9, 100):
        send_part(s3, uploads[0], number, bytes(number))
    paging = {"PaginationConfig": {"PageSize": 2}}
    parts = s3.get_paginator("list_parts").paginate(**uploads[0], **paging)
    assert [[part["Size"] for part in page["Parts"]] for page in parts] == [[9, 10], [100]]
    listed = s3.get_paginator("list_multipart_uploads").paginate(Bucket=bucket, **paging)
    ids = [upload["UploadId"] for upload in uploads]
    assert list(listed.search("Uploads[].UploadId")) == [*ids, other]
    assert len(s3.list_multipart_uploads(Bucket=bucket, Prefix="o")["Uploads"]) == 1
