"""Finding tensors in a bucket: in one file, or in the files that an index names."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from s3rdma._util.concurrency import for_each
from s3rdma._util.counters import Counters
from s3rdma.safetensors import header
from s3rdma.safetensors.header import Entry, FormatError, Header
from s3rdma.transfer.context import TransferContext
from s3rdma.transfer.scatter import ScatterReader

INDEX_SUFFIX = ".index.json"
# Enough for the header of 250 tensors, so that most take one request.
_FIRST_READ_BYTES = 32 << 10


@dataclass(frozen=True, slots=True, eq=False)
class File:
    """`entries` are the wanted tensors, in the file's order."""

    reader: ScatterReader
    header: Header
    entries: list[Entry]


async def find_tensors(
    context: TransferContext,
    bucket: str,
    key: str,
    names: Collection[str] | None,
    counters: Counters,
) -> list[File]:
    """Names that are not there are left out. A shard that holds none of them is not opened."""
    reader = ScatterReader(context, bucket, key, counters)
    if not key.endswith(INDEX_SUFFIX):
        return [await _open(reader, names)]

    names_by_path: dict[str, set[str]] = {}
    for name, path in (await _read_index(reader)).items():
        if names is None or name in names:
            names_by_path.setdefault(path, set()).add(name)
    folder, files = key[: key.rfind("/") + 1], {}

    async def open_shard(path: str) -> None:
        shard, wanted = ScatterReader(context, bucket, folder + path, counters), names_by_path[path]
        files[path] = file = await _open(shard, wanted)
        if missing := wanted - file.header.entries.keys():
            raise shard.damaged(f"the index puts {min(missing)!r:.100} here, but it is not")

    await for_each(names_by_path, open_shard, at_once=context.options.max_concurrency)
    return [files[path] for path in sorted(files)]


async def read_header(reader: ScatterReader) -> Header:
    beginning = await reader.read(0, _FIRST_READ_BYTES)
    with _refusing(reader, "safetensors file"):
        stop = header.data_start(beginning, reader.version.size)
        if stop > len(beginning):
            beginning += await reader.read(len(beginning), stop)
        return header.parse_header(beginning[:stop], reader.version.size)


async def _open(reader: ScatterReader, names: Collection[str] | None) -> File:
    found = await read_header(reader)
    entries = [entry for entry in found.entries.values() if names is None or entry.name in names]
    return File(reader, found, entries)


async def _read_index(reader: ScatterReader) -> dict[str, str]:
    text = await reader.read(0, _FIRST_READ_BYTES)
    with _refusing(reader, "safetensors index"):
        if reader.version.size > header.MAX_JSON_BYTES:
            raise FormatError(f"it has over {header.MAX_JSON_BYTES} bytes")
        if reader.version.size > len(text):
            text += await reader.read(len(text), reader.version.size)
        return header.parse_index(text)


@contextmanager
def _refusing(reader: ScatterReader, kind: str) -> Iterator[None]:
    try:
        yield
    except FormatError as error:
        raise reader.damaged(f"not a valid {kind}: {error}") from None
