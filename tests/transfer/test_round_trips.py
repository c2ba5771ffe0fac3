"""Every size, on every kind of server, over both transports."""

import pytest

from s3rdma import Fallback
from s3rdma.testing import Behaviour
from tests.support.data import AWKWARD_KEYS, MIB, PART, noise

SIZES = [0, 1, MIB - 1, MIB, PART, PART + 1, 2 * PART + 17]
ACCEPTING = ("accepts", "noobaa", "ceph", "versity-rc")


@pytest.mark.parametrize("behaviour", [b for b in Behaviour if b != "versity-cuobject"])
async def test_bytes_come_back_exact_and_the_path_is_told(server, new_transport, behaviour):
    server.behaviour = behaviour
    async with server.client(rdma="shm", part_size=PART, transport=new_transport()) as client:
        for size in SIZES:
            data, buffer = noise(size), bytearray(size)
            written = await client.put("bucket", "key", data)
            read = await client.get_into("bucket", "key", buffer)

            assert buffer == data
            assert await client.get("bucket", "key") == data
            by_rdma = size if size >= MIB and behaviour in ACCEPTING else 0
            for result in (written, read):
                assert (result.size, result.etag) == (size, written.etag)
                assert (result.rdma_bytes, result.http_bytes) == (by_rdma, size - by_rdma)
                assert result.provider == ("shm" if by_rdma else None)
                assert bool(result.fallbacks) == (size >= MIB and not by_rdma)
        assert [upload async for upload in client.list_multipart_uploads("bucket")] == []


@pytest.mark.parametrize("size", [0, 100, 2 * PART + 17])
async def test_files_and_streams_come_back_exact(client, tmp_path, size):
    (tmp_path / "in").write_bytes(noise(size))
    await client.upload_file(tmp_path / "in", "bucket", "key")
    async with client.stream("bucket", "key") as chunks:
        await client.put("bucket", "piped", chunks)
    result = await client.download_file("bucket", "piped", tmp_path / "out")

    assert (tmp_path / "out").read_bytes() == noise(size)
    assert result.size == size
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in", "out"]


async def test_awkward_keys_are_stored_listed_copied_and_deleted(server, new_transport):
    async with server.client(transport=new_transport()) as client:
        await client.create_bucket("copies")
        for key in AWKWARD_KEYS:
            await client.put("bucket", key, key.encode())
            await client.copy("bucket", key, "copies", key)
            assert await client.get("copies", key) == key.encode()
        assert [entry.key async for entry in client.list("bucket")] == sorted(AWKWARD_KEYS)

        await client.delete_many("bucket", AWKWARD_KEYS)
        assert [entry async for entry in client.list("bucket")] == []


async def test_auto_with_no_device_says_so(server):
    async with server.client(rdma="auto") as client:
        if client.stats.provider:
            pytest.skip("this host has an mlx5 device")
        result = await client.put("bucket", "key", noise(MIB))
    assert result.fallbacks == {Fallback.NO_PROVIDER: 1}
    assert not any(request.proposed for request in server.requests)
