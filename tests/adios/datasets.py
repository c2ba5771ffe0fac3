"""Datasets that the real ADIOS2 writes and reads."""

import json
import struct
from pathlib import Path

import adios2
import numpy as np

STEPS = 12  # More than ten, so that sorting segments as text would go wrong.
BUCKET = "bucket"


def field(step, run=0, cells=700):
    return np.arange(cells, dtype=float) * (step + 1) + run / 8


def write(path, steps=range(STEPS), mode="w", *, run=0, cells=700, bare=(), flush=False, **options):
    """The steps in `bare` write no array, and so nothing to the data file."""
    library = adios2.Adios()
    io = library.declare_io("writer")
    io.set_engine("BP5")
    io.set_parameters({name: str(value) for name, value in options.items()})
    with adios2.Stream(io, str(path), mode) as stream:
        for step in steps:
            stream.begin_step()
            stream.write("step", step)
            if step not in bare:
                stream.write("field", field(step, run, cells), [cells], [0], [cells])
            if flush:
                stream.engine.perform_data_write()
                stream.write("late", field(step), [700], [0], [700])
            stream.end_step()
    return Path(path)


def assert_reads(path, steps=range(STEPS), **options):
    with adios2.Stream(str(path), "r") as stream:
        found = [stream.read("field") for _ in stream.steps()]
    np.testing.assert_array_equal(found, [field(step, **options) for step in steps])


def split_in_two(path, at=6):
    """Move the later steps to data.1. Without MPI, the wheel writes one data file only."""
    index, data = (path / "md.idx").read_bytes(), (path / "data.0").read_bytes()
    first_step, step = 64 + 41, struct.Struct("<c5Q")
    steps = list(step.iter_unpack(index[first_step:]))
    base = steps[at][-1]
    moved = b"".join(step.pack(*fields[:-1], fields[-1] - base) for fields in steps[at:])
    new_map = step.pack(b"w", 32, 1, 1, 2, 1)
    (path / "md.idx").write_bytes(index[: first_step + at * step.size] + new_map + moved)
    (path / "data.0").write_bytes(data[:base])
    (path / "data.1").write_bytes(data[base:])
    return path


def mark_open(path):
    with open(path / "md.idx", "r+b") as index:
        index.seek(39)
        index.write(b"\1")


def contents(path):
    """Without the sidecar, and without the profile, which differs from run to run."""
    files = sorted(Path(path).iterdir())
    return {file.name: file.read_bytes() for file in files if ".json" not in file.name}


def sidecar_of(path):
    return json.loads((path / "s3.json").read_text())


def write_adios2_sidecar(path, endpoint, bucket=BUCKET):
    fields = {"version": 1, "transport": "awssdk", "endpoint": endpoint, "bucket": bucket}
    (path / "s3.json").write_text(json.dumps(fields, indent=2))


async def store_like_adios2(client, endpoint, path, bounds):
    """Segments that end at `bounds`, and a sidecar with no record of them."""
    data = (path / "data.0").read_bytes()
    for number, (low, high) in enumerate(zip([0, *bounds], [*bounds, len(data)], strict=True)):
        await client.put(BUCKET, f"{path}/data.0.{number}", data[low:high])
    (path / "data.0").unlink()
    write_adios2_sidecar(path, endpoint)
    return data


async def objects(client, prefix=""):
    keys = [entry.key async for entry in client.list(BUCKET, prefix)]
    return {key: await client.get(BUCKET, key) for key in keys}
