"""The eight safety rules of docs/protocol.md, from end to end."""

import asyncio
import mmap
import os

import pytest

from s3rdma import (
    AlreadyExistsError,
    Fallback,
    IntegrityError,
    PreconditionError,
    RdmaUnavailableError,
)
from s3rdma._util.checksums import checksum_of
from s3rdma.negotiation import procedures
from s3rdma.negotiation.support_cache import SupportCache
from s3rdma.rdma.tokens import ShmToken
from tests.faults.injector import (
    ABORT,
    COMPLETE,
    COUNT,
    CREATE,
    GET,
    HEAD,
    LIST_PARTS,
    PART,
    PUT,
    REPORT,
    TOKEN,
    Gate,
    Reply,
    answer,
    edit_body,
    error_reply,
    lose_request,
    refuse,
    rewrite,
    stall,
    store_short,
    unaware,
    until,
)
from tests.faults.rig import SMALL, direct_only, open_descriptors
from tests.support.data import PART as PART_SIZE
from tests.support.data import noise

pytestmark = direct_only
DATA, OLD, LARGE = noise(SMALL), b"the old object", noise(PART_SIZE + SMALL)
PROBE = [f"probe {CREATE}", f"probe {PART}+token", f"probe {ABORT}"]
CRC = "x-amz-checksum-crc32c"


class TestProofBeforeAnyBodilessWrite:
    async def test_one_probe_serves_all_waiters_and_the_first_put_goes_by_rdma(self, rig):
        client = rig.client()
        results = await asyncio.gather(*(client.put("bucket", f"{n}", DATA) for n in range(20)))
        assert {result.path for result in results} == {"shm"}
        assert rig.faults.seen() == PROBE + ["PutObject+token"] * 20

    @pytest.mark.parametrize("behaviour", ["unaware", "declines", "declines-with-error"])
    async def test_no_real_write_carries_a_token_without_it(self, rig, behaviour):
        rig.server.behaviour = behaviour
        client = rig.client()
        for data in (DATA, LARGE):
            await client.put("bucket", "key", data)
            assert await rig.stored() == data
        # Versity answers 501 to parts alone, so after that a read is tried for proof.
        read = [f"{GET}+token"] if behaviour == "declines-with-error" else []
        assert rig.faults.seen(PUT, PART, COMPLETE, GET, ABORT) == [
            *(*PROBE[1:], PUT),
            *(*read, PART, PART, COMPLETE),
        ]

    @pytest.mark.parametrize("step", [CREATE, PART])
    @pytest.mark.parametrize("fault", [refuse(403, "AccessDenied"), refuse(500), lose_request])
    async def test_a_probe_that_fails_means_http_and_no_error(self, rig, step, fault):
        rig.faults.add(fault, step, is_probe=True, times=None)
        result = await rig.client().put("bucket", "key", DATA)
        assert (result.path, len(result.fallbacks)) == ("http", 1)
        assert await rig.stored() == DATA

    async def test_a_probe_outlives_a_waiter_that_is_cancelled(self, rig):
        client, gate = rig.client(), Gate()
        rig.faults.add(gate, PART, is_probe=True)
        first, second = (asyncio.create_task(client.put("bucket", key, DATA)) for key in "ab")
        await gate.reached()
        first.cancel()
        await asyncio.wait([first])
        gate.open()
        assert (await second).path == "shm"
        assert await rig.stored("a") is None

    async def test_closing_the_client_aborts_a_probe(self, rig):
        client, rule = rig.client(), rig.faults.add(stall, PART, is_probe=True)
        put = asyncio.create_task(client.put("bucket", "key", DATA))
        await until(lambda: rule.hits)
        put.cancel()
        await client.aclose()
        assert rig.faults.seen() == PROBE


