from contextlib import closing
from urllib.parse import urlsplit

import pytest

import s3rdma
from s3rdma.server.store.kv import Conflict
from s3rdma.server.store.valkey import ValkeyStore
from s3rdma.testing import Server
from tests.support.data import MIB, noise


def test_what_is_being_read_goes_when_its_last_reader_does(store, valkey):
    with closing(ValkeyStore(store)) as kv:
        kv.write({b"a": b"1", b"b": b"2"})
        finished, dropped = kv.snapshot([b"a", b"b"]), kv.snapshot([b"a", b"b"])
        kv.write({b"a": None, b"b": None})
        for keys in ([b"a", b"b"], [b"never"]):
            with pytest.raises(Conflict):
                kv.snapshot(keys)
        assert list(finished) == [b"1", b"2"]
        # So a server that is killed as it reads leaves nothing for good.
        assert {key for key in valkey.scan_iter() if valkey.ttl(key) < 0} == {b"s3rdma:format"}
        assert next(dropped) == b"1"
        dropped.close()
    assert valkey.keys() == [b"s3rdma:format"]


def test_a_scan_of_many_pages(store):
    entries = {b"k/%04d" % n: bytes(3 * MIB if n in (3, 4, 5) else 1) for n in range(2000)}
    with closing(ValkeyStore(store)) as kv:
        kv.write(entries)
        assert list(kv.scan(b"k/")) == list(entries.items())


async def test_a_full_store_refuses_writes_and_still_reads_and_deletes(store, valkey):
    data = noise(3 * MIB)
    with Server(store=store, buckets=["bucket"]) as server:
        async with server.client(max_attempts=1) as client:
            await client.put("bucket", "k", data)
            valkey.config_set("maxmemory", 1)
            for key, body in (("new", b"small"), ("k", data[::-1])):
                with pytest.raises(s3rdma.ResponseError, match="InternalError"):
                    await client.put("bucket", key, body)
            assert await client.get("bucket", "k") == data
            await client.delete("bucket", "k")
    assert valkey.keys("*chunk*") == []


def test_a_store_that_cannot_be_used(store, valkey, tmp_path):
    def refusal(url):
        with pytest.raises(s3rdma.ConfigurationError) as caught:
            Server(store=url)
        assert urlsplit(store).password not in str(caught.value)
        return str(caught.value)

    assert "cannot use redis://127.0.0.1" in refusal(store.replace("@", "wrong@"))
    assert "cannot use unix://" in refusal(f"unix://{tmp_path}/nothing")
    assert "such as redis://" in refusal(store.replace("redis", "http"))
    valkey.set("s3rdma:format", 2)
    assert "format version 2, and this release reads version 1" in refusal(store)
    valkey.config_set("maxmemory", "1gb", "maxmemory-policy", "allkeys-lru")
    assert "noeviction" in refusal(store)
    with pytest.raises(s3rdma.InvalidArgumentError, match="not both"):
        Server(store=store, data=tmp_path)
