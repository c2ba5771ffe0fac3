"""Model weights over HTTP, beside Run:ai's model streamer and s3torchconnector.

`make bench-torch` runs it. Loads come from nginx. Saves are timed against a server that drops
them, and checked once against the embedded server. Each peer is tried with several settings,
and its best is shown: the least time, the least CPU and the least memory, each by itself.
"""

import argparse
import multiprocessing
import os
import shutil
import tempfile
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import torch
import torch.distributed.checkpoint as dcp
from huggingface_hub import hf_hub_download
from safetensors.torch import load_file

import s3rdma
from benchmarks.harness import peak_memory
from benchmarks.nginx import nginx
from benchmarks.sink import sink
from s3rdma import safetensors
from s3rdma.cli.server_process import server_process
from s3rdma.server.service import DEFAULT_CREDENTIALS
from s3rdma.torch import StorageReader, StorageWriter

MIB = 1 << 20
BUCKET, KEY, REGION = "models", "model.safetensors", "us-east-1"
SOURCE, SINK = f"s3://{BUCKET}/checkpoint", f"s3://{BUCKET}/saved"
LOAD, RESTORE, SAVE = "Load safetensors", "Load a checkpoint", "Save a checkpoint"
OURS, RUNAI, CONNECTOR = "s3rdma", "Run:ai model streamer", "s3torchconnector"

State = dict[str, torch.Tensor]


class Entry(NamedTuple):
    job: str
    name: str
    settings: dict[str, int]


class Figures(NamedTuple):
    seconds: float
    cpu: float
    extra_bytes: int


ENTRIES = [
    Entry(LOAD, OURS, {}),
    *(
        Entry(LOAD, RUNAI, {"CONCURRENCY": clients, "CHUNK_BYTESIZE": chunk * MIB})
        for clients, chunk in ((1, 8), (1, 32), (2, 32), (8, 8))
    ),
    Entry(RESTORE, OURS, {}),
    *(Entry(RESTORE, CONNECTOR, {"part_size": size * MIB}) for size in (8, 32)),
    Entry(SAVE, OURS, {}),
    *(
        Entry(SAVE, CONNECTOR, {"part_size": size * MIB, "threads": threads})
        for size, threads in ((8, 1), (8, 2), (32, 1))
    ),
]


def _ours(entry: Entry, url: str) -> Callable[[State], Any]:
    client = s3rdma.SyncClient(url, rdma="off")
    if entry.job == LOAD:
        return lambda _: safetensors.load(client, BUCKET, KEY, framework="torch")
    if entry.job == RESTORE:
        return lambda state: dcp.load(state, storage_reader=StorageReader(SOURCE, client=client))
    return lambda state: dcp.save(state, storage_writer=StorageWriter(SINK, client=client))


def _runai(entry: Entry, url: str) -> Callable[[State], Any]:
    settings = {**entry.settings, "S3_USE_VIRTUAL_ADDRESSING": 0, "MEMORY_LIMIT": -1}
    settings["OBJ_CONCURRENCY"] = settings["CONCURRENCY"]
    os.environ.update({f"RUNAI_STREAMER_{name}": str(value) for name, value in settings.items()})
    from runai_model_streamer import SafetensorsStreamer
    from runai_model_streamer.s3_utils.s3_utils import S3Credentials

    streamer = SafetensorsStreamer().__enter__()  # Kept, as our client is.

    def load(_: State) -> State:
        streamer.stream_file(f"s3://{BUCKET}/{KEY}", S3Credentials(endpoint=url))
        return dict(streamer.get_tensors())

    return load


def _connector(entry: Entry, url: str) -> Callable[[State], Any]:
    from s3torchconnector import S3ClientConfig
    from s3torchconnector._s3client import S3Client
    from s3torchconnector.dcp import S3StorageReader, S3StorageWriter

    config = S3ClientConfig(part_size=entry.settings["part_size"], force_path_style=True)
    client = S3Client(REGION, endpoint=url, s3client_config=config)

    def connected(storage: Any) -> Any:
        storage.fs._client = client  # Kept, as ours is.
        return storage

    if entry.job == RESTORE:
        reader = connected(S3StorageReader(REGION, SOURCE))
        return lambda state: dcp.load(state, storage_reader=reader)
    writer = connected(S3StorageWriter(REGION, SINK, thread_count=entry.settings["threads"]))
    return lambda state: dcp.save(state, storage_writer=writer)


_CLIENTS = {OURS: _ours, RUNAI: _runai, CONNECTOR: _connector}


def _compare(entry: Entry, found: State, expected: State) -> None:
    if not all(torch.equal(found[name], tensor) for name, tensor in expected.items()):
        raise AssertionError(f"{entry.name} moved the wrong bytes")