class TestAnUnawareAnswerToAPut:
    async def test_the_object_is_written_again_and_the_proof_dropped(self, rig):
        client = await rig.proven_client()
        rig.faults.add(unaware, PUT)
        result = await client.put("bucket", "key", DATA, metadata={"a": "b"})
        assert result.fallbacks == {Fallback.UNAWARE: 1}
        assert await rig.stored() == DATA
        await client.put("bucket", "next", DATA)
        assert rig.faults.seen() == ["PutObject+token", HEAD, PUT, *PROBE, "PutObject+token"]
        info = await client.head("bucket", "key")
        assert (info.etag, info.metadata) == (result.etag, {"a": "b"})

    @pytest.mark.parametrize("dropped", [{REPORT: None, COUNT: None}, {COUNT: None}])
    async def test_a_quiet_success_is_confirmed_and_not_sent_again(self, rig, dropped):
        client = await rig.proven_client()
        rig.faults.add(rewrite(reply=dropped), PUT)
        assert (await client.put("bucket", "key", DATA)).path == "shm"
        assert rig.faults.seen() == ["PutObject+token", HEAD]

    async def test_a_conditional_put_is_repaired_on_the_etag_that_it_left(self, rig):
        client = await rig.proven_client()
        rig.faults.add(unaware, PUT)
        await client.put("bucket", "key", DATA, if_none_match="*")
        assert await rig.stored() == DATA
        repair = rig.faults.calls[-1].headers
        assert repair["if-match"] == '"d41d8cd98f00b204e9800998ecf8427e"'
        assert "if-none-match" not in repair

    async def test_a_conditional_repair_spares_another_writers_object(self, rig):
        client, gate = await rig.proven_client(), Gate()
        rig.faults.add(unaware, PUT)
        rig.faults.add(gate, HEAD)
        put = asyncio.create_task(client.put("bucket", "key", DATA, if_none_match="*"))
        await gate.reached()
        await rig.store(b"theirs")
        gate.open()
        with pytest.raises(IntegrityError):
            await put
        assert await rig.stored() == b"theirs"

    async def test_a_reply_from_no_store_does_not_lift_the_condition(self, rig):
        client = await rig.proven_client()
        await rig.store(OLD)
        rig.faults.add(answer(Reply(200, body=b"<html>Please log in</html>")), PUT)
        with pytest.raises((AlreadyExistsError, IntegrityError)):
            await client.put("bucket", "key", DATA, if_none_match="*")
        assert await rig.stored() == OLD

    async def test_ceph_gets_its_etags_without_quotes(self, rig):
        client = await rig.proven_client()
        request_id = {"x-amz-request-id": "tx00000a1b2c3d4e5f60718-0065a1b2c3-1018-default"}
        rig.faults.add(unaware, PUT)
        quoted = rig.faults.add(
            answer(error_reply(412, "PreconditionFailed", request_id)),
            where=lambda call: '"' in call.headers.get("if-match", ""),
            times=None,
        )
        first = await client.put("bucket", "key", DATA, if_none_match="*")
        await client.put("bucket", "key", OLD, if_match=first.etag)
        with pytest.raises(PreconditionError):
            await client.put("bucket", "key", b"stale", if_match=first.etag)
        assert (await rig.stored(), quoted.hits) == (OLD, 1)

    @pytest.mark.parametrize("step", [PUT, HEAD])
    async def test_a_cancellation_does_not_leave_the_object_empty(self, rig, step, monkeypatch):
        monkeypatch.setattr(procedures, "REPLY_GRACE_SECONDS", 60)
        client, gate = await rig.proven_client(), Gate(unaware)
        rig.faults.add(gate, step)
        if step != PUT:
            rig.faults.add(unaware, PUT)
        put = asyncio.create_task(client.put("bucket", "key", DATA))
        await gate.reached()
        for _ in range(2):
            put.cancel()
            await asyncio.sleep(0.01)
        gate.open()
        with pytest.raises(asyncio.CancelledError):
            await put
        assert await rig.stored() == DATA

    async def test_a_repair_that_fails_says_what_is_left(self, rig, caplog):
        client = await rig.proven_client()
        rig.faults.add(unaware, PUT)
        rig.faults.add(refuse(503), PUT, times=None)
        with pytest.raises(IntegrityError, match="may be empty or short"):
            await client.put("bucket", "key", DATA)
        assert "may be empty or short" in caplog.text


class TestNooBaasParts:
    async def test_they_carry_their_length_and_come_back_exact(self, rig):
        rig.server.behaviour = "noobaa"
        result = await rig.client().put("bucket", "key", LARGE)
        assert (result.rdma_bytes, await rig.stored()) == (len(LARGE), LARGE)

    async def test_without_the_workaround_they_do_not(self, rig, monkeypatch):
        monkeypatch.setattr(SupportCache, "observe", lambda self, headers: None)
        rig.server.behaviour = "noobaa"
        await rig.client().put("bucket", "key", LARGE)
        assert await rig.stored() != LARGE

    async def test_no_other_server_gets_the_header(self, rig):
        await rig.client().put("bucket", "key", LARGE)
        assert not any("x-amz-decoded-content-length" in c.headers for c in rig.faults.calls)


