"""Resuming, appends, pinned copies and deletes, and checksums of whole objects."""

from contextlib import suppress

import pytest

import s3rdma
from interop.endpoint import THRESHOLD, assert_same
from s3rdma.transfer import copy
from tests.support.data import PART, noise

WHOLE = noise(PART + THRESHOLD)


async def test_resume(endpoint, scratch, bucket, key, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    (tmp_path / "file").write_bytes(WHOLE)

    def fail_after_the_last_part(size):
        if size < PART:
            raise InterruptedError

    async with endpoint.client(max_concurrency=1) as client:
        arguments = tmp_path / "file", bucket, key
        with pytest.raises(InterruptedError):
            await client.upload_file(*arguments, resume=True, progress=fail_after_the_last_part)
        result = await client.upload_file(*arguments, resume=True)

    scratch.assert_holds(key, WHOLE)
    assert result.rdma_bytes + result.http_bytes <= THRESHOLD
    assert scratch.uploads() == []


async def test_a_checksum_in_the_metadata_verifies_a_read(endpoint, bucket, key):
    async with endpoint.client(checksum_metadata=True) as client:
        await client.put(bucket, key, WHOLE)
        result = await client.get_into(bucket, key, buffer := bytearray(len(WHOLE)))
    assert result.verified
    assert_same(buffer, WHOLE)


async def test_an_append_never_replaces(client, scratch, bucket, key):
    scratch.write(key, b"old")
    expected = b"old"

    with suppress(s3rdma.InvalidArgumentError, s3rdma.ResponseError):
        await client.put(bucket, key, b"er", headers={"x-amz-write-offset-bytes": "3"})
        expected = b"older"

    scratch.assert_holds(key, expected)
    assert scratch.keys() == [key]


async def test_a_pinned_copy_and_delete(client, scratch, bucket, key):
    stale, current = (scratch.write(key, data)["ETag"] for data in (b"old", b"new"))
    names = bucket, key, bucket, scratch.key("moved")

    with pytest.raises(s3rdma.PreconditionError):
        await client.copy(*names, headers={"x-amz-copy-source-if-match": stale})
    with pytest.raises(s3rdma.PreconditionError):
        await client.delete(bucket, key, if_match=stale)
    await client.copy(*names, headers={"x-amz-copy-source-if-match": current})
    await client.delete(bucket, key, if_match=current)

    assert scratch.keys() == [scratch.key("moved")]
    scratch.assert_holds(scratch.key("moved"), b"new")


async def test_a_copy_in_parts_keeps_tags(client, scratch, bucket, key, monkeypatch):
    monkeypatch.setattr(copy, "MAX_SINGLE_COPY", 1)
    await client.put(bucket, key, b"data", headers={"x-amz-tagging": "team=a%20b"})

    await client.copy(bucket, key, bucket, scratch.key("copy"))

    tags = scratch.boto.get_object_tagging(Bucket=bucket, Key=scratch.key("copy"))["TagSet"]
    assert tags == [{"Key": "team", "Value": "a b"}]
    assert await client.get(bucket, scratch.key("copy")) == b"data"
