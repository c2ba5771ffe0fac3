"""Reading a version by its id. SeaweedFS 4.18 tests If-Match against the latest version."""

import pytest
from botocore.exceptions import ClientError

from s3rdma import PreconditionError
from s3rdma.boto import accelerate
from s3rdma.fsspec import S3RdmaFileSystem
from s3rdma.server.service import DEFAULT_CREDENTIALS
from s3rdma.sync import SyncClient
from s3rdma.testing import Server
from tests.boto.clients import blocking_client
from tests.faults.injector import GET, HEAD, Injector, error_reply
from tests.support.data import MIB, PART, noise

DATA = noise(9 * MIB)


def by_client(server, version_id):
    with SyncClient(server.endpoint_url, rdma="shm", part_size=PART) as client:
        return client.get("bucket", "key", version_id=version_id)


def by_boto(server, version_id):
    client = accelerate(blocking_client(server), rdma="shm")
    return client.get_object(Bucket="bucket", Key="key", VersionId=version_id)["Body"].read()


def by_fsspec(server, version_id):
    fs = S3RdmaFileSystem(endpoint_url=server.endpoint_url, rdma="shm", skip_instance_cache=True)
    with fs.open("bucket/key", version_id=version_id) as file:
        return file.read()


every_reader = pytest.mark.parametrize("read", [by_client, by_boto, by_fsspec])


async def serve_as_old_version(call):
    if "if-match" in call.headers:
        return error_reply(412, "PreconditionFailed")
    del call.query["versionId"]
    return await call.forward({"if-match": None})


@pytest.fixture
def faults():
    return Injector(DEFAULT_CREDENTIALS)


@pytest.fixture
def server(faults):
    with Server(middleware=faults) as server, SyncClient(server.endpoint_url) as client:
        client.create_bucket("bucket")
        client.put("bucket", "key", DATA)
        yield server


@every_reader
def test_an_old_version_is_read_with_no_condition(server, faults, read):
    faults.add(serve_as_old_version, GET, HEAD, times=None)
    assert read(server, "old") == DATA
    assert len(faults.seen(GET, HEAD)) > 1


@every_reader
def test_its_etags_are_still_compared(server, faults, read):
    async def serve_another(call):
        reply = await serve_as_old_version(call)
        return reply.edit({"etag": '"another"'})

    faults.add(serve_as_old_version, GET, HEAD)
    faults.add(serve_as_old_version, HEAD, times=None)
    faults.add(serve_another, GET, times=None)
    with pytest.raises(ClientError if read is by_boto else PreconditionError, match="changed"):
        read(server, "old")


@every_reader
def test_the_null_version_can_change_so_it_keeps_its_condition(server, faults, read):
    assert read(server, "null") == DATA
    assert "if-match" in faults.calls[-1].headers
