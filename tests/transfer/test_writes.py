"""What a write stores and sends: checksums, headers, and servers that differ."""

import asyncio
import io
import re
from dataclasses import replace

import pytest

from s3rdma import (
    IntegrityError,
    InvalidArgumentError,
    NotFoundError,
    PreconditionError,
    ResponseError,
)
from s3rdma._util.checksums import METADATA_HEADER, TYPE_HEADER, checksum_of
from s3rdma.s3.operations import objects
from tests.faults.injector import (
    ABORT,
    COMPLETE,
    CREATE,
    HEAD,
    PART,
    PUT,
    Reply,
    answer,
    error_reply,
    refuse,
    rewrite,
)
from tests.faults.rig import SMALL, context_of, direct_only, in_one_part
from tests.support import data
from tests.support.data import noise

pytestmark = direct_only

DATA, LARGE = noise(SMALL), noise(data.PART + SMALL)
CRC32C, OFFSET = "x-amz-checksum-crc32c", "x-amz-write-offset-bytes"


async def stored_headers(client):
    asking = {"x-amz-checksum-mode": "ENABLED"}
    return (await objects.head(context_of(client).session, "bucket", "key", asking)).headers


def sent(rig, *operations):
    return [c for c in rig.faults.calls if c.operation in operations and not c.is_probe]


class TestChecksums:
    @pytest.mark.parametrize("rdma", ["shm", "off"])
    async def test_parts_add_up_to_a_checksum_of_the_whole(self, rig, rdma):
        client = rig.client(rdma=rdma)
        assert (await client.put("bucket", "key", DATA)).verified
        assert (await client.put("bucket", "key", LARGE)).verified
        assert (await stored_headers(client))[CRC32C] == checksum_of("crc32c", LARGE)
        assert sent(rig, COMPLETE)[0].headers[CRC32C] == checksum_of("crc32c", LARGE)

    @pytest.mark.parametrize(("behaviour", "checksum"), [("noobaa", "crc32c"), ("accepts", None)])
    async def test_what_the_server_did_not_check_is_not_verified(self, rig, behaviour, checksum):
        rig.server.behaviour = behaviour
        client = rig.client(checksum=checksum)
        assert not (await client.put("bucket", "key", DATA)).verified
        assert not (await in_one_part(client, "key", DATA)).verified

    async def test_a_server_that_refuses_the_type_gets_a_composite(self, rig):
        refusal = error_reply(400, "InvalidRequest", message=f"unsupported {TYPE_HEADER}")
        rule = rig.faults.add(answer(refusal), times=None, where=lambda c: TYPE_HEADER in c.headers)
        client = rig.client(rdma="off")
        for _ in range(2):
            assert (await in_one_part(client, "key", DATA)).verified
        assert ((await stored_headers(client))[TYPE_HEADER], rule.hits) == ("COMPOSITE", 1)

    async def test_a_server_that_ignores_the_type_is_not_held_to_it(self, rig):
        rig.faults.add(rewrite({TYPE_HEADER: None}, {TYPE_HEADER: None}), CREATE)
        assert (await in_one_part(rig.client(rdma="off"), "key", DATA)).verified
        assert CRC32C not in sent(rig, COMPLETE)[0].headers

    async def test_parts_1_and_3_from_a_listing(self, rig):
        client = rig.client(rdma="off")
        upload = await client.create_multipart_upload("bucket", "key")
        await client.upload_part(upload, 3, DATA)
        await client.upload_part(upload, 1, LARGE)
        [found] = await rig.open_uploads()
        result = await client.complete_multipart_upload(found, await client.list_parts(found))
        assert result.verified
        assert (await stored_headers(client))[CRC32C] == checksum_of("crc32c", LARGE + DATA)

    async def test_a_gap_that_a_composite_forbids_is_named(self, rig):
        client = rig.client(rdma="off", checksum="sha256")
        upload = await client.create_multipart_upload("bucket", "key")
        part = await client.upload_part(upload, 3, DATA)
        rig.faults.add(refuse(400, "InvalidPartOrder"), COMPLETE)
        with pytest.raises(InvalidArgumentError, match="no gap"):
            await client.complete_multipart_upload(upload, [part])
        await client.abort_multipart_upload(upload)

    async def test_an_upload_that_another_began_with_sha512(self, rig):
        rig.faults.add(rewrite({"x-amz-checksum-algorithm": "SHA512"}), CREATE)
        client = rig.client(checksum=None)
        await client.create_multipart_upload("bucket", "key")
        [upload] = await rig.open_uploads()
        with pytest.raises(InvalidArgumentError, match="adler32"):
            await client.upload_part(replace(upload, checksum="adler32"), 1, DATA)
        part = await client.upload_part(upload, 1, DATA)
        assert (await client.complete_multipart_upload(upload, [part])).verified

    async def test_object_lock_gets_a_digest_with_checksums_off(self, rig):
        client, lock = rig.client(checksum=None), {"x-amz-object-lock-legal-hold": "ON"}
        result = await client.put("bucket", "key", LARGE, headers=lock)
        assert result.fallbacks == {"http_only": 2}
        assert all("content-md5" in call.headers for call in sent(rig, PART))

        demand = error_reply(400, "InvalidRequest", message="Content-MD5 OR x-amz-checksum-")
        rig.faults.add(
            answer(demand), PUT, times=None, where=lambda c: "content-md5" not in c.headers
        )
        await client.put("bucket", "key", DATA)
        assert await rig.stored() == DATA


