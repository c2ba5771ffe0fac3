"""pandas, DuckDB, xarray, h5py and pyarrow on `s3://` URLs: through s3fs, and through this client.

Run it as `python -m benchmarks.s3fs_jobs`. The embedded server counts the requests, and the bytes
of its replies' bodies. Each file system has a process of its own, whose CPU time includes the
library's own work. A job starts with no cached listing, and its result is checked.
"""

import argparse
import io
import multiprocessing
import os
import re
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from typing import Any

import duckdb
import fsspec
import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import xarray as xr

from s3rdma.testing import Server

FILE_SYSTEMS = {
    "s3fs": ("s3fs.S3FileSystem", {}),
    "s3rdma": ("s3rdma.fsspec.S3RdmaFileSystem", {"rdma": "off"}),
    "s3rdma, cached listings": (
        "s3rdma.fsspec.S3RdmaFileSystem",
        {"rdma": "off", "use_listings_cache": True},
    ),
}
ROOT = "s3://bucket"
PARTS = 20
DATASETS = 40


class Jobs:
    """`scale` is 1 for files of up to 32 MB. Each job returns whether its result is right."""

    def __init__(self, scale: float = 1.0) -> None:
        chance = np.random.default_rng(0)
        self.frame = pd.DataFrame({c: chance.random(int(1_000_000 * scale)) for c in "abcd"})
        self.short = self.frame[: len(self.frame) // 20].round(4)
        self.grid = chance.random((DATASETS, int(100_000 * scale)))

    def store(self) -> None:
        fs = fsspec.filesystem("s3")
        self.short.to_csv(f"{ROOT}/table.csv", index=False)
        self.frame.to_parquet(
            f"{ROOT}/table.parquet", row_group_size=len(self.frame) // 4, storage_options=_FSSPEC
        )
        for part in range(PARTS):
            self.frame[part::PARTS].to_parquet(
                f"{ROOT}/set/{part}.parquet", index=False, storage_options=_FSSPEC
            )
        with h5py.File(image := io.BytesIO(), "w") as file:
            for number, row in enumerate(self.grid):
                file[f"d{number}"] = row
        fs.pipe(f"{ROOT}/data.h5", image.getvalue())
        dataset = xr.Dataset({"v": (("t", "x"), self.grid)})
        fs.pipe(f"{ROOT}/data.nc", bytes(dataset.to_netcdf(engine="h5netcdf")))
        self._to_zarr("data.zarr")

    def all(self) -> dict[str, Callable[[], bool]]:
        return {
            "pandas: read a CSV file": self.read_csv,
            "pandas: read a Parquet file": self.read_parquet,
            "pandas: write a Parquet file": self.write_parquet,
            "pyarrow: read one column": self.read_column,
            f"pyarrow: read {PARTS} files": self.read_dataset,
            "DuckDB: sum a column": lambda: self.query("table.parquet"),
            f"DuckDB: sum over {PARTS} files": lambda: self.query("set/*.parquet"),
            "xarray: read netCDF": self.read_netcdf,
            "xarray: read Zarr": self.read_zarr,
            "xarray: write Zarr": lambda: self._to_zarr("out.zarr"),
            f"h5py: a value from each of {DATASETS} datasets": self.read_hdf5,
        }

    def read_csv(self) -> bool:
        return np.allclose(pd.read_csv(f"{ROOT}/table.csv"), self.short)

    def read_parquet(self) -> bool:
        return pd.read_parquet(f"{ROOT}/table.parquet", storage_options=_FSSPEC).equals(self.frame)

    def write_parquet(self) -> bool:
        self.frame.to_parquet(f"{ROOT}/out.parquet", storage_options=_FSSPEC)
        return fsspec.filesystem("s3").size(f"{ROOT}/out.parquet") > self.frame.size * 7

    def read_column(self) -> bool:
        fs = fsspec.filesystem("s3")
        table = pq.read_table("bucket/table.parquet", columns=["c"], filesystem=fs)
        return table["c"].equals(pa.chunked_array([self.frame["c"].to_numpy()]))

    def read_dataset(self) -> bool:
        table = pq.read_table("bucket/set", filesystem=fsspec.filesystem("s3"))
        return np.isclose(table["c"].to_numpy().sum(), self.frame["c"].sum())

    def query(self, files: str) -> bool:
        offline = {"autoinstall_known_extensions": False, "autoload_known_extensions": False}
        with duckdb.connect(config=offline) as database:
            database.execute("set enable_progress_bar = false")
            database.register_filesystem(fsspec.filesystem("s3"))
            [(total,)] = database.sql(f"select sum(c) from '{ROOT}/{files}'").fetchall()
        return np.isclose(total, self.frame["c"].sum())

    def read_netcdf(self) -> bool:
        with (
            fsspec.open(f"{ROOT}/data.nc") as file,
            xr.open_dataset(file, engine="h5netcdf") as found,
        ):
            return np.array_equal(found["v"][::8], self.grid[::8])

    def read_zarr(self) -> bool:
        with xr.open_zarr(f"{ROOT}/data.zarr", chunks=None, consolidated=False) as found:
            return np.array_equal(found["v"], self.grid)

    def read_hdf5(self) -> bool:
        with fsspec.open(f"{ROOT}/data.h5") as file, h5py.File(file) as found:
            return all(found[f"d{n}"][7] == row[7] for n, row in enumerate(self.grid))

    def _to_zarr(self, name: str) -> bool:
        encoding = {"v": {"chunks": (1, self.grid.shape[1]), "compressors": None}}
        dataset = xr.Dataset({"v": (("t", "x"), self.grid)})
        dataset.to_zarr(f"{ROOT}/{name}", mode="w", encoding=encoding, consolidated=False)
        return fsspec.filesystem("s3").du(f"{ROOT}/{name}/v/c") == self.grid.nbytes


# Without storage options, pandas reads Parquet through pyarrow's own S3 client.
_FSSPEC = {"anon": False}


class Meter:
    """Server middleware."""

    def __init__(self) -> None:
        self.requests = self.bytes = 0

    def __call__(self, app: Any) -> Any:
        async def metered(scope: Any, receive: Any, send: Any) -> None:
            async def counting(message: Any) -> None:
                self.bytes += len(message.get("body", b""))
                await send(message)

            self.requests += 1
            await app(scope, receive, counting)

        return metered


_jobs: Jobs


def _start(name: str) -> None:
    global _jobs
    kind, options = FILE_SYSTEMS[name]
    fsspec.register_implementation("s3", kind, clobber=True)
    fsspec.config.conf["s3"] = options
    _jobs = Jobs()


def _store() -> list[str]:
    _jobs.store()
    return list(_jobs.all())


def _run(job: str) -> float:
    for fs in fsspec.get_filesystem_class("s3")._cache.values():
        fs.invalidate_cache()
    before = time.process_time()
    if not _jobs.all()[job]():
        raise AssertionError(f"{job}: the result is wrong")
    return time.process_time() - before


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3, help="the least CPU time is shown")
    parser.add_argument("--only", default="", help="the jobs whose names this expression finds")
    arguments, meter = parser.parse_args(), Meter()
    with ExitStack() as stack:
        server = stack.enter_context(Server(buckets=["bucket"], middleware=meter))
        for name in [n for n in os.environ if n.startswith("AWS_") or n.lower().endswith("_proxy")]:
            del os.environ[name]
        os.environ |= {
            "AWS_ENDPOINT_URL": server.endpoint_url,
            "AWS_ACCESS_KEY_ID": server.credentials.access_key,
            "AWS_SECRET_ACCESS_KEY": server.credentials.secret_key,
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_CONFIG_FILE": os.devnull,
        }
        spawn = multiprocessing.get_context("spawn")
        workers = {
            name: stack.enter_context(ProcessPoolExecutor(1, spawn, _start, (name,)))
            for name in FILE_SYSTEMS
        }
        print("| Job | File system | Requests | MB fetched | CPU, ms | CPU, as a share of s3fs's |")
        print("| --- | --- | ---: | ---: | ---: | ---: |")
        for job in workers["s3rdma"].submit(_store).result():
            runs: dict[str, list[tuple[int, int, float]]] = {name: [] for name in workers}
            for _ in range(1 + arguments.repeats if re.search(arguments.only, job) else 0):
                for name, worker in workers.items():
                    meter.requests = meter.bytes = 0
                    cpu = worker.submit(_run, job).result()
                    runs[name].append((meter.requests, meter.bytes, cpu))
            # The first round imports modules and opens connections.
            best = {n: list(map(min, zip(*r[1:], strict=True))) for n, r in runs.items() if r}
            for name, (requests, size, cpu) in best.items():
                cells = job if name == "s3fs" else "", name, requests, f"{size / 1e6:.2f}"
                cells += f"{cpu * 1e3:.0f}", f"{cpu / best['s3fs'][2]:.2f}"
                print("|", " | ".join(map(str, cells)), "|", flush=True)


if __name__ == "__main__":
    main()
