"""Seeded properties of reading a reply: it is read right, or one of our errors comes out."""

import asyncio
import contextlib
from datetime import datetime

import httpx
from hypothesis import given, settings
from hypothesis import strategies as st

from s3rdma import Client, Credentials, ListedPart, MultipartUpload, S3RdmaError
from s3rdma.negotiation.verdicts import Action, Answer, Operation, judge
from s3rdma.rdma.schemes import CUOBJECT, HIPOBJECT
from s3rdma.s3 import retry, xml
from s3rdma.s3.headers import parse_content_range, parse_count, parse_http_date

LATIN = st.text(st.characters(min_codepoint=32, max_codepoint=255), max_size=20)
NUMBERS = st.one_of(
    st.integers(0, 12).map(str),
    st.sampled_from(["", "-1", "+1", "1_0", "NaN", "²", "1, 1", str(1 << 63), "9" * 5000]),
)
RANGES = st.builds("bytes {}-{}/{}".format, NUMBERS, NUMBERS, NUMBERS | st.just("*"))
DATES = st.builds(
    "Mon, {} Jan {} {}:00:00 {}".format,
    NUMBERS,
    st.sampled_from(["1", "1969", "2030", "9999", "99999999999"]),
    NUMBERS,
    st.sampled_from(["GMT", "", "-0000", "+9999", "-2359", "+" + "9" * 30]),
)
STATUSES = st.sampled_from([200, 200, 200, 206, 206, 204, 301, 304, 400, 403, 404, 412, 416, 500])
HEADERS = st.fixed_dictionaries(
    {},
    optional={
        "content-length": NUMBERS,
        "content-range": RANGES | LATIN,
        "date": DATES,
        "etag": LATIN,
        "last-modified": DATES | LATIN,
        "retry-after": NUMBERS,
        "x-amz-bucket-region": LATIN,
        "x-amz-checksum-crc32c": LATIN,
        "x-amz-meta-a": LATIN,
        "x-amz-rc-rdma-reply": st.builds("200:{:016x}".format, st.integers(0, 12)) | LATIN,
        "x-amz-rdma-bytes-transferred": NUMBERS,
        "x-amz-rdma-reply": st.sampled_from(["200", "206", "501"]) | LATIN,
    },
)
TAG_NAMES = (
    "Bucket Buckets Code CommonPrefixes Contents CreationDate ETag EncodingType Error Initiated "
    "IsTruncated Key LastModified Message NextContinuationToken NextKeyMarker NextPartNumberMarker "
    "Part PartNumber Prefix Region RequestId Size Upload UploadId"
)
TAGS = st.sampled_from(TAG_NAMES.split())
WORDS = st.sampled_from(
    ["true", "url", "%ff", "&#1;", "&no;", "RequestTimeTooSkewed", "0001-01-01T00:00+23:59", "é"]
)
ELEMENT = st.builds(
    "<{0}>{1}</{0}>".format, TAGS, WORDS | NUMBERS | st.builds(lambda: "x" * 70_000)
)
GROUP = st.builds("<{0}>{1}</{0}>".format, TAGS, st.lists(ELEMENT, max_size=3).map("".join))
CONTENT = st.lists(ELEMENT | GROUP, max_size=5).map("".join)


@given(st.integers(0, 1 << 62), st.integers(1, 1 << 40), st.integers(0, 1 << 40))
def test_a_content_range_is_read_exactly(start, length, rest):
    stop = start + length
    text = f"bytes {start}-{stop - 1}/"
    assert parse_content_range(f"{text}{stop + rest}") == (start, stop, stop + rest)
    assert parse_content_range(f"{text}*") == (start, stop, None)
    assert parse_content_range(f"{text}{stop - 1}") is None


@given(RANGES | DATES | NUMBERS | st.text())
@settings(max_examples=300)
def test_any_header_value_is_sound_or_none(text):
    span, count, moment = parse_content_range(text), parse_count(text), parse_http_date(text)
    assert span is None or 0 <= span.start < span.stop <= (span.total or span.stop)
    assert count is None or (text.isascii() and count == int(text) >= 0)
    assert moment is None or isinstance(moment.timestamp(), float)


