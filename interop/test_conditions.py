"""Conditional reads and writes, and versions."""

import asyncio

import pytest

import s3rdma
from interop.endpoint import THRESHOLD, assert_same
from s3rdma.http.transport import DirectTransport
from s3rdma.negotiation.support_cache import SupportCache
from tests.support.data import PART, noise

OTHER_ETAG = '"0123456789abcdef0123456789abcdef"'

every_size = pytest.mark.parametrize(
    "size", [100, THRESHOLD, PART + 1], ids=["small", "one PUT", "parts"]
)


@every_size
async def test_create_only_on_a_new_key(endpoint, client, scratch, bucket, key, size):
    result = await client.put(bucket, key, noise(size), if_none_match="*")

    scratch.assert_holds(key, noise(size))
    endpoint.assert_path(result, size)


@every_size
async def test_create_only_on_a_taken_key(client, scratch, bucket, key, size):
    scratch.write(key, b"old")

    with pytest.raises(s3rdma.AlreadyExistsError):
        await client.put(bucket, key, noise(size), if_none_match="*")

    scratch.assert_holds(key, b"old")
    assert scratch.uploads() == []


@every_size
async def test_put_if_match(endpoint, client, scratch, bucket, key, size):
    old = await client.put(bucket, key, b"old")

    result = await client.put(bucket, key, noise(size), if_match=old.etag)

    scratch.assert_holds(key, noise(size))
    endpoint.assert_path(result, size)


@every_size
async def test_put_if_match_on_a_changed_object(client, scratch, bucket, key, size):
    stale = await client.put(bucket, key, b"old")
    scratch.write(key, b"newer")

    with pytest.raises(s3rdma.PreconditionError):
        await client.put(bucket, key, noise(size), if_match=stale.etag)

    scratch.assert_holds(key, b"newer")


@pytest.mark.rdma
@pytest.mark.parametrize("condition", ["none", "if_none_match", "if_match"])
async def test_a_put_that_meets_an_unaware_server_is_repaired(
    client, scratch, bucket, key, monkeypatch, condition
):
    """In a mixed fleet, one server proves the bucket and another gets the PUT."""
    monkeypatch.setattr(SupportCache, "is_proven", lambda *_: True)
    options = {"if_none_match": "*"} if condition == "if_none_match" else {}
    if condition == "if_match":
        options["if_match"] = scratch.write(key, b"old")["ETag"]

    await client.put(bucket, key, noise(THRESHOLD), **options)

    scratch.assert_holds(key, noise(THRESHOLD))


async def test_read_if_match(client, scratch, bucket, key):
    etag = scratch.write(key, noise(THRESHOLD))["ETag"]

    assert_same(await client.get(bucket, key, if_match=etag), noise(THRESHOLD))
    assert (await client.head(bucket, key, if_match=etag)).size == THRESHOLD
    for read in (client.get, client.head):
        with pytest.raises(s3rdma.PreconditionError):
            await read(bucket, key, if_match=OTHER_ETAG)


async def test_read_if_none_match(client, scratch, bucket, key):
    etag = scratch.write(key, noise(THRESHOLD))["ETag"]

    assert_same(await client.get(bucket, key, if_none_match=OTHER_ETAG), noise(THRESHOLD))
    for read in (client.get, client.head):
        with pytest.raises(s3rdma.NotModifiedError):
            await read(bucket, key, if_none_match=etag)


async def test_a_read_never_mixes_two_objects(endpoint, scratch, bucket, key, monkeypatch):
    # Three ranges, since the second may be asked for before the first has been counted.
    scratch.write(key, noise(2 * PART + THRESHOLD))

    overwrites, send = [], DirectTransport.send

    def overwrite(_):
        # Off the loop: moto serves nobody while one of our TLS handshakes stands still.
        if not overwrites:
            other = noise(2 * PART + THRESHOLD, seed=1)
            overwrites.append(asyncio.create_task(asyncio.to_thread(scratch.write, key, other)))

    async def send_once_overwritten(*arguments):
        for task in overwrites:
            await asyncio.shield(task)
        return await send(*arguments)

    monkeypatch.setattr(DirectTransport, "send", send_once_overwritten)
    async with endpoint.client(max_concurrency=1) as client:
        with pytest.raises(s3rdma.PreconditionError):
            await client.get(bucket, key, progress=overwrite)


@pytest.fixture(scope="module")
def versioned(endpoint):
    with endpoint.scratch() as place:
        enabled = {"Status": "Enabled"}
        place.boto.put_bucket_versioning(Bucket=place.bucket, VersioningConfiguration=enabled)
        yield place


@pytest.mark.buckets
@every_size
async def test_versions_are_read(client, versioned, tmp_path, size):
    bucket, key = versioned.bucket, f"read-{size}-bytes"
    old = (await client.put(bucket, key, noise(size))).version_id
    new = (await client.put(bucket, key, b"new")).version_id

    assert_same(versioned.read(key, VersionId=old), noise(size))
    assert_same(await client.get(bucket, key, version_id=old), noise(size))
    assert await client.get_ranges(bucket, key, [(1, 2)], version_id=old) == [noise(size)[1:3]]
    saved = await client.download_file(bucket, key, tmp_path / "old", version_id=old)
    assert (saved.size, saved.version_id) == (size, old)
    assert (await client.head(bucket, key, version_id=old)).size == size
    assert (await client.head(bucket, key)).version_id == new
    # One version for each put: neither a probe nor a declined proposal adds another.
    listed = [v["VersionId"] for v in versioned.versions() if v["Key"].startswith(key)]
    assert sorted(listed) == sorted([old, new])


@pytest.mark.buckets
async def test_versions_are_copied(client, versioned):
    old = versioned.write("source", b"old")["VersionId"]
    versioned.write("source", b"newer")

    await client.copy(versioned.bucket, "source", versioned.bucket, "copy", version_id=old)

    versioned.assert_holds("copy", b"old")


@pytest.mark.buckets
async def test_versions_are_deleted(client, versioned):
    bucket, key = versioned.bucket, "deleted"
    old, new = (versioned.write(key, data)["VersionId"] for data in (b"old", b"new"))

    await client.delete(bucket, key, version_id=new)
    versioned.assert_holds(key, b"old")

    await client.delete(bucket, key)
    with pytest.raises(s3rdma.NotFoundError):
        await client.get(bucket, key)
    assert await client.get(bucket, key, version_id=old) == b"old"