class TestChecksumMetadata:
    @pytest.mark.parametrize("whole", [b"", DATA, LARGE], ids=["empty", "small", "large"])
    async def test_what_can_be_read_twice_carries_it(self, rig, tmp_path, whole):
        rig.server.behaviour = "noobaa"
        client = rig.client(checksum_metadata=True)
        expected = f"v1:crc32c:{checksum_of('crc32c', whole)}:{len(whole)}"
        (tmp_path / "file").write_bytes(whole)
        midway = io.BytesIO(b"skipped" + whole)
        midway.seek(7)
        for source in (whole, midway):
            await client.put("bucket", "key", source)
            assert (await stored_headers(client))[METADATA_HEADER] == expected
        await client.upload_file(tmp_path / "file", "bucket", "key")
        assert (await stored_headers(client))[METADATA_HEADER] == expected

    async def test_it_never_passes_to_other_bytes(self, rig):
        client = rig.client(checksum_metadata=True, rdma="off")
        await client.put("bucket", "key", DATA, metadata={"own": "1"})
        metadata = (await client.head("bucket", "key")).metadata
        await client.put("bucket", "key", iter([LARGE]), metadata=metadata)
        assert (await client.head("bucket", "key")).metadata == {"own": "1"}

    async def test_data_that_changes_between_the_reads_is_not_stored(self, rig):
        client = rig.client(checksum_metadata=True, rdma="off", max_concurrency=1)
        changing = bytearray(LARGE)

        def change(_):
            changing[-1] = LARGE[-1] ^ 1

        with pytest.raises(IntegrityError, match="changed"):
            await client.put("bucket", "key", changing, progress=change)
        assert await rig.stored() is None


class TestHeaders:
    async def test_each_request_of_an_upload_gets_its_own(self, rig):
        client = rig.client(rdma="off")
        headers = {"x-amz-storage-class": "GLACIER", "x-amz-mp-object-size": "1", "x-own": "1"}
        upload = await client.create_multipart_upload("bucket", "key", headers=headers)
        part = await client.upload_part(upload, 1, DATA, headers=headers)
        with pytest.raises(ResponseError, match="x-amz-mp-object-size"):
            await client.complete_multipart_upload(upload, [part], headers=headers)
        await client.abort_multipart_upload(upload)
        assert [sorted(c.headers.keys() & headers) for c in sent(rig, CREATE, PART, COMPLETE)] == [
            ["x-amz-storage-class", "x-own"],
            ["x-own"],
            ["x-amz-mp-object-size", "x-own"],
        ]

    async def test_tags_that_ceph_drops_from_an_upload_are_set_afterwards(self, rig):
        rig.faults.add(rewrite({"x-amz-tagging": None}), CREATE)
        as_ceph = {"x-rgw-object-type": "Normal", "x-amz-tagging-count": "0"}
        rig.faults.add(rewrite(reply=as_ceph), HEAD)
        client = rig.client(rdma="off")
        await client.put("bucket", "key", LARGE, headers={"x-amz-tagging": "a=1&b=%3C"})
        assert (await stored_headers(client))["x-amz-tagging-count"] == "2"

    async def test_an_append_is_one_request_with_a_body(self, rig):
        rig.faults.add(refuse(404, "NoSuchKey"), PUT, is_probe=True)
        rig.faults.add(answer(Reply(200, {"etag": '"1"', CRC32C: "AAAAAA=="})), PUT)
        client = rig.client()
        result = await client.put("bucket", "key", LARGE, headers={OFFSET: "3"})
        [call] = sent(rig, PUT, CREATE)
        assert (call.headers[OFFSET], call.headers["content-length"]) == ("3", str(len(LARGE)))
        assert result.fallbacks == {"http_only": 1}

    async def test_an_append_never_replaces(self, rig):
        await rig.store(b"old")
        client = rig.client(rdma="off")
        with pytest.raises(InvalidArgumentError, match="multipart upload would ignore"):
            await client.put("bucket", "key", iter([LARGE]), headers={OFFSET: "3"})
        with pytest.raises(ResponseError, match="NotImplemented"):
            await client.put("bucket", "key", LARGE, headers={OFFSET: "3"})
        rig.faults.add(rewrite({OFFSET: None}), PUT, is_probe=None, times=None)
        with pytest.raises(InvalidArgumentError, match="server ignores"):
            await client.put("bucket", "key", DATA, headers={OFFSET: "3"})
        assert [entry.key async for entry in client.list("bucket")] == ["key"]
        assert await rig.stored() == b"old"


