"""FUSE's calls, which come on its own threads, answered from a tree on an event loop."""

import asyncio
import errno
import itertools
import os
import stat
import time
from collections.abc import Callable, Coroutine
from typing import Any, TypeVar

from s3rdma.errors import (
    AlreadyExistsError,
    ConfigurationError,
    InvalidArgumentError,
    NotFoundError,
    PermissionDeniedError,
    PreconditionError,
    S3RdmaError,
)
from s3rdma.mount.listing import MAX_NAME_BYTES
from s3rdma.mount.tree import OpenFile, Tree

T = TypeVar("T")

_BLOCK_SIZE = 1 << 20
_AUTO_INVAL_DATA = 1 << 12
_RENAME_NOREPLACE = 1
# A bucket has no size, but some programs look for room first. This is 1 PiB, in blocks.
_FREE_BLOCKS = 1 << 30


class FileSystem:
    """The operations that mfusepy looks for. An errno says little, so `warn` gets the cause."""

    use_ns = True
    is_writable = False

    def __init__(
        self,
        tree: Tree,
        loop: asyncio.AbstractEventLoop,
        on_ready: Callable[[], None],
        warn: Callable[[object], None],
    ) -> None:
        self._tree, self._loop, self._on_ready, self._warn = tree, loop, on_ready, warn
        self._files: dict[int, OpenFile] = {}
        self._handles = itertools.count(1)
        self._mounted_ns = time.time_ns()
        self.was_mounted = False

    def init_with_config(self, connection: Any, config: Any) -> None:
        if connection is not None:  # Or the kernel asks for the attributes before every read.
            connection.want &= ~_AUTO_INVAL_DATA
        self.was_mounted = True
        self._on_ready()

    def destroy(self, path: str) -> None:
        while self._files:
            self._call(self._files.popitem()[1].aclose())

    def getattr(self, path: str, handle: int | None = None) -> dict[str, int]:
        entry = self._call(self._tree.find(path.strip("/")))
        if entry is None:
            raise OSError(errno.ENOENT, path)
        modified = entry.modified_ns or self._mounted_ns
        mode = stat.S_IFDIR | 0o555 if entry.is_folder else stat.S_IFREG | 0o444
        return {
            "st_mode": mode | stat.S_IWUSR if self.is_writable else mode,
            "st_nlink": 1,  # For a folder this means "not counted", which `find` understands.
            "st_size": entry.size,
            "st_blocks": -(-entry.size // 512),
            "st_blksize": _BLOCK_SIZE,
            "st_uid": os.getuid(),
            "st_gid": os.getgid(),
            **dict.fromkeys(("st_atime", "st_mtime", "st_ctime"), modified),
        }

    def statfs(self, path: str) -> dict[str, int]:
        counts = ("f_blocks", "f_bfree", "f_bavail", "f_files", "f_ffree", "f_favail")
        sizes = {"f_bsize": _BLOCK_SIZE, "f_frsize": _BLOCK_SIZE, "f_namemax": MAX_NAME_BYTES}
        return dict.fromkeys(counts, _FREE_BLOCKS) | sizes

    def readdir(self, path: str, handle: int) -> list[str]:
        return [".", "..", *self._call(self._tree.names(path.strip("/")))]

    def open(self, path: str, flags: int) -> int:
        return self._add(self._call(self._tree.open(path.strip("/")), gone=errno.ENOENT))

    def read(self, path: str, size: int, offset: int, handle: int) -> bytes:
        return self._call(self._files[handle].read(offset, size), gone=errno.ESTALE)

    def release(self, path: str, handle: int) -> None:
        self._call(self._files.pop(handle).aclose())

    def _add(self, file: OpenFile) -> int:
        handle = next(self._handles)
        self._files[handle] = file
        return handle

    def _call(self, work: Coroutine[Any, Any, T], gone: int = errno.EIO) -> T:
        try:
            return asyncio.run_coroutine_threadsafe(work, self._loop).result()
        except S3RdmaError as error:
            self._warn(error)
            codes: dict[type[S3RdmaError], int] = {
                NotFoundError: gone,
                PreconditionError: errno.ESTALE,
                AlreadyExistsError: errno.EEXIST,
                InvalidArgumentError: errno.EINVAL,
                PermissionDeniedError: errno.EACCES,
            }
            raise OSError(codes.get(type(error), errno.EIO), error.message) from error


def check_mountpoint(path: str) -> None:
    if os.listdir(path) or os.path.ismount(path):
        raise InvalidArgumentError(f"{path} is not empty, or is mounted; mount on an empty folder")


def load_fuse() -> Any:
    try:
        import mfusepy
    except ImportError:
        raise ConfigurationError(
            "mounting needs the fuse extra; in the source tree: pip install '.[cli,fuse]'"
        ) from None
    except OSError:
        raise ConfigurationError("mounting needs libfuse; on Debian: apt install fuse3") from None

    class Fuse(mfusepy.FUSE):  # type: ignore[misc]
        def rename_fuse_3(self, old: bytes, new: bytes, flags: int) -> Any:
            """mfusepy drops the flags, so that an exchange of two files would destroy one."""
            if flags & ~_RENAME_NOREPLACE:
                return -errno.EINVAL
            return super().rename_fuse_3(old, new, flags)

        def truncate_fuse_3(self, path: bytes, size: int, file: Any) -> Any:
            """mfusepy drops the handle, which alone tells what version is open."""
            return self.ftruncate(path, size, file)

    return Fuse


def serve(file_system: FileSystem, mountpoint: str, *, allow_other: bool) -> None:
    """Mount, and block until unmounted. SIGINT, SIGTERM and SIGHUP unmount."""
    try:
        load_fuse()(
            file_system,
            os.path.abspath(mountpoint),
            foreground=True,
            ro=not file_system.is_writable,
            fsname="s3rdma",
            allow_other=allow_other,
            # A size that the kernel remembered could cut short a file that has just been replaced.
            attr_timeout=0,
            # Or an append could start at such a size.
            entry_timeout=0 if file_system.is_writable else 1,
        )
    except RuntimeError:
        if file_system.was_mounted:  # libfuse 3 takes the signal that ended it for a failure.
            return
        raise ConfigurationError(
            f"cannot mount on {mountpoint}; FUSE needs access to /dev/fuse, and fusermount"
        ) from None
