"""Making sure, before objects are deleted, that they are this dataset's and no other's."""

from collections.abc import Collection

from s3rdma._util.concurrency import in_thread
from s3rdma._util.text import some_of
from s3rdma.adios.folder import Folder
from s3rdma.adios.results import DatasetError
from s3rdma.adios.settings import is_named_by
from s3rdma.adios.sidecar import Sidecar
from s3rdma.adios.store import Listing, Store
from s3rdma.files.segments import Segment

UNKNOWN_OWNER = "no record says whose objects these are; another dataset may use the same prefix"


async def check_ownership(
    folder: Folder,
    sidecar: Sidecar | None,
    store: Store,
    listing: Listing,
    excused: Collection[Segment] = (),
) -> list[str]:
    """Raises if they are not. If that cannot be known, it returns a warning."""
    if sidecar is None or sidecar.record is None:
        return [UNKNOWN_OWNER] if listing else []
    twin = await in_thread(folder.twin, sidecar)
    if twin and is_named_by(sidecar, store.location):
        raise DatasetError(
            f"{folder.path} is a copy of {twin}, and both use {store.location}; "
            "restore it, and offload it with a --prefix of its own"
        )
    strangers = await store.strangers(listing, sidecar.record)
    if keys := [s.key for s in strangers if s.size and s not in excused]:
        raise DatasetError(
            f"{some_of(keys)} did not come from {folder.path}, so another dataset may be using "
            f"{store.location}. Nothing was changed; `s3rdma adios rm {store.location}` deletes "
            "the objects whosever they are"
        )
    return []
