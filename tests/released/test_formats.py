"""What 28e518b stored still opens, whole.

28e518b.tar.gz holds what that commit wrote: the data folder of its server, with a segmented file
and an offloaded dataset in it, and the dataset's local folder with its s3.json.
"""

import tarfile
from pathlib import Path

import pytest

from s3rdma import adios, files
from s3rdma.testing import Server
from tests.adios.datasets import assert_reads


@pytest.fixture
async def client(tmp_path, monkeypatch):
    with tarfile.open(Path(__file__).with_name("28e518b.tar.gz")) as archive:
        archive.extractall(tmp_path, filter="data")
    monkeypatch.chdir(tmp_path)
    with Server(data=tmp_path / "server") as server:
        async with server.client(rdma="shm", rdma_threshold=1) as client:
            yield client


async def test_the_servers_data_folder(client):
    info = await client.head("bucket", "notes/grüße")
    assert (info.content_type, info.metadata) == ("text/plain", {"a": "b"})
    assert await client.get("bucket", "notes/grüße") == b"hello"
    assert await client.get("bucket", "parts") == bytes(5 << 20) + b"end"
    [upload] = [upload async for upload in client.list_multipart_uploads("bucket")]
    await client.complete_multipart_upload(upload, await client.list_parts(upload))
    assert await client.get("bucket", "unfinished") == b"one part"


async def test_segments(client):
    lines = b"".join(b"line %d\n" % number for number in range(12))
    async with files.open(client, "bucket", "log", "ab") as file:
        await file.write(b"more")
    async with files.open(client, "bucket", "log") as file:
        assert (len(file.segments), await file.read()) == (13, lines + b"more")


async def test_the_sidecar(client):
    assert (await adios.check("sim.bp", read_back=True, client=client)).problems == ()
    await adios.restore("sim.bp", client=client)
    assert_reads("sim.bp", range(3), cells=20)
