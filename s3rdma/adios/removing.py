"""Deleting a dataset's objects. Its local files stay, but for the sidecar."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from s3rdma._util.concurrency import in_thread
from s3rdma._util.localfs import PathLike, check_path
from s3rdma._util.text import some_of
from s3rdma.adios.folder import INACTIVE_SIDECAR, INDEX, Folder, locked
from s3rdma.adios.ownership import UNKNOWN_OWNER, check_ownership
from s3rdma.adios.restoring import has_local_copy
from s3rdma.adios.results import Plan, check_confirmation, is_confirmed
from s3rdma.adios.settings import connect, is_named_by, resolve, resolve_offloaded
from s3rdma.adios.sidecar import Sidecar
from s3rdma.adios.store import Listing, Store, everything_in
from s3rdma.errors import InvalidArgumentError
from s3rdma.s3.endpoint import Endpoint

_SCHEME = "s3://"


async def remove(
    path: PathLike, *, confirm: bool | Plan, assume_closed: bool = False, **options: Any
) -> Plan:
    """Delete the objects and abort the open uploads of a dataset, and then delete its sidecar.

    If the folder is gone, give "s3://bucket/prefix" as `path`, or the old path and `bucket=`.
    With `confirm=False` it only returns the plan.
    """
    check_confirmation("confirm", confirm)
    path = check_path(path)
    if path.lower().startswith(_SCHEME):
        if options.get("bucket") or options.get("prefix"):
            raise InvalidArgumentError(f"{path} names the bucket and the prefix already")
        bucket, _, prefix = path[len(_SCHEME) :].partition("/")
        if not bucket or not prefix.rstrip("/"):
            raise InvalidArgumentError(f"{path} names no dataset; write s3://bucket/name.bp")
        return await _remove_orphans(path, {**options, "bucket": bucket, "prefix": prefix}, confirm)
    if options.get("bucket") and not await in_thread(os.path.lexists, path):
        return await _remove_orphans(path, options, confirm)

    async with locked(path) as folder:
        if await in_thread(os.path.exists, folder / INDEX):
            await in_thread(folder.read_closed_index, assume_closed)
        sidecar = await in_thread(folder.read_sidecar)
        async with connect(resolve_offloaded(path, sidecar, options), options) as store:
            listing = await store.list_files()
            warnings = await check_ownership(folder, sidecar, store, listing)
            warnings += await _only_copies(folder, sidecar, store, listing)
            plan = await _plan(store, listing, warnings)
            # With no objects found, a wrong setting is likelier than a finished job.
            is_spent = bool(plan) or not await in_thread(folder.is_offloaded)
            if forgets := is_spent and _points_at(sidecar, store):
                plan = replace(plan, actions=(*plan.actions, f"delete the sidecar of {path}"))
            if not is_confirmed(plan, confirm):
                return plan
            if forgets:  # From here on it must not pass for offloaded, yet must lead a second run.
                await in_thread(folder.set_offloaded, False)
            await _carry_out(store, plan)
            if forgets:
                await in_thread(folder.delete, INACTIVE_SIDECAR)
            return replace(plan, done=True)


async def _remove_orphans(path: str, options: Mapping[str, Any], confirm: bool | Plan) -> Plan:
    async with connect(resolve(path, None, options), options) as store:
        listing = await store.list_files()
        plan = await _plan(store, listing, [UNKNOWN_OWNER] if listing else [])
        if not is_confirmed(plan, confirm):
            return plan
        await _carry_out(store, plan)
        return replace(plan, done=True)


async def _plan(store: Store, listing: Listing, warnings: list[str]) -> Plan:
    uploads, not_listed = await store.list_uploads_if_allowed()
    deletes = everything_in(listing)
    aborts = [f"abort the upload of s3://{upload.bucket}/{upload.key}" for upload in uploads]
    if not (deletes or uploads):
        warnings = [*warnings, store.missing("data.0").message]
    return Plan(
        location=store.location,
        actions=(*store.describe_deletion(listing, deletes), *aborts),
        warnings=(*warnings, *not_listed),
        deletes=tuple(deletes),
        uploads=tuple(uploads),
    )


async def _carry_out(store: Store, plan: Plan) -> None:
    for upload in plan.uploads:
        await store.client.abort_multipart_upload(upload)
    await store.delete(plan.deletes)


def _points_at(sidecar: Sidecar | None, store: Store) -> bool:
    """Emptying a mirror at another endpoint must not lose the way to the original."""
    if sidecar is None or not is_named_by(sidecar, store.location):
        return False
    endpoint = sidecar.endpoint and str(Endpoint.parse(sidecar.endpoint))
    return endpoint in (None, store.location.endpoint_url)


async def _only_copies(
    folder: Folder, sidecar: Sidecar | None, store: Store, listing: Listing
) -> list[str]:
    sizes, record = await in_thread(folder.data_sizes), sidecar.record if sidecar else None
    lost = [
        name
        for name in listing
        if name not in sizes or not await has_local_copy(folder, store, listing, record, name)
    ]
    if lost:
        return [f"{folder.path} has no copy of {some_of(lost)}: that data will be lost for good"]
    return []
