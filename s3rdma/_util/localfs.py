"""Files on this machine. Every method blocks, so transfers call them in threads."""

import errno
import fcntl
import os
import secrets
import stat
from contextlib import suppress

from s3rdma._util.descriptors import find_descriptor
from s3rdma.errors import IntegrityError, InvalidArgumentError, InvalidTypeError

PathLike = str | os.PathLike[str]


def check_path(path: PathLike) -> str:
    if not isinstance(path, str | bytes | os.PathLike):
        raise InvalidTypeError(f"path must be a str or a Path, not {type(path).__name__}")
    return os.fsdecode(path)


def try_lock(fd: int) -> bool | None:
    """False if another has the file. None if its file system has no locks, as some Lustre's."""
    try:
        fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except OSError as error:
        if error.errno in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP):
            return None
        raise
    return True


class SourceFile:
    """A file to upload. `size` is 0 for pipes and /proc files, which are read to their end."""

    def __init__(self, path: str) -> None:
        self.path = path
        self.size = 0
        self._fd = -1

    def open(self) -> None:
        status = os.stat(self.path)
        if stat.S_ISREG(status.st_mode) and status.st_size:
            self._fd = os.open(self.path, os.O_RDONLY)
            self.size, self._modified = self._measure()

    def read(self, view: memoryview, offset: int) -> None:
        filled = 0
        while filled < len(view):
            count = os.preadv(self._fd, [view[filled:]], offset + filled)
            if not count:
                raise self._changed()
            filled += count

    def check_unchanged(self) -> None:
        if self._measure() != (self.size, self._modified):
            raise self._changed()

    def close(self) -> None:
        if self._fd >= 0:
            os.close(self._fd)

    def _measure(self) -> tuple[int, int]:
        status = os.fstat(self._fd)
        return status.st_size, status.st_mtime_ns

    def _changed(self) -> IntegrityError:
        return IntegrityError(f"{self.path} changed during its upload, so nothing was stored")


class ReplacementFile:
    """Written beside its target, which it replaces only on `commit`."""

    def __init__(self, path: str) -> None:
        self._path = path
        self._temporary: str | None = None
        self._fd = -1

    def open(self) -> None:
        if self._path.endswith(os.sep) or os.path.isdir(self._path):
            raise IsADirectoryError(errno.EISDIR, "a file's path is needed", self._path)
        if os.path.exists(self._path) and not os.path.isfile(self._path):
            raise InvalidArgumentError(f"{self._path} is not a regular file; use stream instead")
        if find_descriptor(self._path):  # Replacing its file would erase, say, the shell's log.
            raise InvalidArgumentError(f"{self._path} is an open descriptor; use stream instead")
        self._path = os.path.realpath(self._path)  # Replace what a link points to, not the link.
        try:
            self._temporary, self._fd = self._create(os.path.dirname(self._path))
        except OSError as error:
            raise OSError(error.errno, error.strerror, self._path) from None
        with suppress(OSError):
            os.fchmod(self._fd, stat.S_IMODE(os.stat(self._path).st_mode) & 0o777)

    def write(self, view: memoryview, offset: int) -> None:
        written = 0
        while written < len(view):
            written += os.pwrite(self._fd, view[written:], offset + written)

    def commit(self) -> None:
        assert self._temporary is not None
        os.fsync(self._fd)  # Or a crash could leave the new name on data that was never written.
        os.replace(self._temporary, self._path)
        self._temporary = None

    def close(self) -> None:
        if self._temporary is not None:
            with suppress(FileNotFoundError):
                os.unlink(self._temporary)
        if self._fd >= 0:
            os.close(self._fd)

    def _create(self, folder: str) -> tuple[str, int]:
        path = os.path.join(folder, f".s3rdma-{secrets.token_hex(8)}")
        return path, os.open(path, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o666)
