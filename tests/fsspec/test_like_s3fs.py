"""s3fs's options, methods and errors. interop/test_fsspec.py has versions and ACLs."""

import asyncio
import base64
import pickle
import socket
from datetime import UTC, datetime

import aiobotocore.session
import boto3
import botocore
import fsspec
import httpx
import pytest
from botocore.exceptions import NoCredentialsError

from s3rdma import ConfigurationError, InvalidArgumentError, PreconditionError, ResponseError
from s3rdma.fsspec import S3RdmaFileSystem
from s3rdma.fsspec.options import client_options
from tests.support.data import MIB, PART, noise, operations


def test_it_takes_what_s3fs_takes(server, bucket, monkeypatch):
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "wrong")
    fs = S3RdmaFileSystem(
        False,
        username=server.credentials.access_key,
        password=server.credentials.secret_key,
        endpoint_url=[server.endpoint_url],
        use_ssl=False,
        version_aware=True,
        default_fill_cache=False,
        cache_regions=True,
        local_expiry_check=True,
        config_kwargs={"signature_version": "s3v4", "tcp_keepalive": True},
        s3_additional_kwargs={"ChecksumAlgorithm": "SHA256"},
    )
    assert fs.pipe_file(f"{bucket}/a", data="abc", chunksize=PART)["ETag"]
    assert "x-amz-checksum-sha256" in server.requests[-1].headers
    assert fs.find(bucket, prefix=None, withdirs=None) == fs.ls(bucket, refresh=True)
    assert fs.find(bucket, prefix="a", withdirs=True) == [f"{bucket}/a"]
    assert fs.read_bytes(f"{bucket}/a") == b"abc"
    assert fs.rm(f"{bucket}/a") == [f"{bucket}/a"]


@pytest.mark.parametrize(
    ("config", "meant"),
    [
        ({"retries": {"max_attempts": 2, "mode": "adaptive"}}, {"max_attempts": 3}),
        ({"retries": {"total_max_attempts": 2}}, {"max_attempts": 2}),
        ({"max_pool_connections": 30}, {"max_concurrency": 30}),
        ({"request_checksum_calculation": "when_required"}, {"checksum": None}),
        ({"signature_version": botocore.UNSIGNED}, {"anonymous": True}),
    ],
)
def test_what_botocores_settings_mean(config, meant):
    given = {"max_concurrency": 4, "config_kwargs": config}
    assert client_options(given) == {"max_concurrency": 4} | meant


def test_switches_that_choose_amazons_host(monkeypatch):
    """It only works out the name."""
    monkeypatch.delenv("AWS_ENDPOINT_URL")
    given = {"region": "eu-west-1", "use_ssl": False, "config_kwargs": {"use_fips_endpoint": True}}
    assert client_options(given)["endpoint_url"] == "http://s3-fips.eu-west-1.amazonaws.com"


def test_proxies_are_never_ignored(options, server, bucket):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        given = options | {"endpoint_url": f"http://127.0.0.1:{deaf.getsockname()[1]}"}
        fs = S3RdmaFileSystem(**given, config_kwargs={"proxies": {"http": server.endpoint_url}})
        assert fs.ls(bucket) == []
    fs._sync.close()


def test_a_session_gives_its_credentials(options, server, bucket, monkeypatch):
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "wrong")
    keys = server.credentials.access_key, server.credentials.secret_key
    (awaited := aiobotocore.session.get_session()).set_credentials(*keys)
    for session in (awaited, boto3.Session(*keys, region_name="eu-north-1")):
        fs = S3RdmaFileSystem(**options, session=session)
        assert fs.ls(bucket) == []
        assert fs.session is session
    assert "/eu-north-1/" in server.requests[-1].headers["authorization"]


def test_botos_parameters_become_headers(intercepted, bucket):
    sent = {}
    fs = intercepted(lambda request: sent.update(request.headers) or httpx.Response(200))
    moment = datetime(2030, 1, 2, tzinfo=UTC)
    fs.pipe(
        f"{bucket}/a",
        b"",
        Expires=moment,
        ObjectLockRetainUntilDate=moment,
        BucketKeyEnabled=True,
        SSECustomerKey="k" * 32,
    )
    assert sent["expires"] == "Wed, 02 Jan 2030 00:00:00 GMT"
    assert sent["x-amz-object-lock-retain-until-date"] == "2030-01-02T00:00:00Z"
    assert sent["x-amz-server-side-encryption-bucket-key-enabled"] == "true"
    assert base64.b64decode(sent["x-amz-server-side-encryption-customer-key"]) == b"k" * 32
    assert len(base64.b64decode(sent["x-amz-server-side-encryption-customer-key-md5"])) == 16


