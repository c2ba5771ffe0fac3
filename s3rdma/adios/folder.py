"""A dataset's local folder. Every method blocks, and every change is on disk when it returns."""

import errno
import os
from collections.abc import AsyncIterator, Iterator, Sequence
from contextlib import asynccontextmanager, suppress

from s3rdma._util.checksums import Checksum
from s3rdma._util.concurrency import in_thread
from s3rdma._util.localfs import PathLike, ReplacementFile, check_path
from s3rdma.adios.index import Index, parse_index
from s3rdma.adios.results import DatasetError
from s3rdma.adios.sidecar import (
    CHECKSUM,
    DATA_FILE,
    Piece,
    Record,
    Sidecar,
    format_sidecar,
    parse_sidecar,
)
from s3rdma.errors import InvalidArgumentError, S3RdmaError

INDEX = "md.idx"
METADATA = "md.0"
META_METADATA = "mmd.0"
SIDECAR = "s3.json"
# ADIOS2 goes to S3 whenever there is an s3.json. Under this name a sidecar only remembers a copy.
INACTIVE_SIDECAR = "s3.json.inactive"
_CHUNK_SIZE = 1 << 20

Snapshot = dict[str, tuple[int, int, int]]


class Folder:
    def __init__(self, path: PathLike) -> None:
        self.path = check_path(path)
        self._lock = -1
        if not self.path or "://" in self.path:
            raise InvalidArgumentError(f"{self.path!r} is not the path of a dataset's folder")

    def __truediv__(self, name: str) -> str:
        return os.path.join(self.path, name)

    def lock(self) -> None:
        """Keep other s3rdma commands out. ADIOS2 takes no locks."""
        import fcntl  # Reading a dataset needs no lock, and so works on Windows too.

        self._lock = os.open(self.path, os.O_RDONLY | os.O_DIRECTORY)
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise DatasetError(f"another s3rdma command is changing {self.path}") from None
        except OSError:
            pass  # Parallel and network file systems may have no locks.

    def unlock(self) -> None:
        if self._lock >= 0:
            os.close(self._lock)
            self._lock = -1

    def read_index(self) -> Index:
        try:
            return parse_index(self._read(INDEX), self / INDEX)
        except FileNotFoundError:
            os.stat(self.path)
            message = f"not a BP5 dataset: it has no {INDEX}"
            raise FileNotFoundError(errno.ENOENT, message, self.path) from None

    def read_closed_index(self, assume_closed: bool) -> Index:
        index = self.read_index()
        if index.is_open and not assume_closed:
            other_cause = "its writer crashed" if index.steps else "has no steps"
            raise DatasetError(
                f"{self.path} is open for writing, or {other_cause}; "
                "once you are sure that no writer is running, add --assume-closed"
            )
        return index

    def read_sidecar(self) -> Sidecar | None:
        try:
            path = self / self._sidecar_name()
            return parse_sidecar(self._read(self._sidecar_name()), path)
        except FileNotFoundError:
            return None

    def is_offloaded(self) -> bool:
        return os.path.lexists(self / SIDECAR)

    def write_sidecar(self, sidecar: Sidecar) -> None:
        """It stays active if it was. A new one is inactive."""
        file = ReplacementFile(self / self._sidecar_name())
        try:
            file.open()
            file.write(memoryview(format_sidecar(sidecar)), 0)
            file.commit()
        finally:
            file.close()
        self.sync()

    def set_offloaded(self, offloaded: bool) -> None:
        if offloaded != self.is_offloaded():
            self.rename(self._sidecar_name(), SIDECAR if offloaded else INACTIVE_SIDECAR)

    def twin(self, sidecar: Sidecar) -> str | None:
        """The folder that this one was copied from, if that still uses the same objects."""
        with suppress(OSError, ValueError, S3RdmaError):
            if sidecar.origin and not os.path.samefile(sidecar.origin, self.path):
                other = Folder(sidecar.origin).read_sidecar()
                if other and (other.bucket, other.prefix) == (sidecar.bucket, sidecar.prefix):
                    return sidecar.origin
        return None

    def data_sizes(self) -> dict[str, int]:
        return {name: size for name, (size, *_) in self.snapshot().items() if name != INDEX}

    def snapshot(self) -> Snapshot:
        """Differs from an earlier one if a writer has been at work in between."""
        names = [n for n in os.listdir(self.path) if n == INDEX or DATA_FILE.fullmatch(n)]
        statuses = {name: os.stat(self / name) for name in sorted(names, key=in_order)}
        return {name: (s.st_size, s.st_mtime_ns, s.st_ino) for name, s in statuses.items()}

    def chunks(self, name: str, start: int, size: int) -> Iterator[bytes]:
        with open(self / name, "rb", buffering=0) as file:
            file.seek(start)
            while size and (chunk := file.read(min(size, _CHUNK_SIZE))):
                size -= len(chunk)
                yield chunk

    def measure(self, name: str, start: int, size: int) -> Piece:
        """The piece is shorter than `size` if the file ends first."""
        checksum, count = Checksum(CHECKSUM), 0
        for chunk in self.chunks(name, start, size):
            checksum.update(chunk)
            count += len(chunk)
        return Piece(count, checksum.value())

    def matching(self, name: str, pieces: Sequence[Piece]) -> list[Piece]:
        """As many of `pieces` as the file begins with."""
        start = 0
        for count, piece in enumerate(pieces):
            if not piece.has_bytes_of(self.measure(name, start, piece.size)):
                return list(pieces[:count])
            start += piece.size
        return list(pieces)

    def begins_with(self, name: str, pieces: Sequence[Piece]) -> bool:
        return len(self.matching(name, pieces)) == len(pieces)

    def is_described_by(self, record: Record) -> bool:
        """False if steps have been replaced since they were offloaded. Added ones do not count."""
        return self.begins_with(METADATA, [record.metadata])

    def cut(self, name: str, size: int) -> None:
        with open(self / name, "r+b") as file:
            file.truncate(size)
            os.fsync(file.fileno())

    def patch(self, name: str, offset: int, data: bytes) -> None:
        with open(self / name, "r+b", buffering=0) as file:
            file.seek(offset)
            file.write(data)
            os.fsync(file.fileno())

    def rename(self, name: str, new_name: str) -> None:
        os.replace(self / name, self / new_name)
        self.sync()

    def delete(self, name: str) -> None:
        with suppress(FileNotFoundError):
            os.unlink(self / name)

    def sync(self, name: str = os.curdir) -> None:
        descriptor = os.open(self / name, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        except OSError as error:
            if error.errno != errno.EINVAL:  # Some file systems cannot sync a folder.
                raise
        finally:
            os.close(descriptor)

    def _sidecar_name(self) -> str:
        return SIDECAR if self.is_offloaded() else INACTIVE_SIDECAR

    def _read(self, name: str) -> bytes:
        with open(self / name, "rb") as file:
            return file.read()


@asynccontextmanager
async def locked(path: PathLike) -> AsyncIterator[Folder]:
    folder = Folder(path)
    try:
        await in_thread(folder.lock)
        yield folder
    finally:
        folder.unlock()


def in_order(name: str) -> tuple[int, str]:
    """A sort key that puts data.10 after data.9."""
    return len(name), name
