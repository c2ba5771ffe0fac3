import inspect
import io

import httpx
import pytest

import s3rdma
import s3rdma.sync
from s3rdma import Client, ObjectStream
from s3rdma.sync import SyncClient, SyncObjectStream
from tests.support.data import MIB, PART, noise


def public(kind):
    return {name for name in vars(kind) if not name.startswith("_")}


def test_the_public_names():
    assert s3rdma.sync.__all__ == ["SyncClient", "SyncObjectStream"]


def test_it_has_what_client_has():
    assert public(SyncClient) - {"close"} == public(Client) - {"aclose"}
    assert public(SyncObjectStream) == public(ObjectStream)


@pytest.mark.parametrize("name", ["__init__", *sorted(public(Client) - {"aclose", "stats"})])
def test_each_verb_is_clients_own(name):
    blocking, original = getattr(SyncClient, name), getattr(Client, name)
    assert blocking.__wrapped__ is original
    assert blocking.__doc__ == original.__doc__
    assert inspect.signature(blocking).parameters == inspect.signature(original).parameters
    assert "Async" not in inspect.signature(blocking).return_annotation
    assert not inspect.iscoroutinefunction(blocking)


def test_bad_options_are_refused_at_once(server):
    with pytest.raises(s3rdma.InvalidArgumentError, match="part_size"):
        SyncClient(server.endpoint_url, part_size=1)
    with pytest.raises(TypeError, match="colour"):
        SyncClient(server.endpoint_url, colour="red")


def test_objects(client, bucket, tmp_path):
    data = noise(PART + MIB)
    assert client.put(bucket, "a", data, metadata={"by": "me"}).rdma_bytes == len(data)
    assert client.get(bucket, "a") == data
    assert client.get_ranges(bucket, "a", [(1, 2), (PART, 3)]) == [data[1:3], data[PART:][:3]]
    client.copy(bucket, "a", bucket, "b")
    assert client.head(bucket, "b").metadata == {"by": "me"}
    client.download_file(bucket, "b", tmp_path / "b")
    client.upload_file(tmp_path / "b", bucket, "c")
    assert httpx.get(client.presign(bucket, "c")).content == data
    client.put(bucket, "d", io.BytesIO(b"a file"))
    assert client.get(bucket, "d", 2) == b"file"
    client.delete(bucket, "a")
    client.delete_many(bucket, ["b", "c", "d"])
    assert bucket in [found.name for found in client.list_buckets()]
    client.delete_bucket(bucket)
    with pytest.raises(s3rdma.NotFoundError):
        client.get(bucket, "a")


def test_multipart_steps(client, bucket):
    upload = client.create_multipart_upload(bucket, "kept")
    dropped = client.create_multipart_upload(bucket, "dropped")
    client.upload_part(upload, 1, b"one part")
    assert [found.key for found in client.list_multipart_uploads(bucket)] == ["dropped", "kept"]
    client.complete_multipart_upload(upload, client.list_parts(upload))
    client.abort_multipart_upload(dropped)
    assert client.get(bucket, "kept") == b"one part"
    assert not list(client.list_multipart_uploads(bucket))


def test_a_source_may_call_the_client(client, bucket):
    client.put(bucket, "a", b"abc")
    client.put(bucket, "b", (client.get(bucket, "a") for _ in range(2)))
    with client.stream(bucket, "b") as chunks:
        client.put(bucket, "c", chunks)
    assert client.get(bucket, "c") == b"abcabc"


@pytest.mark.parametrize("count", [0, 4, 5])
def test_list_fetches_a_page_at_a_time(client, server, bucket, count):
    keys = [str(number) for number in range(count)]
    for key in keys:
        client.put(bucket, key, b"")
    server.requests.clear()
    entries = client.list(bucket, page_size=2)
    first = [entry.key for _, entry in zip(range(2), entries, strict=False)]
    assert len(server.requests) == 1
    assert first + [entry.key for entry in entries] == keys


def test_a_listing_cut_by_close_does_not_pass_for_whole(client, bucket):
    for key in "abc":
        client.put(bucket, key, b"")
    entries = client.list(bucket, page_size=1)
    next(entries)
    client.close()
    with client, pytest.raises(s3rdma.InvalidArgumentError, match="closed"):
        next(entries)


def test_stream(client, bucket):
    data = noise(PART + MIB)
    client.put(bucket, "a", data)
    with client.stream(bucket, "a") as chunks:
        assert chunks.size == len(data)
        assert list(chunks) == [data[:PART], data[PART:]]
        assert chunks.result.path == "shm"
    with pytest.raises(s3rdma.InvalidArgumentError, match="closed"):
        next(chunks)
    with pytest.raises(s3rdma.NotFoundError), client.stream(bucket, "missing"):
        pytest.fail("entered")
    with pytest.raises(ZeroDivisionError), client.stream(bucket, "a"):
        raise ZeroDivisionError


def test_allocate(client, bucket):
    client.put(bucket, "a", noise(MIB))
    with client.allocate(MIB) as view:
        assert client.get_into(bucket, "a", view).rdma_bytes == MIB
        assert view == noise(MIB)
    assert client.stats.rdma_bytes == 2 * MIB


def test_a_buffer_is_let_go_even_after_an_error(client, bucket):
    buffer = bytearray(10)
    with pytest.raises(s3rdma.NotFoundError):
        client.get_into(bucket, "missing", buffer)
    buffer.clear()
    assert not buffer
