"""Files, which rest on the ETags in listings and on conditional writes."""

from interop.endpoint import THRESHOLD, assert_same
from s3rdma import files
from tests.support.data import PART, noise

DATA = noise(PART + THRESHOLD + 100)


async def read(client, bucket, key):
    async with files.open(client, bucket, key) as file:
        return await file.read(7) + await file.read()


async def test_segments_are_written_appended_and_read(client, scratch, bucket, key):
    async with files.open(client, bucket, key, "wb", segmented=True) as file:
        await file.write(DATA[:99])
        await file.write(DATA[99 : PART + 100])
    async with files.open(client, bucket, key, "ab") as file:
        await file.write(DATA[PART + 100 :])

    assert scratch.keys() == [f"{key}.0", f"{key}.1", f"{key}.2"]
    assert_same(await read(client, bucket, key), DATA)


async def test_segments_are_truncated(client, scratch, bucket, key):
    for number, data in enumerate((b"012", b"345", b"678")):
        scratch.write(f"{key}.{number}", data)

    async with files.open(client, bucket, key, "ab") as file:
        await file.truncate(4)
        await file.write(b"+")

    assert await read(client, bucket, key) == b"0123+"


async def test_a_file_replaces_one_of_either_layout(client, scratch, bucket, key):
    for number in range(12):
        scratch.write(f"{key}.{number}", b"old")

    async with files.open(client, bucket, key, "wb", segmented=True):
        pass
    assert (scratch.keys(), await read(client, bucket, key)) == ([f"{key}.0"], b"")

    async with files.open(client, bucket, key, "wb") as file:
        await file.write(DATA)
    assert sorted(scratch.keys()) == [key, f"{key}.0"]  # The object hides the old segment.
    assert_same(await read(client, bucket, key), DATA)


async def test_an_object_is_changed_in_place(client, bucket, key):
    old = noise(2 * PART + 100)
    await client.put(bucket, key, old, content_type="a/b", metadata={"run": "7"})

    async with files.open(client, bucket, key, "r+b") as file:
        await file.write_at(PART + 1, b"8 bytes!")
        await file.flush()
        assert_same(
            await read(client, bucket, key), old[: PART + 1] + b"8 bytes!" + old[PART + 9 :]
        )
        await file.truncate(3)

    info = await client.head(bucket, key)
    assert (info.content_type, info.metadata) == ("a/b", {"run": "7"})
    assert await read(client, bucket, key) == old[:3]
