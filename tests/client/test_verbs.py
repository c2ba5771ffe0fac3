import array
import io
import mmap

import httpx
import numpy as np
import pytest
import respx

import s3rdma
from s3rdma.transfer import copy
from tests.support.boto import stock_boto3
from tests.support.data import KIB, MIB, PART, noise, operations

DATA = noise(2 * PART + 17)


async def keys(client, **options):
    return [entry.key async for entry in client.list("bucket", **options)]


async def in_chunks(data):
    for at in range(0, len(data), 999_999):
        yield data[at : at + 999_999]


def reusing_one_buffer(data):
    buffer = bytearray()
    for at in range(0, len(data), 999_999):
        buffer.clear()
        buffer += data[at : at + 999_999]
        yield buffer


class AsyncFile:
    def __init__(self, data):
        self._file = io.BytesIO(data)

    async def read(self, count):
        return self._file.read(count)


@pytest.mark.parametrize(
    "source",
    [
        bytearray,
        memoryview,
        io.BytesIO,
        AsyncFile,
        in_chunks,
        reusing_one_buffer,
        lambda d: [b"", d],
    ],
)
@pytest.mark.parametrize("size", [0, PART, len(DATA)])
async def test_put_takes_every_kind_of_source(server, client, source, size):
    result = await client.put("bucket", "key", source(DATA[:size]))

    assert result.size == size
    assert ("CompleteMultipartUpload" in operations(server)) == (size > PART)
    assert await client.get("bucket", "key") == DATA[:size]


async def test_options_may_be_numpy_integers(server):
    async with server.client(part_size=np.int32(PART), max_concurrency=np.int8(4)) as client:
        assert type((await client.put("bucket", "key", DATA)).size) is int
        with pytest.raises(s3rdma.InvalidRangeError):
            await client.get("bucket", "key", offset=1 << 32)


async def test_length_is_counted_in_bytes(client, tmp_path):
    values, back = np.arange(300_000, dtype="f8").reshape(-1, 3), np.empty((100_000, 3))
    assert (await client.put("bucket", "key", values)).size == values.nbytes
    await client.get_into("bucket", "key", back)
    assert (back == values).all()

    assert (await client.put("bucket", "key", array.array("i", [1, 2]))).size == 8
    (tmp_path / "file").write_bytes(DATA)
    with (
        (tmp_path / "file").open("rb") as f,
        mmap.mmap(f.fileno(), 0, prot=mmap.PROT_READ) as mapped,
    ):
        await client.put("bucket", "key", mapped)
    assert await client.get("bucket", "key") == DATA


@pytest.mark.parametrize("size", [10, len(DATA)])
async def test_attributes_are_stored(server, client, size):
    written = await client.put(
        "bucket",
        "key",
        DATA[:size],
        content_type="text/x-test",
        content_encoding="gzip",
        metadata={"Step": "7"},
        headers={"Cache-Control": "no-store"},
    )

    info = await client.head("bucket", "key")
    assert (info.key, info.size, info.etag) == ("key", size, written.etag)
    assert (info.content_type, info.content_encoding) == ("text/x-test", "gzip")
    assert info.metadata == {"step": "7"}
    witness = stock_boto3(server).get_object(Bucket="bucket", Key="key")
    assert (witness["CacheControl"], witness["LastModified"]) == ("no-store", info.last_modified)
    assert witness["Body"].read() == DATA[:size]


async def test_ranges_are_clipped_at_the_end(client):
    await client.put("bucket", "key", DATA)
    end = len(DATA)
    for offset, length in [(0, 0), (3, 4), (5, None), (PART - 1, PART + 2), (end - 1, 9), (end, 9)]:
        expected = DATA[offset:][:length]
        assert await client.get("bucket", "key", offset=offset, length=length) == expected
        async with client.stream("bucket", "key", offset, length) as chunks:
            assert chunks.size == len(expected)
            assert b"".join([chunk async for chunk in chunks]) == expected
    with pytest.raises(s3rdma.InvalidRangeError, match=f"{end + 1} is past.* {end} bytes"):
        await client.get("bucket", "key", end + 1)


async def test_a_small_get_is_one_request(server, client):
    await client.put("bucket", "key", b"small")
    server.requests.clear()
    assert await client.get("bucket", "key") == b"small"
    assert operations(server) == ["GetObject"]


async def test_near_ranges_share_a_request(server, client):
    await client.put("bucket", "key", DATA)
    ranges = [(PART, 10), (0, 100), (50, 10), (64 * KIB, 0), (100 * KIB, 5), (len(DATA) - 2, 9)]
    server.requests.clear()

    pieces = await client.get_ranges("bucket", "key", ranges)

    assert pieces == [DATA[offset : offset + length] for offset, length in ranges]
    assert operations(server) == ["GetObject"] * 3
    assert await client.get_ranges("bucket", "key", []) == []


@pytest.mark.parametrize("size", [10, len(DATA)])
async def test_conditional_writes(client, size):
    first = await client.put("bucket", "key", DATA[:size], if_none_match="*")
    with pytest.raises(s3rdma.AlreadyExistsError):
        await client.put("bucket", "key", bytes(size), if_none_match="*")
    with pytest.raises(s3rdma.PreconditionError):
        await client.put("bucket", "key", bytes(size), if_match='"other"')
    assert await client.get("bucket", "key") == DATA[:size]

    await client.put("bucket", "key", bytes(size), if_match=first.etag)
    assert await client.get("bucket", "key") == bytes(size)


