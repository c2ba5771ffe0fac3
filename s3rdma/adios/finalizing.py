"""Completing the multipart uploads that a crashed writer in single-object mode left open."""

from dataclasses import replace as changed
from typing import Any

from s3rdma._util.concurrency import in_thread
from s3rdma._util.localfs import PathLike
from s3rdma._util.text import count_of, runs_of
from s3rdma.adios.folder import in_order, locked
from s3rdma.adios.results import DatasetError, Plan, check_confirmation, is_confirmed
from s3rdma.adios.settings import connect, resolve_offloaded
from s3rdma.adios.sidecar import DATA_FILE
from s3rdma.adios.store import Store
from s3rdma.config.options import MIN_PART_SIZE
from s3rdma.errors import IntegrityError
from s3rdma.models import ListedPart, MultipartUpload


async def finalize(
    path: PathLike, *, confirm: bool | Plan, replace: bool = False, **options: Any
) -> Plan:
    """Make each data file's newest open upload an object, from its parts up to the first gap.

    A data file that has objects already is passed over, unless `replace`. With `confirm=False` it
    only returns the plan.
    """
    check_confirmation("confirm", confirm)
    async with locked(path) as folder:
        sidecar = await in_thread(folder.read_sidecar)
        record = sidecar.record if sidecar else None
        is_current = record is not None and await in_thread(folder.is_described_by, record)
        offloaded = record.files if record and is_current else {}
        async with connect(resolve_offloaded(folder.path, sidecar, options), options) as store:
            listing = await store.list_files()
            actions, warnings, deletes = [], [], []
            chosen: dict[MultipartUpload, list[ListedPart]] = {}
            for name, uploads in (await _uploads_by_file(store)).items():
                upload, url = _newest(uploads), f"s3://{store.bucket}/{store.location.key(name)}"
                if name in offloaded:  # `offload` never writes a single object.
                    warnings.append(f"the upload of {url} is another writer's, and is left open")
                    continue
                listed = await store.client.list_parts(upload)
                if not (parts := _usable(listed)):
                    warnings.append(f"the upload of {url} has no first part, and is left open")
                    continue
                if name in listing and not replace:
                    warnings.append(f"{url} exists, so its upload is left open; see --replace")
                    continue
                chosen[upload] = parts
                deletes += listing[name].everything if name in listing else []
                begun = f", begun {upload.initiated:%Y-%m-%d %H:%M %Z}" if upload.initiated else ""
                amount = f"{count_of(len(parts), 'part')}, {_size(parts):,} bytes{begun}"
                actions.append(f"complete {url} ({amount})")
                if rest := [part.number for part in listed[len(parts) :]]:
                    actions.append(f"discard {runs_of(rest, 'part')} of {url}, which cannot follow")
                if uploads[1:]:
                    warnings.append(f"{url} has older uploads too, which are left open")
            if chosen:
                warnings.append("if the writer is still running, it will lose the rest of its data")
            plan = Plan(
                location=store.location,
                actions=(*actions, *store.describe_deletion(listing, deletes)),
                warnings=tuple(warnings),
                deletes=tuple(deletes),
                uploads=tuple(chosen),
            )
            if not is_confirmed(plan, confirm):
                return plan
            taken = {segment.key for segment in deletes}
            for upload, parts in chosen.items():
                await _complete(store, upload, parts, overwrite=upload.key in taken)
            # Completing has replaced the single objects, and hidden the segments.
            await store.delete([segment for segment in deletes if segment.number is not None])
            return changed(plan, done=True)


async def _uploads_by_file(store: Store) -> dict[str, list[MultipartUpload]]:
    """A segment's upload is left out: cut short, it would put later segments in the wrong place."""
    found: dict[str, list[MultipartUpload]] = {}
    for upload in await store.list_uploads():
        if DATA_FILE.fullmatch(name := upload.key.rpartition("/")[2]):
            found.setdefault(name, []).append(upload)
    return {name: found[name] for name in sorted(found, key=in_order)}


def _newest(uploads: list[MultipartUpload]) -> MultipartUpload:
    """md.idx is the last run's."""
    times = [upload.initiated.timestamp() if upload.initiated else None for upload in uploads]
    newest = max(times, key=lambda time: time or 0)
    if uploads[1:] and (None in times or times.count(newest) > 1):
        raise DatasetError(
            f"{uploads[0].key} has {len(uploads)} open uploads, and the server does not tell "
            "which is the newest; abort the others first"
        )
    return uploads[times.index(newest)]


def _usable(listed: list[ListedPart]) -> list[ListedPart]:
    """The run from part 1. A small part can only be the last."""
    parts: list[ListedPart] = []
    for number, part in enumerate(listed, 1):
        if part.number != number or not part.size:
            break
        parts.append(part)
        if part.size < MIN_PART_SIZE:
            break
    return parts


def _size(parts: list[ListedPart]) -> int:
    return sum(part.size or 0 for part in parts)


async def _complete(
    store: Store, upload: MultipartUpload, parts: list[ListedPart], *, overwrite: bool
) -> None:
    condition = None if overwrite else "*"
    await store.client.complete_multipart_upload(upload, parts, if_none_match=condition)
    if (size := (await store.client.head(upload.bucket, upload.key)).size) != _size(parts):
        message = f"the object has {size:,} bytes, and its parts had {_size(parts):,}"
        raise IntegrityError(message, operation="finalize", bucket=upload.bucket, key=upload.key)
