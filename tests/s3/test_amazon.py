"""Hosts, regions and settings as boto3 has them. Every request ends in this process."""

import re

import boto3
import httpx
import pytest
from botocore.config import Config

import s3rdma
from tests.http.scripted import scripted


class StopError(Exception):
    pass


def stop(request, **_):
    url, authorization = httpx.URL(str(request.url)), request.headers["authorization"]
    raise StopError(url.host, url.path, re.search(r"/\d{8}/([^/]+)/", f"{authorization}")[1])


def recording(**options):
    return s3rdma.Client(transport=httpx.MockTransport(stop), rdma="off", **options)


@pytest.fixture
def configure(isolated_environment, monkeypatch, tmp_path):
    monkeypatch.delenv("AWS_ENDPOINT_URL")
    monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "config"))
    return lambda text: (tmp_path / "config").write_text(f"[default]\n{text}")


@pytest.mark.parametrize(
    ("region", "settings"),
    [
        ("aws-global", ""),
        ("fips-us-east-1", ""),
        ("us-gov-west-1", "use_fips_endpoint = true\nuse_dualstack_endpoint = true"),
        ("us-iso-east-1", "s3 =\n  addressing_style = path"),
        ("cn-north-1", "s3 =\n  use_dualstack_endpoint = true"),
        ("eu-west-1", "s3 =\n  use_accelerate_endpoint = true"),
    ],
)
async def test_requests_go_where_boto3_sends_them(configure, region, settings):
    configure(settings)
    stock = boto3.Session().client("s3", region, config=Config(retries={"max_attempts": 0}))
    stock.meta.events.register("before-send", stop)
    async with recording(region=region) as client:
        for theirs, ours in [
            (lambda: stock.head_object(Bucket="b-1", Key="k"), lambda: client.head("b-1", "k")),
            (stock.list_buckets, client.list_buckets),
        ]:
            with pytest.raises(StopError) as expected:
                theirs()
            with pytest.raises(StopError) as actual:
                await ours()
            assert actual.value.args == expected.value.args


@pytest.mark.parametrize(
    ("bucket", "words"),
    [
        ("data--use1-az4--x-s3", "directory bucket"),
        ("arn:aws:s3:us-east-1:123456789012:accesspoint/data", "ARN"),
        ("arn:aws:s3:us-east-1:123456789012:accesspoint:data", "ARN"),
        ("mfzwi23gnjvgw.mrap", "Multi-Region"),
    ],
)
async def test_other_kinds_of_bucket_are_refused_by_name(configure, bucket, words):
    async with recording() as client:
        for verb in (client.get, client.presign):
            with pytest.raises(s3rdma.InvalidArgumentError, match=words):
                await verb(bucket, "key")


async def test_buckets_are_not_made_or_deleted_through_the_accelerated_host(configure):
    configure("s3 =\n  use_accelerate_endpoint = true")
    async with recording(region="eu-west-1") as client:
        for verb in (client.create_bucket, client.delete_bucket):
            with pytest.raises(StopError, match=r"b-1\.s3\.eu-west-1\.amazonaws\.com"):
                await verb("b-1")


async def test_settings_that_amazon_has_no_host_for(configure):
    configure("s3 =\n  use_accelerate_endpoint = true")
    async with recording(region="fips-us-east-1") as client:
        with pytest.raises(s3rdma.ConfigurationError, match="Accelerate cannot be used with FIPS"):
            await client.get("bucket", "key")


async def test_a_role_is_assumed_in_the_clients_region(configure, monkeypatch):
    heads = []

    async def sts(peer):
        heads.append((await peer.request())[0])
        await peer.send(b"HTTP/1.1 403 \r\nConnection: close\r\nContent-Length: 4\r\n\r\n<a/>")

    configure(
        "aws_access_key_id = a\naws_secret_access_key = b\n[profile role]\nregion = us-west-1\n"
        "role_arn = arn:aws:iam::123456789012:role/r\nsource_profile = default"
    )
    async with scripted(sts) as server:
        monkeypatch.setenv("AWS_ENDPOINT_URL_STS", server.url)
        async with recording(profile="role", region="eu-north-1") as client:
            with pytest.raises(s3rdma.ConfigurationError, match="AssumeRole"):
                await client.head("bucket", "key")
    assert b"/eu-north-1/sts/" in heads[0]


@pytest.mark.parametrize(
    ("setting", "checksum", "on_write", "on_read"),
    [
        ("AWS_REQUEST_CHECKSUM_CALCULATION", "auto", False, True),
        ("AWS_RESPONSE_CHECKSUM_VALIDATION", "auto", True, False),
        ("AWS_REQUEST_CHECKSUM_CALCULATION", "crc32c", True, True),
        ("AWS_RESPONSE_CHECKSUM_VALIDATION", "crc32c", True, True),
    ],
)
async def test_checksums_when_required(store, monkeypatch, setting, checksum, on_write, on_read):
    monkeypatch.setenv(setting, "WHEN_REQUIRED")
    store.requests.clear()
    async with store.client(checksum=checksum, rdma="off") as client:
        await client.put("bucket", "summed", b"data")
        await client.get("bucket", "summed")
    put, get = store.requests
    assert ("x-amz-checksum-crc32c" in put.headers) == on_write
    assert ("x-amz-checksum-mode" in get.headers) == on_read