class TestPartSizesAreChecked:
    lie = staticmethod(store_short(100, claim=SMALL))

    async def test_a_wrong_part_is_sent_again_over_http(self, rig):
        client, progress = await rig.proven_client(), []
        rig.faults.add(self.lie, PART, number=2)
        result = await client.put("bucket", "key", LARGE, progress=progress.append)
        assert await rig.stored() == LARGE
        assert rig.faults.seen()[-4:] == [LIST_PARTS, PART, COMPLETE, HEAD]
        assert (result.rdma_bytes, result.http_bytes) == (PART_SIZE, SMALL)
        assert (result.fallbacks, sum(progress)) == ({Fallback.INCOMPLETE: 1}, len(LARGE))

    async def test_a_size_that_is_no_number_is_wrong(self, rig):
        list_nan = edit_body(lambda body: body.replace(b"<Size>%d<" % SMALL, b"<Size>NaN<"))
        rig.faults.add(list_nan, LIST_PARTS)
        assert (await rig.client().put("bucket", "key", LARGE)).http_bytes == SMALL
        assert await rig.stored() == LARGE

    async def test_a_stream_cannot_be_read_again_and_so_stores_nothing(self, rig):
        await rig.store(OLD)
        rig.faults.add(self.lie, PART, number=2)
        with pytest.raises(IntegrityError, match="part 2"):
            await rig.client().put("bucket", "key", iter([LARGE]))
        assert await rig.stored() == OLD

    async def test_parts_sent_one_by_one_are_checked_too(self, rig):
        client = rig.client()
        rig.faults.add(self.lie, PART)
        upload = await client.create_multipart_upload("bucket", "key")
        with pytest.raises(IntegrityError, match="part 1"):
            await client.complete_multipart_upload(
                upload, [await client.upload_part(upload, 1, DATA)]
            )
        await client.complete_multipart_upload(upload, [await client.upload_part(upload, 1, DATA)])
        assert await rig.stored() == DATA

    async def test_where_listing_is_denied_the_object_is_checked_and_written_again(self, rig):
        rig.faults.add(self.lie, PART, number=2)
        rig.faults.add(refuse(403, "AccessDenied"), LIST_PARTS)
        result = await rig.client(checksum=None).put("bucket", "key", LARGE, if_none_match="*")
        assert (await rig.stored(), result.http_bytes, result.rdma_bytes) == (LARGE, len(LARGE), 0)

    async def test_write_only_credentials_get_a_warning_and_their_object(self, rig, caplog):
        rig.faults.add(refuse(403), LIST_PARTS, HEAD, times=2)
        assert (await rig.client().put("bucket", "key", LARGE)).path == "shm"
        assert await rig.stored() == LARGE
        assert "could not be checked" in caplog.text


async def test_empty_payloads_and_directory_keys_go_over_http(rig):
    client = await rig.proven_client(rdma_threshold=0)
    assert (await client.put("bucket", "empty", b"")).fallbacks == {}
    assert (await client.put("bucket", "folder/", DATA)).fallbacks == {Fallback.DIRECTORY_KEY: 1}
    assert rig.faults.seen() == [PUT, PUT, HEAD]
    assert (await rig.stored("empty"), await rig.stored("folder/")) == (b"", DATA)


class TestRevocation:
    @staticmethod
    def is_live(call):
        token = ShmToken.decode(call.headers[TOKEN])
        path = f"/proc/self/fd/{token.fd}"
        return os.path.exists(path) and token.memfd_name in os.readlink(path)

    @pytest.mark.parametrize("verb", ["get", "put"])
    async def test_a_cancelled_window_is_revoked_and_never_offered_again(
        self, rig, verb, monkeypatch
    ):
        monkeypatch.setattr(procedures, "REPLY_GRACE_SECONDS", 0.01)
        client, rule = await rig.proven_client(), rig.faults.add(stall)
        arguments = ("bucket", "proof", *([DATA] if verb == "put" else []))
        task = asyncio.create_task(getattr(client, verb)(*arguments))
        await until(lambda: rule.hits)
        assert self.is_live(rig.faults.calls[0])
        task.cancel()
        await asyncio.wait([task])
        assert not self.is_live(rig.faults.calls[0])
        await getattr(client, verb)(*arguments)
        assert len({call.headers[TOKEN][-32:] for call in rig.faults.calls}) == 2

    @pytest.mark.parametrize("end", [stall, lose_request, refuse(504)])
    async def test_a_server_that_writes_late_corrupts_nothing(self, rig, tmp_path, end):
        mapped = []

        async def keep_the_window(call):
            mapped.append(mmap.mmap(ShmToken.decode(call.headers[TOKEN]).fd, SMALL))
            return await end(call)

        def write_late(count):  # The bytes have arrived by HTTP, and are not yet in the file.
            mapped[0][:] = bytes(SMALL)

        await rig.store(DATA)
        rig.faults.add(keep_the_window)
        client = rig.client(read_timeout=0.5 if end is stall else 60, max_attempts=9)
        await client.download_file("bucket", "key", tmp_path / "file", progress=write_late)
        mapped[0].close()
        assert (tmp_path / "file").read_bytes() == DATA

    async def test_a_settled_window_is_used_again(self, rig):
        client = await rig.proven_client()
        for _ in range(3):
            await client.get("bucket", "proof")
        assert len({call.headers[TOKEN] for call in rig.faults.calls}) == 1

    async def test_an_allocation_that_cannot_be_made_safe_refuses_further_use(self, rig):
        client = await rig.proven_client()
        rig.faults.add(lose_request)
        async with client.allocate(SMALL) as view:
            for _ in range(2):
                with pytest.raises(RdmaUnavailableError, match="allocate again"):
                    await client.get_into("bucket", "proof", view)
            with pytest.raises(RdmaUnavailableError, match="allocate again"):
                await client.put("bucket", "key", view[100:])
        async with client.allocate(SMALL) as view:
            assert (await client.get_into("bucket", "proof", view)).path == "shm"
            assert self.is_live(rig.faults.calls[-1])
        assert not self.is_live(rig.faults.calls[-1])

    async def test_closing_the_client_revokes_everything(self, rig):
        client = await rig.proven_client()
        await client.get("bucket", "proof")
        await client.aclose()
        secret = rig.faults.calls[0].headers[TOKEN][-32:]
        assert not any(secret in target for target in open_descriptors())


