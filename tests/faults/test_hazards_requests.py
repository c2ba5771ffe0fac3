"""Credentials, regions, clocks and retries, and replies that are too large, slow or foreign."""

import asyncio
import itertools
import threading
import tracemalloc
from types import SimpleNamespace

import pytest
import respx
from httpx import MockTransport

from s3rdma import (
    Client,
    ConfigurationError,
    Credentials,
    PermissionDeniedError,
    RequestTimeoutError,
    ResponseError,
    S3RdmaError,
    TransportError,
)
from s3rdma.s3 import responses, retry, xml
from s3rdma.s3.operations import multipart, pagination
from tests.faults.injector import (
    GET,
    LIST,
    LIST_PARTS,
    PART,
    Reply,
    answer,
    cut,
    error_reply,
    refuse,
    stall,
    until,
)
from tests.faults.rig import SMALL, context_of, direct_only
from tests.support.data import MIB, noise
from tests.support.data import PART as PART_SIZE

DATA, LARGE = noise(SMALL), noise(PART_SIZE + SMALL)


class SlowCredentials:
    """As botocore's. Each fetch blocks until `ready`, and gives the next identity."""

    def __init__(self, *identities):
        self.fetches, self.ready = 0, threading.Event()
        self._identities = identities

    def get_frozen_credentials(self):
        self.fetches += 1
        assert self.ready.wait(60)
        identity = self._identities[min(self.fetches, len(self._identities)) - 1]
        return SimpleNamespace(
            access_key=identity.access_key,
            secret_key=identity.secret_key,
            token=identity.session_token,
        )


class TestCredentials:
    async def test_a_slow_fetch_serves_a_hundred_calls_and_leaves_the_loop_running(self, rig):
        await rig.store(b"data")
        source = SlowCredentials(rig.server.credentials)
        client = rig.client(credentials=source, rdma="off")
        calls = asyncio.gather(*(client.get("bucket", "key") for _ in range(100)))
        await until(lambda: source.fetches)
        source.ready.set()
        assert (await calls, source.fetches) == ([b"data"] * 100, 1)

    @pytest.mark.parametrize("rdma", ["shm", "off"])
    async def test_an_upload_goes_on_when_they_expire(self, rig, rdma):
        async def accept_old(call):
            return await call.forward({"x-amz-security-token": None})

        def is_old(call):
            return "x-amz-security-token" in call.headers

        real = rig.server.credentials
        source = SlowCredentials(Credentials("old", "secret", "old-token"), real)
        source.ready.set()
        rig.faults.add(refuse(400, "ExpiredToken"), PART, number=2, where=is_old)
        rig.faults.add(accept_old, where=is_old, is_probe=None, times=None)
        result = await rig.client(credentials=source, rdma=rdma).put("bucket", "key", LARGE)
        assert (await rig.stored(), source.fetches, result.fallbacks) == (LARGE, 2, {})

    @direct_only
    async def test_a_fetch_that_fails_is_tried_again_by_the_next_call(self, rig):
        source = SlowCredentials(None, rig.server.credentials)
        source.ready.set()
        client = rig.client(credentials=source)
        with pytest.raises(ConfigurationError, match="cannot get credentials"):
            await client.put("bucket", "key", b"data")
        assert (await client.put("bucket", "key", DATA)).path == "shm"

    async def test_a_session_token_that_the_server_echoes_is_hidden(self, rig):
        rig.faults.add(answer(error_reply(403, "InvalidToken", message="bad: the-token")))
        client = rig.client(credentials=Credentials("a", "b", "the-token"))
        with pytest.raises(PermissionDeniedError, match=r"bad: \(hidden\)"):
            await client.delete("bucket", "key")


