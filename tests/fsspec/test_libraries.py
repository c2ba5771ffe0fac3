import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import zarr

from s3rdma import Credentials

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
