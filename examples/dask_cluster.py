"""Read a Parquet dataset on a Dask cluster, through fsspec.

The file system travels to the workers as its options, and each makes one client of its own. To go
past one machine, give `Client` the address of a scheduler whose workers have s3rdma installed and
the same AWS settings.
"""

import os

import fsspec
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from distributed import Client, LocalCluster

FILES, ROWS = 6, 200_000


def write_dataset(fs: fsspec.AbstractFileSystem, folder: str) -> None:
    for number in range(FILES):
        table = pa.table({"value": np.arange(number * ROWS, (number + 1) * ROWS)})
        pq.write_table(table, f"{folder}/part-{number}.parquet", filesystem=fs)


def subtotal(path: str, fs: fsspec.AbstractFileSystem) -> int:
    with fs.open(path) as file:
        return int(pq.ParquetFile(file).read(["value"])["value"].to_numpy().sum())


def traffic(fs: fsspec.AbstractFileSystem) -> str:
    return f"process {os.getpid()} read {fs.stats.describe_path()}"


def main(folder: str) -> None:
    fs = fsspec.filesystem("s3rdma")
    write_dataset(fs, folder)
    cluster = LocalCluster(
        n_workers=2,
        threads_per_worker=2,
        host="127.0.0.1",
        dashboard_address=None,
        # With no dashboard the scheduler would still take port 8787, for its health checks.
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
    )
    with cluster, Client(cluster) as dask:
        subtotals = dask.map(subtotal, fs.glob(f"{folder}/*.parquet"), fs=fs)
        print("total", dask.submit(sum, subtotals).result())
        print(*dask.run(traffic, fs).values(), sep="\n")


if __name__ == "__main__":
    main(f"{os.environ['BUCKET']}/examples/dataset")