class TestCorrections:
    @pytest.mark.parametrize("status", [301, 307, 400])
    async def test_the_region_is_put_right_once_and_remembered(self, rig, status):
        hint = {"x-amz-bucket-region": "eu-west-2", "location": "http://127.0.0.1:1/bucket/key"}
        await rig.store(DATA)
        rule = rig.faults.add(
            refuse(status, "PermanentRedirect", hint),
            where=lambda call: "/eu-west-2/" not in call.headers["authorization"],
            times=None,
        )
        client = rig.client(max_attempts=1)
        assert await client.get("bucket", "key") == DATA
        assert (await client.put("bucket", "key", DATA)).path == "shm"
        assert (rule.hits, client.stats.fallbacks) == (1, {})

    async def test_regions_that_point_at_each_other_end_in_an_error(self, rig):
        regions = itertools.cycle(["eu-west-2", "us-east-1"])

        async def elsewhere(call):
            return error_reply(301, "PermanentRedirect", {"x-amz-bucket-region": next(regions)})

        rule = rig.faults.add(elsewhere, times=None)
        with pytest.raises(ResponseError, match="PermanentRedirect"):
            await rig.client().get("bucket", "key")
        assert rule.hits == 2

    @pytest.mark.parametrize("status", [301, 302, 307, 308])
    async def test_credentials_follow_no_redirect(self, status):
        router = respx.Router()
        route = router.route().respond(status, headers={"location": "http://127.0.0.2/b/k"})
        transport = MockTransport(router.async_handler)
        async with Client("http://127.0.0.1", rdma="off", transport=transport) as client:
            with pytest.raises(ResponseError, match=str(status)):
                await client.get("bucket", "key")
        assert [call.request.url.host for call in route.calls] == ["127.0.0.1"]

    @pytest.mark.parametrize("verb", ["get", "head"])
    async def test_a_skewed_clock_is_put_right_once_and_remembered(self, rig, verb):
        await rig.store(DATA)
        async with rig.client(max_attempts=1) as client:
            context_of(client).session._clock_offset = -7200.0
            for _ in range(2):
                await getattr(client, verb)("bucket", "key")
        assert (len(rig.faults.calls), client.stats.retries) == (3, 1)

    @pytest.mark.parametrize("date", ["Fri, 31 Dec 9999 23:59:59 -2359", "soon"])
    async def test_a_date_that_makes_no_sense_does_no_lasting_harm(self, rig, date):
        async def skewed(call):
            body = error_reply(403, "RequestTimeTooSkewed").body
            head = f"HTTP/1.1 403 \r\ndate: {date}\r\ncontent-length: {len(body)}\r\n"
            call.write(f"{head}connection: close\r\n\r\n".encode() + body)
            await call.hang_up()

        client = rig.client()
        rig.faults.add(skewed)
        with pytest.raises(PermissionDeniedError):
            await client.delete("bucket", "key")
        await client.delete("bucket", "key")


class TestRetries:
    @pytest.mark.parametrize(
        ("status", "code", "attempts"),
        [
            (500, "InternalError", 3),
            (503, "SlowDown", 3),
            (429, None, 3),
            (400, "RequestTimeout", 3),
            (400, "InvalidBucketName", 1),
            (501, "NotImplemented", 1),
        ],
    )
    @direct_only
    async def test_only_what_may_pass_is_retried(self, rig, status, code, attempts):
        rule = rig.faults.add(refuse(status, code, {"x-amz-request-id": "id"}), times=None)
        with pytest.raises(ResponseError) as caught:
            await rig.client(rdma="off").get("bucket", "key")
        error = caught.value
        assert (error.operation, error.bucket, error.key) == (GET, "bucket", "key")
        assert (error.status, error.code, error.request_id) == (status, code, "id")
        assert rule.hits == attempts

    def test_delays_double_with_jitter_and_heed_retry_after(self):
        plain, patient = ResponseError(""), ResponseError("", headers={"retry-after": "7"})
        third = {retry.delay_after(plain, 3) for _ in range(50)}
        assert 0.2 <= min(third) < max(third) <= 0.4
        assert (retry.delay_after(patient, 1), retry.delay_after(plain, 10_000)) == (7, 20)


def flood(start, filler):
    """A reply of 100 MiB, made as fast as the client reads it."""

    async def fault(call):
        transport = call.transport
        call.write(start)
        while fault.sent < 100 * MIB and not transport.is_closing():
            if transport.get_write_buffer_size():
                await asyncio.sleep(0.001)
            else:
                call.write(filler)
                fault.sent += len(filler)
        await call.hang_up()

    fault.sent = 0
    return fault


def listing(content, token=None, root="ListBucketResult", marker="NextContinuationToken"):
    more = f"<IsTruncated>true</IsTruncated>{xml.element(marker, token)}"
    return Reply(200, body=xml.document(root, more + content))


async def list_all(client):
    return [entry.key async for entry in client.list("bucket")]