async def test_conditional_reads(client):
    etag = (await client.put("bucket", "key", b"data")).etag
    assert await client.get("bucket", "key", if_match=etag) == b"data"
    for verb in (client.get, client.head):
        with pytest.raises(s3rdma.NotModifiedError):
            await verb("bucket", "key", if_none_match=etag)
        with pytest.raises(s3rdma.PreconditionError):
            await verb("bucket", "key", if_match='"other"')


async def test_listing(client):
    names = ["a", "b/1", "b/2", "b/c/3", "d/4", "e"]
    for name in names:
        await client.put("bucket", name, name.encode())

    assert await keys(client, page_size=2) == names
    assert await keys(client, prefix="b/", start_after="b/1") == ["b/2", "b/c/3"]
    entries = [entry async for entry in client.list("bucket", delimiter="/", page_size=1)]
    assert [(e.key, e.size, e.is_prefix) for e in entries] == [
        ("a", 1, False),
        ("b/", 0, True),
        ("d/", 0, True),
        ("e", 1, False),
    ]


async def test_deleting(server, client):
    for name in "abc":
        await client.put("bucket", name, b"")
    await client.delete("bucket", "a")
    await client.delete("bucket", "never there")
    await client.delete_many("bucket", (str(n) if n else "b" for n in range(1001)))

    assert await keys(client) == ["c"]
    assert operations(server).count("DeleteObjects") == 2


@pytest.mark.parametrize("in_parts", [False, True])
async def test_copy_keeps_the_attributes_that_are_not_given(server, client, monkeypatch, in_parts):
    if in_parts:
        monkeypatch.setattr(copy, "MAX_SINGLE_COPY", PART)
        monkeypatch.setattr(copy, "COPY_PART_SIZE", PART)
    await client.put("bucket", "key", DATA, content_type="a/b", metadata={"old": "1"})

    result = await client.copy("bucket", "key", "bucket", "copy", metadata={"new": "2"})

    info = await client.head("bucket", "copy")
    assert (result.size, result.etag, result.http_bytes) == (len(DATA), info.etag, 0)
    assert (info.content_type, info.metadata) == ("a/b", {"new": "2"})
    assert await client.get("bucket", "copy") == DATA
    assert operations(server).count("UploadPartCopy") == (3 if in_parts else 0)


async def test_presigned_urls(client):
    async with httpx.AsyncClient(trust_env=False) as http:
        await http.put(await client.presign("bucket", "a +ü?", method="PUT"), content=b"data")
        url = await client.presign("bucket", "a +ü?", expires_in=60)
        assert (await http.get(url)).content == b"data"
        assert (await http.delete(url)).status_code == 403


async def test_buckets(client):
    await client.create_bucket("another")
    assert [bucket.name for bucket in await client.list_buckets()] == ["another", "bucket"]
    await client.put("another", "key", b"")
    with pytest.raises(s3rdma.ResponseError, match="BucketNotEmpty"):
        await client.delete_bucket("another")
    await client.delete("another", "key")
    await client.delete_bucket("another")
    assert [bucket.name for bucket in await client.list_buckets()] == ["bucket"]


async def test_multipart_step_by_step(client):
    upload = await client.create_multipart_upload("bucket", "key", metadata={"a": "b"})
    last = await client.upload_part(upload, 7, b"tail")
    first = await client.upload_part(upload, 2, DATA[:PART])
    (found,) = [u async for u in client.list_multipart_uploads("bucket", "k")]
    assert found.upload_id == upload.upload_id
    assert [(p.number, p.size) for p in await client.list_parts(found)] == [(2, PART), (7, 4)]

    result = await client.complete_multipart_upload(upload, [last, first])

    assert (result.rdma_bytes, result.http_bytes, result.path) == (PART, 4, "shm+http")
    assert await client.get("bucket", "key") == DATA[:PART] + b"tail"


async def test_an_upload_is_resumed_from_its_listing_or_aborted(client):
    for key in ("kept", "dropped"):
        await client.upload_part(await client.create_multipart_upload("bucket", key), 1, b"data")
    dropped, kept = [upload async for upload in client.list_multipart_uploads("bucket")]

    await client.complete_multipart_upload(kept, await client.list_parts(kept))
    await client.abort_multipart_upload(dropped)
    await client.abort_multipart_upload(dropped)

    assert await keys(client) == ["kept"]
    assert [upload async for upload in client.list_multipart_uploads("bucket")] == []


async def test_allocated_memory_serves_arrays_and_slices(client):
    async with client.allocate(4 * MIB) as view:
        np.frombuffer(view, "u4")[:] = np.arange(MIB)
        written = await client.put("bucket", "key", np.frombuffer(view, "u4")[: MIB // 2])
        read = await client.get_into("bucket", "key", view[2 * MIB :])
        assert view[: 2 * MIB] == view[2 * MIB :]
    assert written.rdma_bytes == read.rdma_bytes == 2 * MIB


async def test_respx_works_through_transport():
    router = respx.Router(base_url="http://s3.test")
    router.get("/bucket/a%20b").respond(content=b"mocked")
    put = router.put("/bucket/key").respond(headers={"etag": '"1"'})
    transport = httpx.MockTransport(router.async_handler)
    async with s3rdma.Client("http://s3.test", transport=transport) as client:
        assert await client.get("bucket", "a b") == b"mocked"
        assert (await client.put("bucket", "key", b"data")).etag == '"1"'
    assert put.calls.last.request.content == b"data"
