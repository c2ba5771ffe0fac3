"""Awkward names and data, and replies that are not what was asked for."""

import asyncio
import ctypes
import gzip
import io
import mmap
import pathlib

import numpy
import pytest

from s3rdma import (
    AlreadyExistsError,
    IntegrityError,
    InvalidArgumentError,
    InvalidRangeError,
    InvalidTypeError,
    NotFoundError,
    OutcomeUnknownError,
    PreconditionError,
    ResponseError,
    TransportError,
)
from tests.faults.injector import (
    COMPLETE,
    COPY,
    CREATE,
    GET,
    PART,
    PUT,
    Gate,
    Reply,
    answer,
    cut,
    error_reply,
    lose_reply,
    lose_request,
    refuse,
    rewrite,
)
from tests.faults.rig import SMALL, direct_only, in_one_part
from tests.support.data import AWKWARD_KEYS, noise
from tests.support.data import PART as PART_SIZE

DATA, OLD, LARGE = noise(SMALL), b"the old object", noise(PART_SIZE + SMALL)
THOUSAND = noise(1000)


class TestNames:
    async def test_awkward_keys_by_rdma_in_parts_and_as_prefixes(self, rig):
        client = rig.client()
        for key in AWKWARD_KEYS:
            await client.put("bucket", key, DATA)
            await in_one_part(client, key, key.encode())
            assert await client.get("bucket", key) == key.encode()
            assert key in [entry.key async for entry in client.list("bucket", key)]
        listed = [entry.key async for entry in client.list("bucket", page_size=1)]
        assert listed == sorted(AWKWARD_KEYS)
        for key in AWKWARD_KEYS:
            await client.delete("bucket", key)
        assert [entry async for entry in client.list("bucket")] == []

    @pytest.mark.parametrize("text", ["a\r\nx-amz-acl: public-read", "a\n", "a\0", "é"])
    async def test_a_line_break_in_a_header_is_refused_before_anything_is_sent(self, rig, text):
        client = rig.client()
        for options in (
            {"metadata": {"name": text}},
            {"metadata": {text: "value"}},
            {"headers": {"x-amz-tagging": text}},
            {"content_type": text},
            {"if_match": text},
        ):
            with pytest.raises(InvalidArgumentError, match=r"ASCII|header name"):
                await client.put("bucket", "key", b"", **options)
        assert rig.faults.calls == []

    async def test_markup_in_a_key_stays_text(self, rig):
        client = rig.client()
        keys = ["x</Key></Object><Object><Key>keep", "&amp;", "<![CDATA[keep]]>", " keep", "keep\r"]
        for key in ["keep", *keys]:
            await client.put("bucket", key, b"")
        await client.delete_many("bucket", keys)
        assert [entry.key async for entry in client.list("bucket")] == ["keep"]

    async def test_an_empty_version_id_does_not_delete_the_latest(self, rig):
        await rig.store(OLD)
        with pytest.raises(InvalidArgumentError, match="version_id"):
            await rig.client().delete("bucket", "key", version_id="")
        assert await rig.stored() == OLD