def _check_save(entry: Entry, url: str, model: Path) -> None:
    _stay_on_loopback(url)
    expected = load_file(model)
    _CLIENTS[entry.name](entry, url)(expected)
    found = {name: torch.zeros_like(tensor) for name, tensor in expected.items()}
    dcp.load(found, storage_reader=StorageReader(SINK, endpoint_url=url, rdma="off"))
    _compare(entry, found, expected)


def _measure(entry: Entry, url: str, model: Path, repeats: int) -> Figures:
    """Medians, after one round that is not counted.

    The rounds follow each other at once: a virtual machine may hand memory that lies free back to
    its host, and getting it again costs more than the transfer does.
    """
    _stay_on_loopback(url)
    torch.set_num_threads(1)  # Or its idle threads would spin, and count as the entry's CPU time.
    expected, rounds = load_file(model), []
    run = _CLIENTS[entry.name](entry, url)
    state = {} if entry.job == LOAD else {name: tensor.clone() for name, tensor in expected.items()}
    tensor_bytes = sum(tensor.nbytes for tensor in expected.values())
    for tensor in expected.values():
        tensor.sum()  # Their pages are mapped from the file, and must not count as the entry's.
    baseline = peak_memory() + (tensor_bytes if entry.job == LOAD else 0)
    for _ in range(1 + repeats):
        if entry.job == RESTORE:
            for tensor in state.values():
                tensor.zero_()
        started, cpu_before = time.perf_counter(), time.process_time()
        returned = run(state)
        seconds, cpu = time.perf_counter() - started, time.process_time() - cpu_before
        found = returned if entry.job == LOAD else state
        _compare(entry, found, expected)
        del returned, found
        rounds.append(Figures(seconds, cpu, peak_memory() - baseline))
    return Figures(*map(median, zip(*rounds[1:], strict=True)))


def _in_a_child(function: Callable[..., Any], *args: object) -> Any:
    """Its CPU time and memory are then its own, and the parent starts none of PyTorch's threads."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as child:
        return child.submit(function, *args).result()


def _table(figures: list[tuple[Entry, Figures]]) -> str:
    def best(job: str, name: str) -> Figures:
        found = [figure for entry, figure in figures if (entry.job, entry.name) == (job, name)]
        return Figures(*map(min, zip(*found, strict=True)))

    lines = [
        "| Job | Client | Seconds | CPU seconds | MiB beyond the tensors | Time and CPU to ours |",
        "| --- | --- | --: | --: | --: | --: |",
    ]
    for job, name in dict.fromkeys((entry.job, entry.name) for entry, _ in figures):
        (seconds, cpu, extra), ours = best(job, name), best(job, OURS)
        ratios = "" if name == OURS else f"{seconds / ours.seconds:.2f}x, {cpu / ours.cpu:.2f}x"
        cells = (job, name, f"{seconds:.3f}", f"{cpu:.3f}", f"{extra / MIB:.0f}", ratios)
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines)


def _stay_on_loopback(url: str) -> None:
    for name in list(os.environ):
        if name.startswith("AWS_") or name.lower().endswith("_proxy"):
            del os.environ[name]
    os.environ.update(
        AWS_ENDPOINT_URL=url,
        AWS_REGION=REGION,
        AWS_ACCESS_KEY_ID=DEFAULT_CREDENTIALS.access_key,
        AWS_SECRET_ACCESS_KEY=DEFAULT_CREDENTIALS.secret_key,
        AWS_EC2_METADATA_DISABLED="true",
        AWS_CONFIG_FILE=os.devnull,
        AWS_SHARED_CREDENTIALS_FILE=os.devnull,
    )


def _store(model: Path, folder: Path) -> None:
    """PyTorch itself writes the checkpoint."""
    folder.mkdir()
    shutil.copyfile(model, folder / KEY)
    dcp.save(load_file(model), checkpoint_id=folder / "checkpoint")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default="google-bert/bert-base-uncased", help="on Hugging Face")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--only", default="", help="the jobs with this word in their name")
    parser.add_argument("--verbose", action="store_true", help="also show each setting's figures")
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", "torch.distributed is disabled|Detected an existing")
    model, figures = Path(hf_hub_download(arguments.model, KEY)), []
    with (
        tempfile.TemporaryDirectory() as folder,
        nginx(Path(folder)) as server,
        server_process("--bucket", BUCKET) as (embedded_url, _),
        sink() as sink_url,
    ):
        _in_a_child(_store, model, server.root / BUCKET)
        for entry in ENTRIES:
            if arguments.only.lower() in entry.job.lower():
                if entry.job == SAVE:
                    _in_a_child(_check_save, entry, embedded_url, model)
                url = sink_url if entry.job == SAVE else server.url
                figures.append((entry, _in_a_child(_measure, entry, url, model, arguments.repeats)))
    if arguments.verbose:
        print(*figures, sep="\n")
    print(f"{arguments.model}, {model.stat().st_size / 1e6:.0f} MB, over HTTP on loopback\n")
    print(_table(figures))


if __name__ == "__main__":
    main()