class TestOneVersion:
    async def test_later_ranges_carry_the_first_ones_etag(self, rig):
        etag = (await rig.store(LARGE)).etag
        await rig.client().get("bucket", "key")
        assert [call.headers.get("if-match") for call in rig.faults.calls] == [None, etag, etag]

    async def test_if_match_holds_on_a_server_that_ignores_it(self, rig):
        await rig.store(DATA)
        rig.faults.add(rewrite({"if-match": None}))
        with pytest.raises(PreconditionError):
            await rig.client().get("bucket", "key", if_match='"other"')


class TestEtagsAndChecksums:
    @pytest.mark.parametrize("etag", ['"mtime-d1-ino-2f"', "bare", 'W/"weak"', '"é"', None])
    async def test_an_etag_is_opaque(self, rig, etag):
        await rig.store(LARGE)
        rig.faults.add(rewrite({"if-match": None}, {"etag": etag}), times=None)
        buffer = bytearray(len(LARGE))
        assert (await rig.client().get_into("bucket", "key", buffer)).etag == etag
        assert buffer == LARGE

    @pytest.mark.parametrize("rdma", ["shm", "off"])
    @pytest.mark.parametrize("algorithm", ["crc32c", "crc32", "crc64nvme", "sha256"])
    async def test_a_checksum_is_sent_and_verified(self, rig, rdma, algorithm):
        client, header = rig.client(rdma=rdma, checksum=algorithm), f"x-amz-checksum-{algorithm}"
        await client.put("bucket", "key", DATA)
        assert rig.faults.calls[-1].headers[header] == checksum_of(algorithm, DATA)
        assert await client.get("bucket", "key") == DATA
        rig.faults.add(rewrite(reply={header: checksum_of(algorithm, OLD)}))
        with pytest.raises(IntegrityError, match=algorithm):
            await client.get("bucket", "key")

    async def test_none_sends_and_asks_for_none(self, rig):
        client = rig.client(checksum=None)
        await client.put("bucket", "key", LARGE)
        await client.get("bucket", "key")
        assert not any("checksum" in name for call in rig.faults.calls for name in call.headers)

    async def test_the_objects_checksum_on_every_range_is_checked_at_the_end(self, rig, tmp_path):
        client = rig.client()

        async def stream():
            async with client.stream("bucket", "key") as chunks:
                return [chunk async for chunk in chunks]

        reads = [
            lambda: client.get("bucket", "key"),
            lambda: client.download_file("bucket", "key", tmp_path / "file"),
            stream,
        ]
        await rig.store(LARGE)
        rule = rig.faults.add(rewrite(reply={CRC: checksum_of("crc32c", OLD)}), GET, times=None)
        for read in reads:
            with pytest.raises(IntegrityError):
                await read()
        assert list(tmp_path.iterdir()) == []
        assert await client.get("bucket", "key", 1, 10) == LARGE[1:11]
        rule.fault = rewrite(reply={CRC: checksum_of("crc32c", LARGE)})
        for read in reads:
            await read()

    async def test_each_ranges_own_checksum_is_checked_even_if_they_are_alike(self, rig):
        await rig.store(bytes(PART_SIZE) + noise(PART_SIZE))
        rig.faults.add(rewrite(reply={CRC: checksum_of("crc32c", bytes(PART_SIZE))}), times=None)
        with pytest.raises(IntegrityError):
            await rig.client().get("bucket", "key")

    async def test_a_write_whose_checksum_comes_back_changed_is_done_again(self, rig):
        client, changed = await rig.proven_client(), rewrite(reply={CRC: "AAAAAA=="})
        rig.faults.add(changed, PUT, PART, proposed=True, times=None)
        for data in (DATA, LARGE):
            assert (await client.put("bucket", "key", data)).path == "http"
            assert await rig.stored() == data
        rig.faults.add(changed, PUT)
        with pytest.raises(IntegrityError, match="write it again"):
            await client.put("bucket", "key", b"small")
