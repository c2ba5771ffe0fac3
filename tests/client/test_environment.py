"""Settings resolve as in boto3, which is the oracle. Presigning shows them with no request."""

import asyncio
import re
from urllib.parse import parse_qs, urlsplit

import boto3
import pytest
from botocore.config import Config

import s3rdma
from s3rdma.testing import Server
from tests.http.scripted import OK, scripted

CONFIG = """
[default]
region = eu-west-1
[profile lab]
region = lab-1
endpoint_url = http://lab.test:9000
aws_access_key_id = lab-key
aws_secret_access_key = lab-secret
aws_session_token = lab-token
[profile virtual]
endpoint_url = https://lab.test
s3 =
  addressing_style = virtual
[profile by-service]
services = ours
[services ours]
s3 =
  endpoint_url = http://service.test
"""


def essentials(url):
    parts = urlsplit(url)
    query = parse_qs(parts.query)
    return parts[:3], query["X-Amz-Credential"], query.get("X-Amz-Security-Token")


@pytest.mark.parametrize(
    "variables",
    [
        {"AWS_ENDPOINT_URL": "http://all.test"},
        {"AWS_ENDPOINT_URL": "http://all.test", "AWS_ENDPOINT_URL_S3": "http://s3.test/base"},
        {"AWS_ENDPOINT_URL": "http://all.test", "AWS_DEFAULT_REGION": "ap-south-1"},
        {"AWS_ENDPOINT_URL": "http://all.test", "AWS_SESSION_TOKEN": "temporary"},
        {"AWS_PROFILE": "lab"},
        {"AWS_PROFILE": "virtual"},
        {"AWS_PROFILE": "by-service"},
        {"profile": "lab"},
    ],
    ids=str,
)
async def test_as_in_boto3(monkeypatch, tmp_path, variables):
    (tmp_path / "config").write_text(CONFIG)
    monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "config"))
    monkeypatch.delenv("AWS_ENDPOINT_URL")
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    profile = variables.get("profile")
    stock = boto3.Session(profile_name=profile).client(
        "s3", config=Config(signature_version="s3v4")
    )
    expected = stock.generate_presigned_url("get_object", {"Bucket": "bucket", "Key": "a/b"})

    async with s3rdma.Client(profile=profile, rdma="off") as client:
        assert essentials(await client.presign("bucket", "a/b")) == essentials(expected)


@pytest.mark.parametrize(
    ("options", "bucket", "expected"),
    [
        ({"region": "eu-west-1"}, "b-1", "https://b-1.s3.eu-west-1.amazonaws.com/k"),
        ({"region": "eu-west-1"}, "b.1", "https://s3.eu-west-1.amazonaws.com/b.1/k"),
        ({"region": "cn-north-1"}, "b-1", "https://b-1.s3.cn-north-1.amazonaws.com.cn/k"),
        ({"addressing_style": "path"}, "b-1", "https://s3.us-east-1.amazonaws.com/b-1/k"),
        ({"endpoint_url": "HTTPS://S3.Test:443/"}, "b-1", "https://s3.test/b-1/k"),
        ({"endpoint_url": " http://s3.test:443//\n"}, "b-1", "http://s3.test:443/b-1/k"),
        (
            {"endpoint_url": "http://[::1]:9000", "addressing_style": "virtual"},
            "b-1",
            "http://[::1]:9000/b-1/k",
        ),
    ],
)
async def test_addresses(monkeypatch, options, bucket, expected):
    monkeypatch.delenv("AWS_ENDPOINT_URL")
    async with s3rdma.Client(**options, anonymous=True, rdma="off") as client:
        assert await client.presign(bucket, "k") == expected


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"endpoint_url": "localhost:9000"}, "must start with https:// or http://"),
        ({"endpoint_url": "s3://bucket"}, "must start with"),
        ({"endpoint_url": "http://s3.test:port"}, "not valid"),
        ({"endpoint_url": "http://"}, "must be like"),
        ({"endpoint_url": "http://me:hunter2@s3.test"}, "^the endpoint URL holds a user name"),
        ({"endpoint_url": "http://s3.test", "region": "a/b"}, "not a region"),
        ({"endpoint_url": "https://s3.test", "verify": "/no/such.pem"}, "CA bundle /no/such.pem"),
        ({"profile": "absent"}, r"profile \(absent\) could not be found"),
    ],
)
async def test_unusable_settings_are_refused_on_entry(options, words):
    with pytest.raises(s3rdma.ConfigurationError, match=words):
        await s3rdma.Client(**options).__aenter__()


async def test_tls_is_verified_unless_told_otherwise(certificates, monkeypatch):
    authority, certificate = certificates

    async def bucket_count(**options):
        async with server.client(**options) as client:
            return len(await client.list_buckets())

    with Server(buckets=["bucket"], certificate=certificate) as server:
        with pytest.raises(s3rdma.TransportError, match=r"VERIFY_FAILED.*AWS_CA_BUNDLE"):
            await bucket_count()
        assert await bucket_count(verify=authority) == await bucket_count(verify=False) == 1
        monkeypatch.setenv("AWS_CA_BUNDLE", str(authority))
        assert await bucket_count() == 1


async def test_botocore_credentials_are_taken(server):
    async with server.client(credentials=boto3.Session().get_credentials()) as client:
        assert len(await client.list_buckets()) == 1


async def test_anonymous_requests_are_not_signed():
    heads = []

    async def script(peer):
        heads.append(await peer.head())
        await peer.send(OK)

    async with scripted(script) as server, s3rdma.Client(server.url, anonymous=True) as client:
        assert await client.get("bucket", "key") == b"ok"
    assert b"authorization" not in heads[0].lower()


def proxying(request_lines):
    async def pipe(reader, writer):
        while data := await reader.read(65536):
            writer.write(re.sub(rb"^([A-Z]+ )http://[^/]+", rb"\1", data))
        writer.close()

    async def script(peer):
        head = await peer.head()
        request_lines.append(head.partition(b" HTTP/")[0].decode())
        port = int(re.search(rb"127\.0\.0\.1:(\d+)", head)[1])
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        if head.startswith(b"CONNECT"):
            await peer.send(b"HTTP/1.1 200 OK\r\n\r\n")
        else:
            writer.write(re.sub(rb"http://[^/]+", b"", head, count=1))
        await asyncio.gather(pipe(peer.reader, writer), pipe(reader, peer.writer))

    return script


@pytest.mark.parametrize("scheme", ["http", "https"])
async def test_proxies_carry_even_dot_segments(certificates, monkeypatch, scheme):
    lines = []
    certificate = certificates[1] if scheme == "https" else None
    with Server(buckets=["bucket"], certificate=certificate) as server:
        async with scripted(proxying(lines)) as proxy:
            monkeypatch.setenv(f"{scheme.upper()}_PROXY", proxy.url)
            async with server.client(verify=certificates[0]) as client:
                await client.put("bucket", "a/../b", b"data")
                assert [entry.key async for entry in client.list("bucket")] == ["a/../b"]
            monkeypatch.setenv("NO_PROXY", "127.0.0.1")
            async with server.client(verify=certificates[0]) as client:
                await client.list_buckets()

    tunnel = f"CONNECT {urlsplit(server.endpoint_url).netloc}"
    assert lines == [tunnel if certificate else f"PUT {server.endpoint_url}/bucket/a/../b"]
