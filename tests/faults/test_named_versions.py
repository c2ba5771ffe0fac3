"""Reading a version by its id. SeaweedFS 4.18 tests If-Match against the latest version."""

import pytest
from botocore.exceptions import ClientError

from s3rdma import PreconditionError
from s3rdma.boto import accelerate
from s3rdma.fsspec import S3RdmaFileSystem
from s3rdma.sync import SyncClient
from tests.boto.clients import blocking_client
from tests.faults.injector import GET, HEAD, error_reply
from tests.faults.rig import direct_only
from tests.support.data import MIB, PART, noise

pytestmark = direct_only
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


@every_reader
async def test_an_old_version_is_read_with_no_condition(rig, read):
    await rig.store(DATA)
    rig.faults.add(serve_as_old_version, GET, HEAD, times=None)
    assert read(rig.server, "old") == DATA
    assert len(rig.faults.seen(GET, HEAD)) > 1


@every_reader
async def test_its_etags_are_still_compared(rig, read):
    async def change_later_gets(call):
        reply = await serve_as_old_version(call)
        is_later_get = call.operation == GET and call is not rig.faults.calls[0]
        return reply.edit({"etag": '"another"'}) if is_later_get else reply

    await rig.store(DATA)
    rig.faults.add(change_later_gets, GET, HEAD, times=None)
    with pytest.raises(ClientError if read is by_boto else PreconditionError, match="changed"):
        read(rig.server, "old")


@every_reader
async def test_the_null_version_can_change_so_it_keeps_its_condition(rig, read):
    await rig.store(DATA)
    assert read(rig.server, "null") == DATA
    assert "if-match" in rig.faults.calls[-1].headers
