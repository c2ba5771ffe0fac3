"""FUSE's calls that change things."""

import errno
import os
from typing import Any

from s3rdma.mount.filesystem import FileSystem
from s3rdma.mount.open_files import Handle
from s3rdma.mount.writable_tree import WritableTree

_ATOMIC_O_TRUNC = 1 << 3
_BIG_WRITES = 1 << 5  # libfuse 2 alone: without it, writes come 4 KiB at a time.


class WritableFileSystem(FileSystem):
    """`flush` and `fsync` store a file, since the kernel hands on no error from `release`."""

    is_writable = True
    _tree: WritableTree
    _files: dict[int, Handle]  # type: ignore[assignment]

    def init_with_config(self, connection: Any, config: Any) -> None:
        if connection is not None:  # Or opening a file to rewrite it would first store it empty.
            connection.want |= connection.capable & (_ATOMIC_O_TRUNC | _BIG_WRITES)
        super().init_with_config(connection, config)

    def destroy(self, path: str) -> None:
        self._call(self._tree.files.abandon())

    def open(self, path: str, flags: int) -> int:
        return self._add(self._call(self._tree.open(path.strip("/"), flags)))

    def create(self, path: str, mode: int, flags: int) -> int:
        return self.open(path, flags | os.O_CREAT)

    def write(self, path: str, data: bytes, offset: int, handle: int) -> int:
        return self._call(self._files[handle].write(offset, data))

    def truncate(self, path: str, size: int, handle: int | None = None) -> None:
        if handle in self._files:  # By now the path may name another host's version.
            self._call(self._files[handle].truncate(size))
        else:
            self._call(self._tree.truncate(path.strip("/"), size))

    def flush(self, path: str, handle: int) -> None:
        self._call(self._files[handle].flush())

    def fsync(self, path: str, only_data: int, handle: int) -> None:
        self._call(self._files[handle].sync())

    def unlink(self, path: str) -> None:
        self._call(self._tree.delete(path.strip("/")))

    def rename(self, old: str, new: str) -> None:
        self._call(self._tree.rename(old.strip("/"), new.strip("/")))

    def mkdir(self, path: str, mode: int) -> None:
        self._call(self._tree.make_folder(path.strip("/")))

    def rmdir(self, path: str) -> None:
        self._call(self._tree.remove_folder(path.strip("/")))

    def _ignore(self, path: str, *values: object) -> None:
        """Objects have no mode, owner or time to set, but `tar` and `cp -p` fail on a refusal."""

    def _refuse(self, path: str, *values: object) -> None:
        raise OSError(errno.EPERM, path)

    chmod = chown = utimens = _ignore
    link = symlink = _refuse