def test_it_speaks_s3fss_schemes_once_it_is_in_its_place(fs, bucket, request):
    assert fs.unstrip_protocol("b/k") == "s3rdma://b/k"
    request.getfixturevalue("as_s3")
    assert fs.unstrip_protocol("b/k") == "s3://b/k"
    assert fs.protocol == ("s3", "s3a", "s3rdma")
    assert fs.ls(f"s3a://{bucket}") == []
    aware, path = fsspec.url_to_fs("s3://b/k?versionId=1")
    assert (aware.split_path(path), fs.split_path(path)[2]) == (("b", "k", "1"), None)
    point = "arn:aws:s3:eu-west-1:123456789012:accesspoint/p"
    assert fs.split_path(f"s3://{point}/a/b") == (point, "a/b", None)


def test_errors_are_those_that_s3fs_raises(intercepted, bucket, monkeypatch):
    for status, kind in (400, ResponseError), (412, PreconditionError):
        fs = intercepted(lambda _, status=status: httpx.Response(status))
        with pytest.raises(kind) as caught:
            fs.cat_file(f"{bucket}/a")
        returned = fs.cat([f"{bucket}/a"], on_error="return").popitem()[1]
        for error in (caught.value, returned, pickle.loads(pickle.dumps(returned))):
            assert isinstance(error, OSError)
            assert (error.status, str(error)) == (status, str(caught.value))
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    with pytest.raises(NoCredentialsError, match="AWS_ACCESS_KEY_ID") as caught:
        intercepted(lambda _: None).ls(bucket)
    assert isinstance(caught.value, ConfigurationError)
    assert type(pickle.loads(pickle.dumps(caught.value))) is caught.type


def test_a_final_slash_asks_for_the_directory(fs, bucket, store):
    store("f", "g", "g/x")
    assert [fs.info(f"{bucket}/{name}")["type"] for name in ("g", "g/")] == ["file", "directory"]
    assert fs.exists(f"{bucket}/f/")
    assert not fs.isfile(f"{bucket}/f/")


def test_a_directory_whose_own_name_may_not_be_read(intercepted, bucket, store, tmp_path):
    store("team/a")
    fs = intercepted(
        lambda r: None if "team/" in f"{r.url.path}{dict(r.url.params)}" else refused()
    )
    for path in (f"{bucket}/team/", f"{bucket}/team"):
        assert (fs.exists(path), fs.isdir(path), fs.isfile(path)) == (True, True, False)
    fs.get(f"{bucket}/team", tmp_path, recursive=True)
    assert (tmp_path / "team/a").exists()
    with pytest.raises(PermissionError):
        fs.exists(f"{bucket}/other")


def refused():
    return httpx.Response(403)


def test_checksum_goes_by_the_bytes(fs, bucket):
    fs.pipe({f"{bucket}/a": b"same", f"{bucket}/b": b"same", f"{bucket}/c": b"other"})
    a, b, c = (fs.checksum(f"{bucket}/{name}") for name in "abc")
    assert a == b != c


def test_metadata_and_tags(fs, client, bucket):
    path = f"{bucket}/a"
    fs.pipe(path, b"abc", Metadata={"old_one": "1"}, CacheControl="no-store", Tagging="a=1")
    fs.setxattr(path, {"ContentType": "a/b"}, new_one="2")
    assert fs.metadata(path) == {"old-one": "1", "new-one": "2"}
    with fs.open(path) as file:
        file.setxattr(old_one=None, new_one=None)
        assert (file.metadata(), file.getxattr("new_one"), file.read()) == ({}, None, b"abc")
    found = client.head(bucket, "a")
    assert (found.content_type, found.headers["cache-control"]) == ("a/b", "no-store")
    fs.put_tags(path, {"b": "<2>"}, mode="m")
    assert fs.get_tags(path) == {"a": "1", "b": "<2>"}
    fs.put_tags(path, {})
    assert fs.get_tags(path) == {}


def test_setxattr_does_not_undo_another_write(intercepted, client, bucket, store, stored):
    store("a")
    fs = intercepted(lambda r: r.method == "PUT" and client.put(bucket, "a", b"newer") and None)
    with pytest.raises(PreconditionError):
        fs.setxattr(f"{bucket}/a", by="me")
    assert (stored(), fs.metadata(f"{bucket}/a")) == ({"a": "newer"}, {})