class TestComplete:
    async def test_a_conflict_is_not_sent_again(self, rig):
        rig.faults.add(refuse(409, "ConditionalRequestConflict"), COMPLETE, times=None)
        with pytest.raises(PreconditionError, match="upload it again"):
            await rig.client(rdma="off").put("bucket", "key", LARGE, if_none_match="*")
        assert rig.faults.seen(COMPLETE, ABORT) == [COMPLETE, ABORT]

    @pytest.mark.parametrize("source", [lambda: LARGE, lambda: iter([LARGE])])
    async def test_a_late_attempt_gives_a_part_another_etag(self, rig, source):
        rig.faults.add(
            rewrite(reply={"etag": '"of the attempt that was replaced"'}), PART, number=2
        )
        await rig.client(rdma="off").put("bucket", "key", source())
        assert (await rig.stored(), len(sent(rig, PART))) == (LARGE, 2)

    async def test_a_late_attempt_empties_a_part(self, rig):
        async def land_late(call):
            await sent(rig, PART)[-1].forward({CRC32C: None}, b"")
            return await call.forward()

        async def keep(call):
            reply = await call.forward()
            call.body = lambda: asyncio.sleep(0, b"")
            return reply

        rig.faults.add(keep, PART, number=2)
        rig.faults.add(land_late, COMPLETE)
        await rig.client(rdma="off", max_concurrency=1).put("bucket", "key", LARGE)
        assert (await rig.stored(), len(sent(rig, PART))) == (LARGE, 3)

    async def test_a_node_that_lacks_the_upload_is_named_as_a_cause(self, rig):
        rig.faults.add(refuse(404, "NoSuchUpload"), PART, times=None)
        with pytest.raises(NotFoundError, match="do not share"):
            await in_one_part(rig.client(rdma="off"), "key", DATA)


class TestDeletes:
    @pytest.mark.parametrize("fault", [None, rewrite({"if-match": None}), refuse(501)])
    async def test_a_pinned_delete_spares_a_newer_object(self, rig, fault):
        client, stale = rig.client(), (await rig.store(b"old")).etag
        current = (await rig.store(b"new")).etag
        if fault:
            rig.faults.add(fault, "Delete", times=None, where=lambda c: "if-match" in c.headers)
        with pytest.raises(PreconditionError):
            await client.delete("bucket", "key", headers={"if-match": stale})
        assert await rig.stored() == b"new"
        await client.delete("bucket", "key", headers={"if-match": current})
        assert await rig.stored() is None

    @pytest.mark.parametrize("status", [400, 501])
    async def test_a_server_with_no_batch_delete(self, rig, status):
        for key in "abc":
            await rig.store(b"", key)
        rig.faults.add(refuse(status, "NotImplemented"), "POST bucket")
        client = rig.client()
        await client.delete_many("bucket", ["a", "b"])
        assert [entry.key async for entry in client.list("bucket")] == ["c"]


async def test_a_head_of_an_object_that_the_server_unzips(rig):
    await rig.store(DATA, content_encoding="gzip")
    unzipped = answer(Reply(200, {"etag": 'W/"1"'}, chunked=True))
    rig.faults.add(unzipped, HEAD, where=lambda call: call.headers["accept-encoding"] != "gzip")
    assert (await rig.client().head("bucket", "key")).size == len(DATA)


async def test_a_read_that_returns_an_awaitable(rig):
    class Source:
        def __init__(self):
            self.file = io.BytesIO(LARGE)

        def read(self, size):
            return asyncio.sleep(0, self.file.read(size))

    await rig.client(rdma="off").put("bucket", "key", Source())
    assert await rig.stored() == LARGE


@pytest.mark.parametrize(("behaviour", "warnings"), [("noobaa", 1), ("accepts", 0)])
async def test_conditions_that_are_not_atomic_are_warned_of_once(rig, caplog, behaviour, warnings):
    rig.server.behaviour = behaviour
    client = rig.client(rdma="off")
    await client.put("bucket", "plain", b"")
    assert not caplog.text
    for key in "ab":
        await client.put("bucket", key, b"", if_none_match="*")
    assert len(re.findall("condition atomically", caplog.text)) == warnings
