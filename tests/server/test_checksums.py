"""Which checksum each kind of read gets, as Amazon has it; and tags."""

import pytest

from s3rdma._util import checksums
from s3rdma._util.checksums import checksum_of
from tests.support.data import PART, noise

PIECES = [noise(PART), b"the end"]
WHOLE = b"".join(PIECES)


def store_in_parts(s3, at, kind):
    created = s3.create_multipart_upload(**at, ChecksumAlgorithm="CRC32C", ChecksumType=kind)
    assert created["ChecksumType"] == kind
    upload, parts = {**at, "UploadId": created["UploadId"]}, []
    for number, piece in enumerate(PIECES, 1):
        sent = s3.upload_part(**upload, PartNumber=number, Body=piece, ChecksumAlgorithm="CRC32C")
        parts.append({"PartNumber": number, **{n: sent[n] for n in ("ETag", "ChecksumCRC32C")}})
    return s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": parts})


def claim(s3, at, **which):
    found = s3.head_object(**at, ChecksumMode="ENABLED", **which)
    return found.get("ChecksumCRC32C"), found.get("ChecksumType")


def test_a_full_object_checksum_comes_only_with_the_whole(s3, at):
    whole = checksum_of("crc32c", WHOLE), "FULL_OBJECT"
    done = store_in_parts(s3, at, "FULL_OBJECT")
    assert (done["ChecksumCRC32C"], done["ChecksumType"]) == whole
    assert claim(s3, at) == claim(s3, at, Range="bytes=0-") == whole
    assert claim(s3, at, Range=f"bytes={PART}-") == claim(s3, at, PartNumber=2) == (None, None)


def test_a_composite_checksum_comes_by_parts(s3, at, refusal):
    store_in_parts(s3, at, "COMPOSITE")
    first, last = (checksum_of("crc32c", piece) for piece in PIECES)
    composite = checksums.composite("crc32c", [first, last])
    assert claim(s3, at) == (composite, "COMPOSITE")
    assert claim(s3, at, Range="bytes=0-") == (composite.removesuffix("-2"), "COMPOSITE")
    assert claim(s3, at, Range=f"bytes=0-{PART - 1}") == (first, "COMPOSITE")
    assert claim(s3, at, Range="bytes=0-9") == (None, None)
    got = s3.get_object(**at, PartNumber=2)
    assert (got["Body"].read(), got["PartsCount"], got["ChecksumCRC32C"]) == (PIECES[1], 2, last)
    assert refusal(s3.get_object, **at, PartNumber=3) == "InvalidPartNumber"
    assert refusal(s3.get_object, **at, PartNumber=1, Range="bytes=0-1") == "InvalidRequest"


@pytest.mark.parametrize("algorithm", sorted(set(checksums.HEADERS) - {"md5"}))
def test_every_algorithm_agrees_with_boto3(s3, at, algorithm):
    stored = s3.put_object(**at, Body=b"data", ChecksumAlgorithm=algorithm.upper())
    assert stored[f"Checksum{algorithm.upper()}"] == checksum_of(algorithm, memoryview(b"data"))


@pytest.mark.parametrize("algorithm", sorted(checksums.CRCS))
def test_crcs_combine(algorithm):
    pieces = [(checksum_of(algorithm, piece), len(piece)) for piece in (b"ab", b"", b"cde")]
    assert checksums.combine(algorithm, pieces) == checksum_of(algorithm, b"abcde")
    with pytest.raises(ValueError, match="is no"):
        checksums.combine(algorithm, [("AAAA", 1)])


def test_tags_are_kept_changed_and_copied(s3, at, bucket, refusal):
    def tags(key="k"):
        found = s3.get_object_tagging(Bucket=bucket, Key=key)["TagSet"]
        return {tag["Key"]: tag["Value"] for tag in found}

    s3.put_object(**at, Body=b"data", Tagging="a=b%20c&empty=")
    s3.copy_object(Bucket=bucket, Key="copy", CopySource=at, Tagging="ignored=1")
    assert tags() == tags("copy") == {"a": "b c", "empty": ""}
    s3.put_object_tagging(**at, Tagging={"TagSet": [{"Key": "x", "Value": "y"}]})
    assert tags() == {"x": "y"}
    s3.delete_object_tagging(**at)
    assert (tags(), s3.get_object(**at)["Body"].read()) == ({}, b"data")
    assert refusal(s3.put_object, **at, Tagging="a=1&a=2") == "InvalidTag"
