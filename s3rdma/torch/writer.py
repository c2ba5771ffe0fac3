"""Saving a checkpoint.

Invariants:
- No save writes to a data file of another: each has names of its own.
- `.metadata` is written last, in one piece, and is what makes the checkpoint exist.
- Older data files are deleted only after that, and only those that were there before the save.
"""

import io
import logging
import pickle
import re
import secrets
import uuid
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import torch
import torch.distributed.checkpoint as dcp
from awscrt.checksums import crc32
from torch.distributed.checkpoint import filesystem
from torch.distributed.checkpoint.metadata import StorageMeta
from torch.distributed.checkpoint.storage import WriteResult

from s3rdma._util.buffers import flat_view
from s3rdma._util.counters import Counters
from s3rdma.client import lifetime_of
from s3rdma.errors import (
    AlreadyExistsError,
    InvalidArgumentError,
    NotFoundError,
    PermissionDeniedError,
    PreconditionError,
    S3RdmaError,
)
from s3rdma.models import TransferResult
from s3rdma.sync.client import SyncClient, async_client_of
from s3rdma.torch import archive
from s3rdma.torch.location import METADATA_FILE, Storage, finished, moves_in_place, overrides
from s3rdma.transfer import tensors
from s3rdma.transfer.context import TransferContext
from s3rdma.transfer.upload.object import Upload

logger = logging.getLogger("s3rdma")

_PLANNER_HOOKS = ("resolve_data", "lookup_object", "transform_object")
# Ours, and PyTorch's own.
_DATA_FILE = re.compile(r"__\d+_\d+(\.[0-9a-f]{16})?\.distcp")


@dataclass(slots=True)
class _DataFile:
    pieces: list[Any] = field(default_factory=list)
    # Each item's index, offset and length.
    items: list[tuple[Any, int, int]] = field(default_factory=list)
    size: int = 0
    copied_bytes: int = 0