class TestLimits:
    async def test_a_proxys_error_page(self, rig):
        page = Reply(502, {"content-type": "text/html"}, b"<html><h1>Bad Gateway<br></html>")
        rig.faults.add(answer(page), times=None)
        with pytest.raises(ResponseError, match="Bad Gateway; the reply is not S3's"):
            await rig.client().get("bucket", "key")

    @pytest.mark.parametrize("status", [200, 400])
    async def test_entities_are_never_expanded(self, rig, status):
        entities = "".join(f'<!ENTITY e{n + 1} "{f"&e{n};" * 10}">' for n in range(9))
        bomb = f'<!DOCTYPE a [<!ENTITY e0 "lol">{entities}]><Error><Code>&e9;</Code></Error>'
        rig.faults.add(answer(Reply(status, body=bomb.encode())))
        with pytest.raises(ResponseError, match=r"DOCTYPE|not S3's"):
            await list_all(rig.client())

    @pytest.mark.parametrize(
        ("start", "filler", "message", "memory"),
        [
            (b"200 OK\r\n", b"x-filler: %b\r\n" % (b"x" * 50_000), "no complete reply", MIB),
            (b"400 Bad\r\n\r\n<Error>", b"x" * 65536, "HTTP 400", MIB),
            (b"200 OK\r\n\r\n<a>", b"x" * 65536, "over 16 MiB", 3 * responses.MAX_DOCUMENT_BYTES),
        ],
        ids=["headers", "error body", "document"],
    )
    async def test_a_hundred_mebibytes_are_refused_unread(
        self, rig, start, filler, message, memory
    ):
        fault = flood(b"HTTP/1.1 " + start, filler)
        async with rig.client(max_attempts=1) as client:
            await list_all(client)
            rig.faults.add(fault, times=None)
            tracemalloc.start()
            try:
                with pytest.raises((ResponseError, TransportError), match=message):
                    await list_all(client)
                peak = tracemalloc.get_traced_memory()[1]
            finally:
                tracemalloc.stop()
        assert peak < 2 * memory
        assert fault.sent < 64 * MIB

    async def test_a_document_of_too_many_tags(self, rig):
        rig.faults.add(answer(listing("<a/>" * xml.MAX_TAGS)))
        with pytest.raises(ResponseError, match="tags"):
            await list_all(rig.client())

    @pytest.mark.parametrize("fault", [stall, cut(400, stalls=True)], ids=["head", "body"])
    async def test_a_reply_that_stalls(self, rig, fault):
        await rig.store(DATA)
        rule = rig.faults.add(fault)
        client = rig.client(rdma="off", read_timeout=0.1, max_attempts=1)
        with pytest.raises(RequestTimeoutError):
            await client.get("bucket", "key")
        await until(lambda: rule.hits)

    async def test_an_upload_that_the_server_stops_reading(self, rig):
        done = threading.Event()

        async def deaf(call):
            await until(done.is_set)
            await call.hang_up()

        rig.faults.add(deaf)
        client = rig.client(rdma="off", read_timeout=0.1, max_attempts=1, part_size=64 * MIB)
        try:
            with pytest.raises(RequestTimeoutError):
                await client.put("bucket", "key", bytes(32 * MIB))
        finally:
            done.set()
        await until(lambda: rig.faults.calls)

    @pytest.mark.parametrize("token", [None, "again"])
    async def test_a_listing_that_leads_nowhere_new(self, rig, token):
        rule = rig.faults.add(answer(listing("", token)), LIST, times=None)
        with pytest.raises(ResponseError, match="no new place"):
            await list_all(rig.client())
        assert rule.hits <= 2

    @pytest.mark.parametrize("content", ["", "<Contents><Key>k</Key><Size>1</Size></Contents>"])
    async def test_a_listing_that_never_ends(self, rig, monkeypatch, content):
        async def page(call):
            return listing(content, len(rig.faults.calls))

        monkeypatch.setattr(pagination, "MAX_EMPTY_PAGES", 5)
        rig.faults.add(page, LIST, times=None)
        entries = rig.client().list("bucket")
        if content:
            assert (await anext(entries)).key == "k"
        with pytest.raises(ResponseError, match="5 pages with nothing new"):
            await anext(entries)

    async def test_a_marker_too_long_to_send_back(self, rig):
        rig.faults.add(answer(listing("", "x" * MIB)), LIST)
        with pytest.raises(S3RdmaError):
            await list_all(rig.client())

    async def test_a_list_of_parts_that_never_ends(self, rig, monkeypatch):
        async def page(call):
            number = len(rig.faults.calls)
            part = f"<Part><PartNumber>{number}</PartNumber></Part>"
            return listing(part, number, "ListPartsResult", "NextPartNumberMarker")

        monkeypatch.setattr(multipart, "MAX_PARTS", 5)
        rig.faults.add(page, LIST_PARTS, times=None)
        client = rig.client()
        upload = await client.create_multipart_upload("bucket", "key")
        with pytest.raises(ResponseError, match="too many"):
            await client.list_parts(upload)
        await client.abort_multipart_upload(upload)

    async def test_a_size_that_no_memory_holds(self, rig):
        reply = Reply(206, {"content-range": f"bytes 0-0/{1 << 62}"}, b"x")
        rig.faults.add(answer(reply))
        with pytest.raises(ValueError, match="use stream or download_file"):
            await rig.client(rdma="off").get("bucket", "key")
