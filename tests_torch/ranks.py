"""One of two ranks on gloo: `python -m tests_torch.ranks RANK FOLDER`. It prints what it saw."""

import json
import os
import signal
import sys
from datetime import timedelta

import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.tensor import Replicate, Shard, distribute_tensor

from s3rdma import InvalidArgumentError
from s3rdma.torch import StorageReader, StorageWriter

PLACEMENTS = {"rows": Shard(0), "columns": Shard(1), "shared": Replicate()}


def whole_state(step):
    shapes = {"rows": (1024, 1024), "columns": (33, 65), "shared": (7,)}
    generator = torch.Generator().manual_seed(step)
    return {name: torch.rand(shape, generator=generator) for name, shape in shapes.items()}


class DiesOnceItsFileIsStored(StorageWriter):
    def write_data(self, plan, planner):
        super().write_data(plan, planner)
        os.kill(os.getpid(), signal.SIGKILL)


def failure_of(call, *args, **kwargs):
    try:
        call(*args, **kwargs)
    except (dcp.CheckpointException, InvalidArgumentError, RuntimeError) as error:
        return str(error)
    return None


def main(rank, folder):
    store, timeout = f"file://{folder}/store", timedelta(seconds=100)
    dist.init_process_group("gloo", store, timeout, world_size=2, rank=rank)
    mesh, seen = init_device_mesh("cpu", (2,)), {}

    def sharded(step):
        whole = whole_state(step)
        return {name: distribute_tensor(whole[name], mesh, [PLACEMENTS[name]]) for name in whole}

    def is_step(state, step):
        return all(torch.equal(state[n].full_tensor(), t) for n, t in whole_state(step).items())

    writer = StorageWriter("s3://bucket/two")
    dcp.save(sharded(1), storage_writer=writer)
    seen["dtensor"] = failure_of(writer.client.put, "bucket", "key", sharded(1)["rows"])

    state, reader = sharded(0), StorageReader("s3://bucket/one")
    dcp.load(state, storage_reader=reader)
    seen["resharded"], seen["fetched"] = is_step(state, 5), reader.result.size

    dcp.async_save(sharded(2), storage_writer=StorageWriter("s3://bucket/async")).result()
    denied = StorageWriter("s3://bucket/denied")
    seen["denied"] = failure_of(dcp.save, sharded(3), storage_writer=denied)
    print(json.dumps(seen), flush=True)

    doomed = (DiesOnceItsFileIsStored if rank else StorageWriter)("s3://bucket/killed")
    print(json.dumps(failure_of(dcp.save, sharded(4), storage_writer=doomed)), flush=True)
    os._exit(0)  # The group cannot be shut down without its other rank.


if __name__ == "__main__":
    main(int(sys.argv[1]), sys.argv[2])
