"""Reading an offloaded data file in place."""

from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from typing import Any

from s3rdma import files
from s3rdma._util.concurrency import in_thread
from s3rdma._util.localfs import PathLike
from s3rdma._util.validation import check_integer
from s3rdma.adios.folder import Folder
from s3rdma.adios.results import Location
from s3rdma.adios.settings import connect, resolve_offloaded
from s3rdma.adios.sidecar import Record
from s3rdma.adios.store import Store, is_familiar
from s3rdma.errors import IntegrityError, NotFoundError
from s3rdma.files.cache import PageCache
from s3rdma.files.reader import FileReader
from s3rdma.files.segments import Segment


def locate(path: PathLike, **options: Any) -> Location:
    """Where the sidecar, the arguments and the environment say that a dataset's objects are.

    It sends nothing. Look at `endpoint_url` before using a dataset that someone else made: requests
    that are signed with your credentials go there.
    """
    folder = Folder(path)
    return resolve_offloaded(folder.path, folder.read_sidecar(), options)


@asynccontextmanager
async def open_data(
    path: PathLike, subfile: int = 0, *, cache: PageCache | None = None, **options: Any
) -> AsyncIterator[FileReader]:
    """The data file `data.<subfile>` of an offloaded dataset, as `files.open` would give it."""
    name = f"data.{check_integer('subfile', subfile)}"
    folder = Folder(path)
    sidecar = await in_thread(folder.read_sidecar)
    async with connect(resolve_offloaded(folder.path, sidecar, options), options) as store:
        try:
            file = await files.open(
                store.client, store.bucket, store.location.key(name), cache=cache
            )
        except NotFoundError as error:
            raise store.missing(name) if error.code == "NoSuchKey" else error from None
        async with file:
            if sidecar and sidecar.record:
                await check_identity(store, sidecar.record, name, file.segments)
            yield file


async def check_identity(
    store: Store, record: Record, name: str, segments: Sequence[Segment]
) -> None:
    """Refuse a file that is short, or another dataset's. It reads one segment at most."""
    pieces = record.files.get(name, ())
    pairs = list(zip(segments, pieces, strict=False))
    unfamiliar = [pair for pair in pairs if not is_familiar(*pair)]
    is_right = bool(pieces) and [s.size for s, _ in pairs] == [piece.size for piece in pieces]
    if is_right and unfamiliar:
        segment, piece = unfamiliar[-1]
        is_right = piece.has_bytes_of(await store.measure(segment))
    if not is_right:
        raise IntegrityError(
            "the objects are not those that were offloaded; `s3rdma adios check` has the details",
            operation="open",
            bucket=store.bucket,
            key=store.location.key(name),
        )
