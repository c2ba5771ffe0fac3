"""The multipart steps one by one, and uploads that fail part way."""

import pytest

import s3rdma
from interop.endpoint import THRESHOLD
from tests.support.data import MIB, PART, noise


async def test_21_mib_in_parallel_parts(endpoint, scratch, bucket, key):
    async with endpoint.client(part_size=8 * MIB) as client:
        result = await client.put(bucket, key, noise(21 * MIB))

    scratch.assert_holds(key, noise(21 * MIB))
    endpoint.assert_path(result, 21 * MIB)


async def test_parts_out_of_order_and_of_unequal_sizes(client, scratch, bucket, key):
    pieces = {3: noise(100), 1: noise(PART + 1), 2: noise(PART, seed=1)}
    upload = await client.create_multipart_upload(bucket, key)
    parts = [await client.upload_part(upload, number, data) for number, data in pieces.items()]

    await client.complete_multipart_upload(upload, parts)

    scratch.assert_holds(key, pieces[1] + pieces[2] + pieces[3])


@pytest.mark.parametrize(
    ("sent", "used"), [((2, 7), (2, 7)), ((1, 2, 3), (1, 3))], ids=["gaps", "one left out"]
)
async def test_part_numbers(client, scratch, bucket, key, sent, used):
    upload = await client.create_multipart_upload(bucket, key)
    parts = {n: await client.upload_part(upload, n, noise(PART, seed=n)) for n in sent}

    await client.complete_multipart_upload(upload, [parts[n] for n in used])

    scratch.assert_holds(key, b"".join(noise(PART, seed=n) for n in used))


async def test_a_part_is_replaced(client, scratch, bucket, key):
    upload = await client.create_multipart_upload(bucket, key)
    await client.upload_part(upload, 1, noise(THRESHOLD))
    part = await client.upload_part(upload, 1, noise(THRESHOLD, seed=1))

    await client.complete_multipart_upload(upload, [part])

    scratch.assert_holds(key, noise(THRESHOLD, seed=1))


@pytest.mark.parametrize("checksum", [None, "crc32c"])
async def test_another_client_completes(endpoint, client, scratch, bucket, key, checksum):
    async with endpoint.client(checksum=checksum) as first:
        upload = await first.create_multipart_upload(bucket, key)
        await first.upload_part(upload, 2, noise(THRESHOLD))
        await first.upload_part(upload, 1, noise(PART))

    [found] = [upload async for upload in client.list_multipart_uploads(bucket, scratch.prefix)]
    parts = await client.list_parts(found)
    await client.complete_multipart_upload(found, parts)

    assert (found.key, found.upload_id) == (key, upload.upload_id)
    assert [(part.number, part.size) for part in parts] == [(1, PART), (2, THRESHOLD)]
    scratch.assert_holds(key, noise(PART) + noise(THRESHOLD))


async def test_abort(client, scratch, bucket, key):
    scratch.write(key, b"old")
    upload = await client.create_multipart_upload(bucket, key)
    await client.upload_part(upload, 1, noise(THRESHOLD))

    await client.abort_multipart_upload(upload)
    await client.abort_multipart_upload(upload)

    assert scratch.uploads() == []
    scratch.assert_holds(key, b"old")
    with pytest.raises(s3rdma.NotFoundError):
        await client.list_parts(upload)


async def test_a_source_that_fails_leaves_the_old_object(endpoint, scratch, bucket, key):
    scratch.write(key, b"old")

    def source():
        yield noise(2 * PART + 1)
        raise ZeroDivisionError

    async with endpoint.client() as client:
        with pytest.raises(ZeroDivisionError):
            await client.put(bucket, key, source())

    scratch.assert_holds(key, b"old")
    assert scratch.uploads() == []
