"""A copy means the same in one request and in parts."""

import pytest

from s3rdma import IntegrityError, InvalidArgumentError, PermissionDeniedError, PreconditionError
from s3rdma._util.checksums import METADATA_HEADER, checksum_of
from s3rdma.s3.operations import attributes, objects
from s3rdma.transfer import copy
from tests.faults.injector import COPY, CREATE, HEAD, refuse, rewrite
from tests.faults.rig import context_of, direct_only

pytestmark = direct_only

DATA = b"the source"
PAST, FUTURE = "Mon, 01 Jan 2001 00:00:00 GMT", "Fri, 01 Jan 2100 00:00:00 GMT"
SOURCE = "x-amz-copy-source-"


@pytest.fixture(params=["one request", "parts"])
async def client(request, rig, monkeypatch):
    if request.param == "parts":
        monkeypatch.setattr(copy, "MAX_SINGLE_COPY", 1)
    client = rig.client(rdma="off")
    headers = {"x-amz-tagging": "team=a%20b", "cache-control": "no-cache"}
    await client.put(
        "bucket", "source", DATA, content_type="a/b", metadata={"m": "1"}, headers=headers
    )
    rig.faults.calls.clear()
    return client


async def copied(client, **options):
    """The copy's content type, Cache-Control, metadata and tags."""
    result = await client.copy("bucket", "source", "bucket", "key", **options)
    assert (result.size, result.path) == (len(DATA), "server")
    assert "inside the server" in result.describe_path()
    info = await client.head("bucket", "key")
    tags = await attributes.tag_headers(context_of(client).session, "bucket", info, {})
    cache = info.headers.get("cache-control")
    return info.content_type, cache, info.metadata, tags.get("x-amz-tagging")


OLD_TAGS = "team=a%20b"


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, ("a/b", "no-cache", {"m": "1"}, OLD_TAGS)),
        ({"content_type": "c/d"}, ("c/d", "no-cache", {"m": "1"}, OLD_TAGS)),
        ({"metadata": {"n": "2"}}, ("a/b", "no-cache", {"n": "2"}, OLD_TAGS)),
        ({"metadata": {}}, ("a/b", "no-cache", {}, OLD_TAGS)),
        ({"headers": {"x-amz-tagging": "new=1"}}, ("a/b", "no-cache", {"m": "1"}, "new=1")),
        (
            {"headers": {"x-amz-tagging-directive": "REPLACE"}},
            ("a/b", "no-cache", {"m": "1"}, None),
        ),
        (
            {"headers": {"x-amz-metadata-directive": "REPLACE"}},
            ("binary/octet-stream", None, {}, OLD_TAGS),
        ),
        (
            {"content_type": "c/d", "headers": {"x-amz-metadata-directive": "COPY"}},
            ("a/b", "no-cache", {"m": "1"}, OLD_TAGS),
        ),
    ],
)
async def test_attributes(client, options, expected):
    assert await copied(client, **options) == expected


async def test_conditions_on_the_source(rig, client):
    etag = (await client.head("bucket", "source")).etag
    failing = {
        "if-match": '"other"',
        "if-none-match": etag,
        "if-unmodified-since": PAST,
        "if-modified-since": FUTURE,
    }
    for name, value in failing.items():
        with pytest.raises(PreconditionError):
            await copied(client, headers={SOURCE + name: value})
        assert await rig.stored() is None
    await copied(client, headers={f"{SOURCE}if-match": etag, f"{SOURCE}if-unmodified-since": PAST})


@pytest.mark.parametrize("is_pinned", [False, True])
async def test_a_source_that_is_replaced_is_never_mixed(rig, client, is_pinned):
    async def replace_the_source(call):
        async with rig.server.client(rdma="off") as other:
            await other.put("bucket", "source", b"its heir!!", metadata={"m": "2"})
        return await call.forward()

    pin = {f"{SOURCE}if-match": (await client.head("bucket", "source")).etag}
    rig.faults.add(replace_the_source, COPY, CREATE)
    if is_pinned:
        with pytest.raises(PreconditionError):
            await copied(client, headers=pin)
        assert await rig.stored() is None
    else:
        assert await copied(client, content_type="c/d") == ("c/d", None, {"m": "2"}, None)
        assert await rig.stored() == b"its heir!!"


