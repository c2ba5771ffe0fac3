"""Loading a checkpoint."""

import io
import os
import pickle
import uuid
from collections.abc import Sequence
from typing import Any

import torch
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.metadata import StorageMeta
from torch.distributed.checkpoint.planner import LoadItemType

from s3rdma._util.counters import Counters
from s3rdma.errors import InvalidArgumentError
from s3rdma.models import TransferResult
from s3rdma.sync.client import SyncClient
from s3rdma.torch.fetch import Fetch, Wanted
from s3rdma.torch.location import METADATA_FILE, Storage, finished, overrides
from s3rdma.transfer.context import TransferContext

_PLANNER_HOOKS = ("resolve_tensor", "lookup_tensor", "transform_tensor", "commit_tensor")


class StorageReader(Storage, dcp.StorageReader):
    """Loads from `url`, such as "s3://bucket/step-100", for `dcp.load`.

    `options` are `Client`'s; or pass a `SyncClient` as `client`. After a load, `result` tells what
    this rank fetched from the data files, and by which path.

    Loading unpickles, as PyTorch's own reader does: load only checkpoints that you trust.
    """

    def __init__(self, url: str, *, client: SyncClient | None = None, **options: Any) -> None:
        super().__init__(url, client=client, **options)
        self.result: TransferResult | None = None
        self._places: dict[Any, Any] = {}

    def reset(self, checkpoint_id: str | os.PathLike[str] | None = None) -> None:
        super().reset(checkpoint_id)
        self._places = {}

    def read_metadata(self, *args: Any, **kwargs: Any) -> dcp.Metadata:
        rank = kwargs.get("rank")  # Given if each rank has saved by itself.
        name = METADATA_FILE if rank is None else f"__{rank}{METADATA_FILE}"
        metadata = pickle.loads(self.client.get(self._location.bucket, self._location.key(name)))
        metadata.storage_meta = getattr(metadata, "storage_meta", None) or StorageMeta()
        metadata.storage_meta.load_id = str(uuid.uuid4())
        return metadata

    def set_up_storage_reader(
        self, metadata: dcp.Metadata, is_coordinator: bool, *args: Any, **kwargs: Any
    ) -> None:
        self._places = metadata.storage_data

    def prepare_local_plan(self, plan: dcp.LoadPlan) -> dcp.LoadPlan:
        return plan

    def prepare_global_plan(self, plans: list[dcp.LoadPlan]) -> list[dcp.LoadPlan]:
        return plans

    def read_data(self, plan: dcp.LoadPlan, planner: dcp.LoadPlanner) -> torch.futures.Future:
        fetch, totals = self._run(self._start), Counters()
        one_by_one = overrides(planner, dcp.DefaultLoadPlanner, *_PLANNER_HOOKS)
        for items in [[item] for item in plan.items] if one_by_one else [plan.items]:
            totals.note_gpu_path(self._read(fetch, items, planner))
        totals.add(fetch.counters.result())
        self.result = totals.result()
        return finished(None)

    async def _start(self, context: TransferContext) -> Fetch:
        return Fetch(context, self._location)

    def _read(
        self, fetch: Fetch, items: Sequence[dcp.ReadItem], planner: dcp.LoadPlanner
    ) -> str | None:
        """The planner is called on this thread, as PyTorch's own reader does."""
        wanted = [self._want(item, planner) for item in items]
        for device in {
            w.target.device for w in wanted if w.target is not None and w.target.is_cuda
        }:
            torch.cuda.synchronize(device)  # The client's thread is on another stream.
        gpu_path = self._run(lambda _: fetch.fill(wanted))
        for item, each in zip(items, wanted, strict=True):
            if each.target is None:
                planner.load_bytes(item, io.BytesIO(each.content))
            else:
                planner.commit_tensor(item, each.target)
        return gpu_path

    def _want(self, item: dcp.ReadItem, planner: dcp.LoadPlanner) -> Wanted:
        name, place = item.storage_index.fqn, self._places[item.storage_index]
        if transforms := getattr(place, "transform_descriptors", None):
            raise InvalidArgumentError(
                f"{name!r} was saved through {', '.join(transforms)}, which is not supported; "
                "download the checkpoint, and use FileSystemReader"
            )
        wanted = Wanted(name, place.relative_path, place.offset, place.length)
        if item.type is not LoadItemType.BYTE_IO:
            wanted.target = planner.resolve_tensor(item).detach()
            wanted.corner = tuple(item.storage_offsets)
            if wanted.target.shape != item.lengths:
                shapes = f"{list(item.lengths)}, but its target {list(wanted.target.shape)}"
                raise InvalidArgumentError(f"the part of {name!r} to be read has shape {shapes}")
        return wanted