class TestData:
    @pytest.mark.parametrize("rdma", ["shm", "off"])
    async def test_a_gzipped_object_comes_back_as_stored(self, rig, rdma):
        client, packed = rig.client(rdma=rdma), gzip.compress(DATA)
        await client.put("bucket", "key", packed, content_encoding="gzip")
        assert await client.get("bucket", "key") == packed
        assert await client.get("bucket", "key", 10, 2000) == packed[10:2010]
        assert (await client.head("bucket", "key")).content_encoding == "gzip"

    @pytest.mark.parametrize("rdma", ["shm", "off"])
    async def test_a_buffers_length_is_its_bytes(self, rig, rdma, tmp_path):
        client, array = rig.client(rdma=rdma), numpy.arange(2048.0).reshape(32, 64)
        array.tofile(tmp_path / "file")
        with (
            open(tmp_path / "file", "rb") as file,
            mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as mapped,
        ):
            for source in (array, mapped, (ctypes.c_double * 2048)(*range(2048))):
                target = numpy.zeros_like(array)
                assert (await client.put("bucket", "key", source)).size == array.nbytes
                await client.get_into("bucket", "key", target)
                assert (target == array).all()

    @pytest.mark.parametrize(
        ("data", "kind", "message"),
        [
            (numpy.zeros((4, 4))[:, 1], InvalidArgumentError, "contiguous"),
            ("text", InvalidTypeError, "encode"),
            (["text"], InvalidTypeError, "encode"),
            (pathlib.Path("file"), InvalidTypeError, "upload_file"),
            (io.StringIO("text"), InvalidTypeError, "'rb'"),
            (5, InvalidTypeError, "not int"),
        ],
    )
    @direct_only
    async def test_what_is_not_bytes_gets_a_clear_error(self, rig, data, kind, message):
        with pytest.raises(kind, match=message):
            await rig.client().put("bucket", "key", data)
        assert rig.faults.calls == []

    @pytest.mark.parametrize("rdma", ["shm", "off"])
    async def test_a_target_too_small_names_both_sizes(self, rig, rdma):
        await rig.store(DATA)
        for length in (None, SMALL):
            with pytest.raises(InvalidArgumentError, match=f"2000 bytes, but {SMALL}"):
                await rig.client(rdma=rdma).get_into("bucket", "key", bytearray(2000), 0, length)

    @pytest.mark.parametrize("rdma", ["shm", "off"])
    async def test_an_error_that_is_kept_does_not_pin_the_buffer(self, rig, rdma):
        client, buffer = rig.client(rdma=rdma), bytearray(LARGE)
        await rig.store(LARGE)
        rig.faults.add(lose_request, PART, times=None)
        rig.faults.add(lose_request, GET, where=lambda c: "if-match" in c.headers, times=None)
        with pytest.raises(TransportError) as written:
            await client.put("bucket", "key", buffer)
        with pytest.raises(TransportError) as read:
            await client.get_into("bucket", "key", buffer)
        buffer.clear()
        assert (written.value.operation, read.value.operation) == (PART, GET)

    async def test_reads_at_the_end_of_an_object(self, rig):
        client = rig.client()
        await rig.store(DATA)
        assert await client.get("bucket", "key", SMALL - 5, 100) == DATA[-5:]
        assert await client.get("bucket", "key", SMALL) == await client.get("bucket", "key", 5, 0)
        with pytest.raises(InvalidRangeError, match=f"has {SMALL} bytes"):
            await client.get("bucket", "key", SMALL + 1)
        with pytest.raises(NotFoundError):
            await client.get("bucket", "missing", 0, 0)


class TestShortReplies:
    async def test_a_read_goes_on_from_the_cut_pinned_to_its_version(self, rig):
        etag = (await rig.store(THOUSAND)).etag
        rig.faults.add(cut(400))
        assert await rig.client(rdma="off").get("bucket", "key") == THOUSAND
        resumed = rig.faults.calls[1].headers
        assert (resumed["range"], resumed["if-match"]) == ("bytes=400-999", etag)

    async def test_a_declined_proposals_body_is_resumed_too(self, rig):
        rig.server.behaviour = "declines"
        await rig.store(DATA)
        rig.faults.add(cut(400))
        assert await rig.client().get("bucket", "key") == DATA
        assert rig.faults.calls[1].headers["range"] == f"bytes=400-{SMALL - 1}"

    async def test_attempts_that_make_headway_are_not_counted(self, rig):
        await rig.store(THOUSAND)
        rig.faults.add(cut(100), times=None)
        assert await rig.client(rdma="off", max_attempts=2).get("bucket", "key") == THOUSAND

    async def test_never_a_short_success(self, rig):
        await rig.store(THOUSAND)
        rig.faults.add(cut(400))
        rig.faults.add(cut(0), times=None)
        with pytest.raises(TransportError):
            await rig.client(rdma="off").get("bucket", "key")

    async def test_a_chunked_body_that_ends_neatly_but_early(self, rig):
        async def end_early(call):
            reply = await call.forward()
            return Reply(reply.status, reply.headers, reply.body[:400], chunked=True)

        await rig.store(THOUSAND)
        rig.faults.add(end_early)
        assert await rig.client(rdma="off").get("bucket", "key") == THOUSAND