async def test_each_side_gets_its_own_access_headers(rig, client):
    headers = {
        "x-amz-request-payer": "requester",
        "x-amz-expected-bucket-owner": "target",
        "x-amz-source-expected-bucket-owner": "source",
    }
    await client.copy("bucket", "source", "bucket", "key", headers=headers)
    for call in rig.faults.calls:
        assert call.headers["x-amz-request-payer"] == "requester"
        owner = "source" if call.key == "source" else "target"
        assert call.headers["x-amz-expected-bucket-owner"] == owner


async def test_the_checksum_is_kept(client):
    await copied(client)
    session = context_of(client).session
    info = await objects.head(session, "bucket", "key", {"x-amz-checksum-mode": "ENABLED"})
    assert info.headers["x-amz-checksum-crc32c"] == checksum_of("crc32c", DATA)


async def test_the_checksum_in_the_metadata_stays_with_its_bytes(rig, client):
    await rig.client(rdma="off", checksum_metadata=True).put("bucket", "source", DATA)
    name = METADATA_HEADER.removeprefix("x-amz-meta-")
    assert name in (await copied(client, content_type="c/d"))[2]
    assert (await copied(client, metadata={name: "v1:crc32c:AAAAAA==:10", "a": ""}))[2] == {"a": ""}


async def test_what_a_copy_cannot_mean_is_refused(rig, client):
    for name in (f"{SOURCE}range", "x-amz-write-offset-bytes", "x-amz-metadata-directive"):
        with pytest.raises(InvalidArgumentError, match=name):
            await copied(client, headers={name: "1"})
    assert rig.faults.seen(HEAD) == []


async def test_a_rewrite_keeps_the_attributes(rig):
    client = rig.client(rdma="off", checksum_metadata=True)
    kept = {
        "cache-control": "no-cache",
        "content-type": "a/b",
        "x-amz-meta-m": "1",
        "x-amz-server-side-encryption": "aws:kms",
        "x-amz-server-side-encryption-aws-kms-key-id": "key",
        "x-amz-storage-class": "STANDARD_IA",
        "x-amz-tagging": OLD_TAGS,
    }
    await client.put("bucket", "key", DATA, headers=kept)
    info, session = await client.head("bucket", "key"), context_of(client).session
    assert await attributes.rewrite_headers(session, "bucket", info, {}) == kept
    own_key = {"x-amz-server-side-encryption": "AES256"}
    rekeyed = await attributes.rewrite_headers(session, "bucket", info, own_key)
    assert rekeyed == {n: v for n, v in kept.items() if "kms" not in n} | own_key

    rig.faults.add(refuse(403, "AccessDenied"), where=lambda call: "tagging" in call.query)
    with pytest.raises(PermissionDeniedError):
        await attributes.rewrite_headers(session, "bucket", info, {})


@pytest.mark.parametrize("client", ["parts"], indirect=True)
async def test_a_decayed_source_gets_no_new_checksum(rig, client):
    rig.faults.add(rewrite(reply={"x-amz-checksum-crc32c": "AAAAAA=="}), HEAD, times=2)
    with pytest.raises(IntegrityError, match="source does not match"):
        await copied(client)
    assert await rig.stored() is None


@pytest.mark.parametrize("client", ["parts"], indirect=True)
async def test_a_server_that_cannot_sum_a_copied_part(rig, client):
    rig.faults.add(refuse(400, "InvalidArgument"), "UploadPartCopy")
    await copied(client)
    asked = [
        c.headers.get("x-amz-checksum-algorithm") for c in rig.faults.calls if c.operation == CREATE
    ]
    assert (asked, await rig.stored()) == (["CRC32C", None], DATA)
