"""Listing objects, and the verbs on buckets."""

import pytest
from botocore.exceptions import ClientError

import s3rdma
from interop.endpoint import unique_name

NAMES = ["a", "b/1", "b/2", "b/c/3", "d", "e/4", "f"]


@pytest.fixture(scope="module")
def tree(workplace):
    """The prefix of objects that each hold their own name."""
    for name in NAMES:
        workplace.write(workplace.key(f"tree/{name}"), name.encode())
    return workplace.key("tree/")


@pytest.mark.parametrize("page_size", [None, 2])
async def test_list(client, scratch, bucket, tree, page_size):
    entries = [entry async for entry in client.list(bucket, tree, page_size=page_size)]

    assert [(e.key, e.size) for e in entries] == [(tree + name, len(name)) for name in NAMES]
    stored = scratch.head(entries[0].key)
    assert entries[0].etag.strip('"') == stored["ETag"].strip('"')
    assert abs(entries[0].last_modified - stored["LastModified"]).total_seconds() <= 1


@pytest.mark.parametrize("page_size", [None, 1, 2])
async def test_list_with_delimiter(client, bucket, tree, page_size):
    entries = [entry async for entry in client.list(bucket, tree, "/", page_size=page_size)]

    assert [(entry.key.removeprefix(tree), entry.is_prefix) for entry in entries] == [
        ("a", False),
        ("b/", True),
        ("d", False),
        ("e/", True),
        ("f", False),
    ]


async def test_list_start_after(client, bucket, tree):
    entries = client.list(bucket, tree, start_after=f"{tree}b/2", page_size=2)

    assert [entry.key async for entry in entries] == [tree + name for name in NAMES[3:]]


async def test_list_pages_of_names_that_need_encoding(client, scratch, bucket):
    prefix = scratch.key("p +%41ü/")
    for name in ("a b", "a%2Bb", "a+b/inner", "ü&"):
        scratch.write(prefix + name, b"x")

    entries = client.list(bucket, prefix, "/", start_after=f"{prefix}a b", page_size=1)

    assert [e.key.removeprefix(prefix) async for e in entries] == ["a%2Bb", "a+b/", "ü&"]


async def test_list_nothing(client, bucket, tree):
    assert [entry async for entry in client.list(bucket, f"{tree}absent/")] == []


@pytest.mark.buckets
async def test_create_list_and_delete_a_bucket(endpoint, client):
    name = unique_name()

    await client.create_bucket(name)
    try:
        endpoint.boto.head_bucket(Bucket=name)
        assert name in [bucket.name for bucket in await client.list_buckets()]
    finally:
        await client.delete_bucket(name)

    with pytest.raises(ClientError, match="404"):
        endpoint.boto.head_bucket(Bucket=name)


@pytest.mark.buckets
async def test_a_bucket_with_objects_is_not_deleted(endpoint, client):
    with endpoint.scratch() as place:
        place.write("object", b"kept")

        with pytest.raises(s3rdma.ResponseError, match="BucketNotEmpty"):
            await client.delete_bucket(place.bucket)

        place.assert_holds("object", b"kept")


@pytest.mark.buckets
async def test_missing_bucket(client):
    with pytest.raises(s3rdma.NotFoundError, match="NoSuchBucket"):
        await client.get(unique_name(), "object")