class TestOverwrites:
    @pytest.mark.parametrize("ignores_conditions", [False, True])
    @pytest.mark.parametrize("rdma", ["shm", "off"])
    async def test_between_two_ranges(self, rig, tmp_path, rdma, ignores_conditions):
        gate = Gate(rewrite({"if-match": None} if ignores_conditions else {}))
        rig.faults.add(gate, GET, where=lambda call: "if-match" in call.headers)
        (tmp_path / "file").write_bytes(OLD)
        await rig.store(LARGE)
        download = asyncio.create_task(
            rig.client(rdma=rdma).download_file("bucket", "key", tmp_path / "file")
        )
        await gate.reached()
        await rig.store(LARGE[::-1])
        gate.open()
        with pytest.raises(PreconditionError, match="changed"):
            await download
        assert [path.read_bytes() for path in tmp_path.iterdir()] == [OLD]

    @pytest.mark.parametrize("new", [noise(1000, 1), b"shorter"], ids=["same size", "shorter"])
    async def test_between_a_cut_and_its_resumption(self, rig, new):
        gate = Gate(rewrite({"if-match": None}))
        await rig.store(THOUSAND)
        rig.faults.add(cut(400))
        rig.faults.add(gate)
        read = asyncio.create_task(rig.client(rdma="off").get("bucket", "key"))
        await gate.reached()
        await rig.store(new)
        gate.open()
        with pytest.raises(PreconditionError):
            await read

    @direct_only
    async def test_a_file_that_changes_during_its_upload_is_not_stored(self, rig, tmp_path):
        (tmp_path / "file").write_bytes(LARGE)
        await rig.store(OLD)
        with pytest.raises(IntegrityError, match="changed"):
            await rig.client(max_concurrency=1).upload_file(
                tmp_path / "file",
                "bucket",
                "key",
                progress=lambda count: (tmp_path / "file").write_bytes(LARGE + b"more"),
            )
        assert await rig.stored() == OLD


class TestWrongRanges:
    @pytest.mark.parametrize("offset", [0, 100])
    async def test_the_whole_object_is_not_taken_for_the_slice(self, rig, offset):
        await rig.store(THOUSAND)
        rig.faults.add(rewrite({"range": None}), GET, times=None)
        room = bytearray(300)
        await rig.client().get_into("bucket", "key", memoryview(room)[100:200], offset, 100)
        assert room == bytes(100) + THOUSAND[offset : offset + 100] + bytes(100)

    async def test_a_range_with_status_200_is_a_range(self, rig):
        await rig.store(THOUSAND)
        rig.faults.add(rewrite(status=200))
        assert await rig.client().get("bucket", "key", 100, 100) == THOUSAND[100:200]

    async def test_a_range_of_an_unknown_total(self, rig):
        await rig.store(THOUSAND)
        rig.faults.add(rewrite(reply={"content-range": "bytes 0-999/*"}), GET, times=None)
        assert await rig.client(rdma="off").get("bucket", "key") == THOUSAND

    @pytest.mark.parametrize(
        "fault",
        [
            pytest.param(rewrite({"range": "bytes=101-200"}), id="another range"),
            pytest.param(rewrite({"range": "bytes=100-999"}), id="a longer range"),
            pytest.param(rewrite(reply={"content-range": None}), id="no range"),
            pytest.param(rewrite(reply={"content-range": None}, status=200), id="200, no range"),
            pytest.param(
                rewrite({"range": None}, {"content-range": "bytes 100-199/1000"}, 206),
                id="the whole object, labelled as the slice",
            ),
            pytest.param(
                answer(Reply(206, {"content-range": "bytes 100-199/1000"}, THOUSAND, chunked=True)),
                id="too much, in chunks",
            ),
            pytest.param(answer(Reply(204)), id="no content"),
        ],
    )
    async def test_is_refused_and_never_written_past_the_buffer(self, rig, fault):
        await rig.store(THOUSAND)
        rig.faults.add(fault, GET, times=None)
        room = bytearray(2000)
        with pytest.raises((IntegrityError, PreconditionError)):
            await rig.client().get_into("bucket", "key", memoryview(room)[100:200], 100, 100)
        assert room[:100] + room[200:] == bytes(1900)

    async def test_another_range_by_rdma(self, rig):
        await rig.store(DATA)
        rig.faults.add(rewrite({"range": "bytes=1-2000"}))
        with pytest.raises(IntegrityError, match="range"):
            await rig.client().get("bucket", "key", 0, 2000)


LATE_FAILURES = {
    "an error": error_reply(200, "InternalError"),
    "blanks, then an error": Reply(200, {}, b"  \n" + error_reply(200, "SlowDown").body, True),
    "nothing": Reply(200),
    "half a document": Reply(200, body=b"<CopyObjectResult><ETag>"),
}