def test_urls(fs, bucket):
    path = f"{bucket}/a"
    httpx.put(fs.url(path, client_method="put_object"), content=b"abc").raise_for_status()
    with fs.open(path) as file:
        assert httpx.get(file.url(expires=10)).content == b"abc"
    url = httpx.URL(fs.url(path, 10, ResponseContentType="a/b"))
    assert (url.params["response-content-type"], httpx.get(url).content) == ("a/b", b"abc")


def test_a_block_is_a_part_and_parts_can_be_kept_and_joined(server, bucket):
    fs = S3RdmaFileSystem(endpoint_url=server.endpoint_url, rdma="off", fixed_upload_size=True)
    a, b, c = (f"{bucket}/{name}" for name in "abc")
    with fs.open(a, "wb", block_size=PART, ContentType="a/b") as file:
        file.write(data := noise(PART + MIB))
        assert [upload["Key"] for upload in fs.list_multipart_uploads(bucket)] == ["a"]
    fs.copy(a, b, preserve_etag=True)
    assert (fs.info(b)["ETag"], fs.info(b)["ContentType"]) == (fs.info(a)["ETag"], "a/b")
    assert operations(server)[-12:].count("UploadPartCopy") == 2
    fs.pipe(c, b"end")
    with pytest.raises(InvalidArgumentError, match="5 MiB"):
        fs.merge(b, [c, a])
    fs.merge(b, [a, c])
    assert fs.cat(b) == data + b"end"


def test_open_uploads_are_cleared_under_a_prefix(fs, client, bucket):
    for key in ("d/a", "d2"):
        client.create_multipart_upload(bucket, key)
    fs.clear_multipart_uploads(f"{bucket}/d")
    [left] = fs.list_multipart_uploads(bucket)
    fs.abort_mpu(bucket, "d2", left["UploadId"])
    assert fs.list_multipart_uploads(bucket) == []


def test_the_rest_of_the_api_is_botocores(options, bucket):
    fs = S3RdmaFileSystem(**options, s3_additional_kwargs={"ContentType": "a/b"})
    fs.call_s3("put_object", Bucket=bucket, Key="a", Body=b"abc")
    with pytest.raises(FileNotFoundError, match="NoSuchKey"):
        fs.call_s3("get_object", Bucket=bucket, Key="none")

    async def read():
        session = await fs.set_session()
        reply = await session.get_object(Bucket=bucket, Key="a")
        async with reply["Body"] as body:
            assert (reply["ContentType"], await body.read()) == ("a/b", b"abc")
        await session.close()

    asyncio.run(read())
    assert fs.cat(f"{bucket}/a") == b"abc"


@pytest.mark.parametrize(
    ("given", "puts"), [({}, ["PutObject"]), ({"memory_limit": 64 * MIB}, ["UploadPart"] * 2)]
)
def test_requests_are_as_large_as_s3fss_unless_it_is_tuned(server, bucket, given, puts):
    fs = S3RdmaFileSystem(endpoint_url=server.endpoint_url, rdma="off", **given)
    server.requests.clear()
    with fs.open(f"{bucket}/a", "wb") as file:
        file.write(bytes(9 * MIB))
    assert [name for name in operations(server) if name in ("PutObject", "UploadPart")] == puts


def test_options_for_another_process(options):
    expiring = {"key": "a", "secret": "b", "token": "c", "anon": False}
    for given in ({"anon": True}, {"anon": False}, expiring):
        assert S3RdmaFileSystem(**options, **given).get_delegated_s3pars() == given


def test_put_resumes(intercepted, server, bucket, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    (tmp_path / "a").write_bytes(data := noise(PART + MIB))

    def hang_up(request):
        if request.url.params.get("partNumber") == "2":
            raise httpx.ReadError("the line is down")

    with pytest.raises(ConnectionError):
        intercepted(hang_up, max_attempts=1, max_concurrency=1).put(
            tmp_path / "a", f"{bucket}/a", resume=True
        )
    server.requests.clear()
    (fs := intercepted(lambda _: None)).put(tmp_path / "a", f"{bucket}/a", resume=True)
    assert operations(server).count("UploadPart") == 1
    fs.get(f"{bucket}/a", tmp_path / "b", resume=True)
    assert (tmp_path / "b").read_bytes() == data


def test_several_endpoints_share_the_requests(server, options, bucket):
    urls = [server.endpoint_url, server.endpoint_url.replace("127.0.0.1", "localhost")]
    fs = S3RdmaFileSystem(**options | {"endpoint_url": urls})
    for name in "abcdef":
        fs.pipe(f"{bucket}/{name}", b"data")
    hosts = {request.headers["host"] for request in [*server.requests][-6:]}
    assert hosts == {url.partition("//")[2] for url in urls}