class StorageWriter(Storage, dcp.StorageWriter):
    """Saves to `url`, such as "s3://bucket/step-100", for `dcp.save` and `dcp.async_save`.

    `options` are `Client`'s; or pass a `SyncClient` as `client`. A checkpoint that is there stays
    whole until the new one is, and is then deleted; with `overwrite=False` the save fails instead.
    After a save, `result` tells what this rank sent, and by which path.
    """

    def __init__(
        self, url: str, *, overwrite: bool = True, client: SyncClient | None = None, **options: Any
    ) -> None:
        super().__init__(url, client=client, **options)
        self.result: TransferResult | None = None
        self._overwrite = overwrite
        self._old_etag: str | None = None
        self._old_keys: list[str] = []

    def set_up_storage_writer(self, is_coordinator: bool, *args: Any, **kwargs: Any) -> None:
        if not kwargs.get("use_collectives", True):
            raise InvalidArgumentError(
                "with use_collectives=False, a failed save could leave ranks of different steps "
                "that look like one checkpoint; leave it out"
            )

    def storage_meta(self) -> StorageMeta:
        return StorageMeta(checkpoint_id=self.checkpoint_id)

    def prepare_local_plan(self, plan: dcp.SavePlan) -> dcp.SavePlan:
        return plan

    def prepare_global_plan(self, plans: list[dcp.SavePlan]) -> list[dcp.SavePlan]:
        self._old_etag = self._metadata_etag()
        if self._old_etag is not None and not self._overwrite:
            raise self._error(AlreadyExistsError, "a checkpoint is there, and overwrite is False")
        self._old_keys = self._data_keys()
        return [replace(plan, storage_data=rank) for rank, plan in enumerate(plans)]

    def write_data(self, plan: dcp.SavePlan, planner: dcp.SavePlanner) -> torch.futures.Future:
        results, totals, mark = [], Counters(), secrets.token_hex(8)
        for number, file in enumerate(self._data_files(plan, planner)):
            name = f"__{plan.storage_data}_{number}.{mark}.distcp"
            totals.add(self._run(self._put, name, file.pieces))
            file.pieces.clear()
            for index, offset, length in file.items:
                where = filesystem._StorageInfo(name, offset, length)  # noqa: SLF001
                results.append(WriteResult(index, length, where))
        self.result = totals.result()
        return finished(results)

    def finish(self, metadata: dcp.Metadata, results: list[list[WriteResult]]) -> None:
        metadata.version = getattr(filesystem, "CURRENT_DCP_VERSION", None)
        metadata.storage_data = {item.index: item.storage_data for rank in results for item in rank}
        metadata.storage_meta = replace(self.storage_meta(), save_id=str(uuid.uuid4()))
        # A save that ended meanwhile may have deleted files of this one.
        if self._metadata_etag() != self._old_etag:
            raise self._error(PreconditionError, "another job saved here meanwhile; save elsewhere")
        bucket = self._location.bucket
        self.client.put(bucket, self._location.key(METADATA_FILE), pickle.dumps(metadata))
        # Another save through this same writer may have listed this one's files as old.
        kept = {self._location.key(place.relative_path) for place in metadata.storage_data.values()}
        try:
            self.client.delete_many(bucket, [key for key in self._old_keys if key not in kept])
        except S3RdmaError as error:
            logger.warning("the checkpoint is saved, but the old one's files remain: %s", error)

    def _data_files(self, plan: dcp.SavePlan, planner: dcp.SavePlanner) -> Iterator[_DataFile]:
        """One, unless so many tensors have to be copied that they would not fit the limit."""
        most_copied = lifetime_of(async_client_of(self.client)).options.memory_limit // 4
        lends = not overrides(planner, dcp.DefaultSavePlanner, *_PLANNER_HOOKS)
        file = _DataFile()
        for item in plan.items:
            pieces, is_copy = _serialize(planner.resolve_data(item), may_keep=lends)
            length = sum(len(p) if isinstance(p, bytes) else p.nbytes for p in pieces)
            file.pieces += pieces
            file.items.append((item.index, file.size, length))
            file.size += length
            file.copied_bytes += length * is_copy
            del pieces
            if file.copied_bytes >= most_copied:
                yield file
                file = _DataFile()
        if file.items:
            yield file

    async def _put(self, context: TransferContext, name: str, pieces: list[Any]) -> TransferResult:
        bucket, key = self._location.bucket, self._location.key(name)
        upload = Upload(context, bucket, key, {}, context.counters())
        return await tensors.put(context, upload, pieces)

    def _metadata_etag(self) -> str | None:
        """None if there is no checkpoint, or if the credentials can only write."""
        hidden = (PermissionDeniedError,) if self._overwrite else ()
        with suppress(NotFoundError, *hidden):
            key = self._location.key(METADATA_FILE)
            return self.client.head(self._location.bucket, key).etag or ""
        return None

    def _data_keys(self) -> list[str]:
        bucket, prefix = self._location.bucket, self._location.prefix
        with suppress(PermissionDeniedError):
            keys = [entry.key for entry in self.client.list(bucket, prefix + "__", "/")]
            return [
                k for k in keys if k.startswith(prefix) and _DATA_FILE.fullmatch(k, len(prefix))
            ]
        return []

    def _error(self, kind: type[S3RdmaError], message: str) -> S3RdmaError:
        return kind(message, bucket=self._location.bucket, key=self._location.key(METADATA_FILE))


def _serialize(data: io.BytesIO | torch.Tensor, *, may_keep: bool) -> tuple[list[Any], bool]:
    """An item as bytes and tensors, and whether those are a copy."""
    if isinstance(data, io.BytesIO):
        return [data.getvalue()], True
    tensor = data.detach()
    is_copy = not (may_keep and moves_in_place(tensor))
    if is_copy:
        layout = (
            {"memory_format": torch.contiguous_format} if tensor.layout is torch.strided else {}
        )
        tensor = tensor.to("cpu", copy=True, **layout)
    if not moves_in_place(tensor):  # Sparse, quantized, or of a class of its own.
        file = io.BytesIO()
        torch.save(tensor, file)
        return [file.getvalue()], True
    checksum = 0  # As PyTorch writes when it is told to compute none.
    if tensor.is_cpu:
        with flat_view(tensor) as view:
            checksum = crc32(view)
    head, tail = archive.frame(tensor, checksum)
    return [head, tensor, tail], is_copy