class TestFailuresThatComeAsSuccess:
    @pytest.mark.parametrize("reply", LATE_FAILURES.values(), ids=LATE_FAILURES)
    @pytest.mark.parametrize("operation", [COMPLETE, COPY])
    async def test_are_retried_and_then_raised(self, rig, operation, reply):
        client = rig.client(rdma="off", max_attempts=2)

        async def write():
            if operation == COPY:
                return await client.copy("bucket", "source", "bucket", "key")
            return await in_one_part(client, "key", DATA)

        await rig.store(DATA, "source")
        rig.faults.add(answer(reply), operation, times=3)
        with pytest.raises(ResponseError):
            await write()
        assert await rig.stored() is None
        await write()
        assert await rig.stored() == DATA

    async def test_a_failed_condition_is_still_that(self, rig):
        rig.faults.add(refuse(200, "PreconditionFailed"), COMPLETE)
        with pytest.raises(AlreadyExistsError):
            await in_one_part(rig.client(), "key", DATA, if_none_match="*")

    async def test_a_page_is_no_acknowledgement(self, rig):
        rig.faults.add(answer(Reply(200, body=b"<HTML>Please log in</HTML>")))
        with pytest.raises(ResponseError, match="proxy"):
            await rig.client().put("bucket", "key", b"data")

    async def test_keys_that_were_not_deleted_are_an_error(self, rig):
        refusal = b"<Error><Key>b</Key><Code>AccessDenied</Code></Error>"
        rig.faults.add(answer(Reply(200, body=b"<DeleteResult>%b</DeleteResult>" % refusal)))
        with pytest.raises(PermissionError, match="s3://bucket/b"):
            await rig.client().delete_many("bucket", ["a", "b"])


class TestPlainServers:
    async def test_nothing_is_sent_in_aws_chunks(self, rig):
        client = rig.client(rdma="off")
        for data in (DATA, iter([DATA]), io.BytesIO(LARGE)):
            await client.put("bucket", "key", data)
        framing = {"content-encoding", "transfer-encoding", "x-amz-trailer", "expect"}
        assert not any(call.headers.keys() & framing for call in rig.faults.calls)
        assert await rig.stored() == LARGE

    @pytest.mark.parametrize("refusal", [(400, "InvalidRequest"), (501, "NotImplemented")])
    @pytest.mark.parametrize("step", [PUT, CREATE, PART])
    async def test_a_rejected_checksum_is_left_out_from_then_on(self, rig, step, refusal, caplog):
        client = rig.client(rdma="off")
        rule = rig.faults.add(
            refuse(*refusal), step, where=lambda c: "checksum" in "".join(c.headers), times=None
        )
        for _ in range(2):
            await (
                client.put("bucket", "key", DATA)
                if step == PUT
                else in_one_part(client, "key", DATA)
            )
        assert (await rig.stored(), rule.hits) == (DATA, 1)
        assert "rejects crc32c" in caplog.text

    async def test_bytes_corrupted_on_the_way_do_not_turn_checksums_off(self, rig):
        async def spoil(call):
            return await call.forward(body=bytes(SMALL))

        await rig.store(OLD)
        rig.faults.add(spoil, times=None)
        with pytest.raises(IntegrityError):
            await rig.client(rdma="off").put("bucket", "key", DATA)
        assert await rig.stored() == OLD


class TestLostReplies:
    @pytest.mark.parametrize("fault", [lose_reply, rewrite(status=502)])
    @pytest.mark.parametrize("rdma", ["shm", "off"])
    async def test_a_create_only_put_does_not_blame_another_writer(self, rig, rdma, fault):
        rig.faults.add(fault, PUT)
        with pytest.raises(OutcomeUnknownError):
            await rig.client(rdma=rdma).put("bucket", "key", DATA, if_none_match="*")
        assert await rig.stored() == DATA

    async def test_a_create_only_put_that_never_arrived_goes_through(self, rig):
        client = rig.client()
        rig.faults.add(lose_request, PUT)
        await client.put("bucket", "key", DATA, if_none_match="*")
        with pytest.raises(AlreadyExistsError):
            await client.put("bucket", "key", OLD, if_none_match="*")
        assert await rig.stored() == DATA

    async def test_a_completed_upload_is_recognised(self, rig):
        client = rig.client()
        rig.faults.add(lose_reply, COMPLETE)
        result = await in_one_part(client, "key", DATA, if_none_match="*")
        assert result.etag == (await client.head("bucket", "key")).etag

    async def test_an_upload_that_is_gone_is_not_taken_for_completed(self, rig):
        await rig.store(OLD)
        rig.faults.add(lose_request, COMPLETE)
        rig.faults.add(refuse(404, "NoSuchUpload"), COMPLETE)
        with pytest.raises(OutcomeUnknownError):
            await in_one_part(rig.client(), "key", DATA)

    async def test_the_last_failure_says_that_the_outcome_is_unknown(self, rig):
        rig.faults.add(lose_reply, times=None)
        with pytest.raises(TransportError, match="unknown"):
            await rig.client().put("bucket", "key", b"data")