@given(st.sampled_from([CUOBJECT, HIPOBJECT]), STATUSES, HEADERS, st.integers(1, 12))
def test_no_write_is_done_without_a_report_that_agrees(scheme, status, headers, size):
    answer, report = Answer(status, headers), scheme.read_report(headers)
    for operation in Operation:
        action = judge(scheme, operation, size, answer).action
        if action is Action.DONE:
            assert status < 300
            assert report.status in (200, 204, 206)
            assert operation is Operation.GET or report.nbytes in (size, None)
        if operation is Operation.PUT and status < 300 and action is Action.RESEND:
            assert report.status == 501


@given(st.text(st.characters(codec="utf-8", max_codepoint=0xD7FF)))
def test_any_text_survives_xml(text):
    assert xml.parse(xml.document("a", xml.element("b", text))).findtext("b") == text


@given(
    st.binary(max_size=30) | CONTENT.map(str.encode), st.sampled_from(["", "utf-16", "hex", "x"])
)
def test_any_document_is_a_tree_or_a_value_error(content, encoding):
    declaration = f'<?xml version="1.0" encoding="{encoding}"?>' if encoding else ""
    with contextlib.suppress(ValueError):
        root = xml.parse(declaration.encode() + b"<a>" + content + b"</a>")
        assert root.tag == "a"
        assert isinstance(xml.find_time(root, "LastModified"), datetime | None)


UPLOAD = MultipartUpload(bucket="b", key="k", upload_id="id")
PARTS = [ListedPart(number=1, size=1, etag="e")]


async def drain(entries):
    return [entry async for entry in entries]


VERBS = {
    "": lambda client: client.put("b", "k", b"data", if_none_match="*"),
    "0123456789": lambda client: client.get("b", "k"),
    "012345": lambda client: client.get_into("b", "k", bytearray(8), 2, 8),
    "Error": lambda client: client.head("b", "k"),
    "CopyObjectResult": lambda client: client.copy("b", "k", "b", "c", content_type="a/b"),
    "DeleteResult": lambda client: client.delete_many("b", ["k"]),
    "ListBucketResult": lambda client: drain(client.list("b")),
    "ListAllMyBucketsResult": lambda client: client.list_buckets(),
    "ListPartsResult": lambda client: client.list_parts(UPLOAD),
    "ListMultipartUploadsResult": lambda client: drain(client.list_multipart_uploads("b")),
    "InitiateMultipartUploadResult": lambda client: client.create_multipart_upload("b", "k"),
    "CompleteMultipartUploadResult": lambda client: client.complete_multipart_upload(UPLOAD, PARTS),
}


class Playback(httpx.AsyncBaseTransport):
    """Plays its replies in a circle."""

    async def handle_async_request(self, request):
        self.count += 1
        assert self.count < 100
        status, headers, body = self.replies[self.count % len(self.replies)]
        raw = [(name.encode(), value.encode("latin-1")) for name, value in headers.items()]
        return httpx.Response(status, headers=raw, stream=httpx.ByteStream(body))


def test_any_replies_give_every_verb_a_result_or_one_of_our_errors(monkeypatch):
    monkeypatch.setattr(retry, "delay_after", lambda error, failures: 0)
    server, outcomes = Playback(), set()
    options = {"credentials": Credentials("a", "b"), "rdma": "shm", "rdma_threshold": 9}
    client = Client("http://127.0.0.1", transport=server, max_attempts=2, **options)

    async def call_every_verb(replies):
        for root, verb in VERBS.items():
            server.count, server.replies = 0, []
            for status, headers, content in replies:
                tag = root if status < 300 else "Error"
                body = xml.document(tag, content) if tag.isalpha() else root.encode()
                server.replies.append((status, headers, body))
            try:
                await verb(client)
                outcomes.add("returned")
            except S3RdmaError as error:
                outcomes.add("raised")
                assert str(error).isprintable()  # noqa: PT017
                assert len(str(error)) < 2000  # noqa: PT017

    with asyncio.Runner() as runner:

        @given(st.lists(st.tuples(STATUSES, HEADERS, CONTENT), min_size=1, max_size=2))
        @settings(max_examples=100)
        def check(replies):
            runner.run(call_every_verb(replies))

        check()
        runner.run(client.aclose())
    assert outcomes == {"returned", "raised"}
