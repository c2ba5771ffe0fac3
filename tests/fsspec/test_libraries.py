import io

import duckdb
import fsspec
import h5py
import httpx
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xarray as xr
import zarr

from s3rdma import Credentials
from s3rdma.fsspec import S3RdmaFileSystem
from tests.support.data import operations

TABLE = pa.table(
    {"shard": np.arange(300_000) % 3, "value": np.random.default_rng(0).random(300_000)}
)


def test_a_parquet_file(fs, bucket):
    before = fs.stats.rdma_bytes
    pq.write_table(TABLE, f"{bucket}/table.parquet", filesystem=fs, row_group_size=100_000)
    assert fs.stats.rdma_bytes - before == fs.size(f"{bucket}/table.parquet")
    assert pq.read_table(f"{bucket}/table.parquet", filesystem=fs) == TABLE
    with fs.open(f"{bucket}/table.parquet") as file:
        assert pq.ParquetFile(file).read_row_group(2) == TABLE.slice(200_000)


def test_a_partitioned_dataset(fs, bucket):
    for _ in range(2):
        pq.write_to_dataset(
            TABLE, f"{bucket}/set", ["shard"], fs, existing_data_behavior="delete_matching"
        )
    assert len(fs.find(f"{bucket}/set")) == 3
    shard = pq.read_table(f"{bucket}/set", filesystem=fs, filters=[("shard", "=", 1)])
    assert sorted(shard["value"].to_numpy()) == sorted(TABLE["value"].to_numpy()[1::3])


def test_a_parquet_writer_that_fails_leaves_no_file_that_passes_for_whole(fs, bucket):
    def fail():
        with pq.ParquetWriter(f"{bucket}/table.parquet", TABLE.schema, filesystem=fs) as writer:
            writer.write_table(TABLE.slice(0, 10))
            raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        fail()
    assert fs.ls(bucket) == []


@pytest.mark.parametrize("shards", [None, (40, 40)])
def test_zarr(options, bucket, shards):
    url, values = f"s3rdma://{bucket}/data.zarr", np.arange(6400).reshape(80, 80)
    for _ in range(2):
        group = zarr.open_group(url, mode="w", storage_options=options)
        array = group.create_array(
            "a", shape=(120, 80), chunks=(20, 20), shards=shards, dtype="i8", fill_value=-1
        )
        array[:80] = values
    group = zarr.open_group(url, mode="r", storage_options=options)
    assert list(group) == ["a"]
    assert (group["a"][25:30, 35:45] == values[25:30, 35:45]).all()
    assert (group["a"][80:] == -1).all()


def test_zarr_on_a_mapper(fs, server, options, bucket):
    credentials = Credentials(server.credentials.access_key, server.credentials.secret_key)
    mapper = type(fs)(**options, credentials=credentials).get_mapper(f"{bucket}/data.zarr")
    zarr.create_array(mapper, data=np.arange(10))
    assert zarr.open_array(mapper)[3] == 3


@pytest.fixture
def url(as_s3, bucket):
    return f"s3://{bucket}"


def fetched(server):
    """How many bytes the GETs so far asked for."""
    spans = [r.headers["range"][6:].split("-") for r in server.requests if "range" in r.headers]
    return sum(int(last) + 1 - int(first) for first, last in spans)


def test_pandas(url, server):
    frame = TABLE.slice(0, 100).to_pandas().round(3)
    server.requests.clear()
    frame.to_csv(f"{url}/t.csv.gz", index=False)
    assert pd.read_csv(f"{url}/t.csv.gz").equals(frame)
    assert operations(server) == ["HeadBucket", "PutObject", "HeadObject", "GetObject"]
    # With no filesystem, pandas would use pyarrow's own client.
    frame.to_parquet(f"{url[5:]}/t.parquet", filesystem=fsspec.filesystem("s3"))
    assert pd.read_parquet(f"{url[5:]}/t.parquet", filesystem=fsspec.filesystem("s3")).equals(frame)


def test_pandas_reads_a_public_object_with_no_credentials(url, monkeypatch):
    def public(request):
        assert "authorization" not in request.headers
        headers = {"content-range": "bytes 0-3/4", "content-length": "4"}
        return httpx.Response(200, headers=headers, content=b"a\n1\n")

    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    given = {"transport": httpx.MockTransport(public), "rdma": "off", "skip_instance_cache": True}
    assert pd.read_csv(f"{url}/t.csv", storage_options=given)["a"].tolist() == [1]


def test_duckdb(url):
    offline = {"autoinstall_known_extensions": False, "autoload_known_extensions": False}
    with duckdb.connect(config=offline) as database:
        database.register_filesystem(fsspec.filesystem("s3"))
        for name in "ab":
            database.sql(f"copy (from range(100) t(n)) to '{url}/set/{name}.parquet'")
        assert database.sql(f"select sum(n) from '{url}/set/*.parquet'").fetchall() == [(9900,)]


def test_xarray(url, server):
    dataset = xr.Dataset({"v": ("x", np.arange(100.0))})
    dataset.to_zarr(f"{url}/d.zarr", consolidated=False)
    assert xr.open_zarr(f"{url}/d.zarr", consolidated=False, chunks=None).equals(dataset)
    fsspec.filesystem("s3").pipe(f"{url}/d.nc", dataset.to_netcdf(engine="h5netcdf"))
    server.requests.clear()
    with fsspec.open(f"{url}/d.nc") as file, xr.open_dataset(file, engine="h5netcdf") as found:
        assert found.equals(dataset)
    assert operations(server) == ["HeadObject", "GetObject"]


@pytest.mark.parametrize("block", [None, 100_000])
def test_h5py_fetches_no_byte_twice(fs, server, bucket, block):
    with h5py.File(image := io.BytesIO(), "w") as file:
        for number in range(40):
            file[f"d{number}"] = np.full(1250, number)
    fs.pipe(f"{bucket}/d.h5", image.getvalue())
    server.requests.clear()
    with fs.open(f"{bucket}/d.h5", block_size=block) as raw, h5py.File(raw) as file:
        assert [file[f"d{number}"][7] for number in range(40)] == list(range(40))
    assert fetched(server) <= len(image.getvalue())
    assert block or operations(server) == ["HeadObject", "GetObject"]


def test_pyarrow_needs_no_head_for_listed_files(options, server, client, bucket):
    fs = S3RdmaFileSystem(**options, use_listings_cache=True)
    for name in "ab":
        pq.write_table(TABLE.slice(0, 20_000), f"{bucket}/set/{name}.parquet", filesystem=fs)
    server.requests.clear()
    assert len(pq.read_table(f"{bucket}/set", filesystem=fs)) == 40_000
    assert [r.operation for r in server.requests if r.key == "set/b.parquet"] == ["GetObject"] * 2


@pytest.mark.parametrize("now", [b"", b"newer, and longer", None])
def test_a_parquet_file_is_opened_as_it_is_now(fs, client, bucket, now):
    fs.pipe(path := f"{bucket}/a.parquet", b"older")
    assert fs.isfile(path)
    if now is None:
        client.delete(bucket, "a.parquet")
        with pytest.raises(FileNotFoundError):
            fs.open(path)
    else:
        client.put(bucket, "a.parquet", now)
        with fs.open(path) as file:
            assert (file.size, file.read()) == (len(now), now)
