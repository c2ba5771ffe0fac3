"""aioboto3 pins an old aiobotocore, so this runs only where it has been installed by hand."""

import io

import pytest
from boto3.s3.transfer import TransferConfig

from s3rdma.boto import accelerate, stats
from tests.boto.clients import connection
from tests.support.data import PART, noise

aioboto3 = pytest.importorskip("aioboto3")


@pytest.mark.parametrize("behaviour", ["accepts", "noobaa", "declines", "unaware"])
async def test_resource_and_managed_transfers(server, key, tmp_path, behaviour):
    server.behaviour = behaviour
    data, sent = noise(PART + 5000), []
    config = TransferConfig(multipart_threshold=PART, multipart_chunksize=PART)
    (tmp_path / "in").write_bytes(data)
    async with aioboto3.Session().resource("s3", **connection(server)) as resource:
        bucket = await accelerate(resource, rdma="shm", rdma_threshold=1).Bucket("bucket")
        await bucket.upload_file(tmp_path / "in", key, Callback=sent.append, Config=config)
        await bucket.download_fileobj(key, target := io.BytesIO(), Config=config)
        async with (await (await bucket.Object(key)).get())["Body"] as stream:
            assert await stream.read() == target.getvalue() == data
    assert sum(sent) == len(data)
    totals = stats(resource)
    moved = totals.rdma_bytes if behaviour in ("accepts", "noobaa") else totals.http_bytes
    assert moved == 3 * len(data)
