"""The file that a download is written to, beside its target. Every method blocks.

Its name follows from the target's and the host's, so the next download here finds what a killed one
left. Hosts keep apart because a shared file system may show a lock to one host alone.

To resume, a journal lies beside it. That is JSON, a value to a line: first `{"version": 1,
"object": ...}`, and then `[start, stop, crc32c]` for each range that has been written.
"""

import hashlib
import json
import logging
import os
import socket
import stat
from contextlib import suppress
from typing import Any

from s3rdma._util.checksums import Checksum, checksum_of
from s3rdma._util.localfs import ReplacementFile, try_lock

logger = logging.getLogger("s3rdma")

JOURNAL_VERSION = 1
_READ_BYTES = 8 << 20
_OWNER_BITS = stat.S_IRUSR | stat.S_IWUSR


class PartialFile(ReplacementFile):
    def __init__(self, path: str) -> None:
        super().__init__(path)
        self._journal_path: str | None = None  # None if another download has the usual name.
        self._journal = -1
        self._is_closed = False
        self._mode = 0

    def open(self) -> None:
        super().open()
        # It has the target's mode, under which a later download may be unable to open it.
        self._mode = stat.S_IMODE(os.fstat(self._fd).st_mode)
        self._set_mode(self._mode | _OWNER_BITS)

    def start(self, identity: list[Any] | None) -> list[tuple[int, int]]:
        """The ranges that are there already of the object `identity`. With None, none are kept."""
        kept = self._read_journal(identity) if identity is not None else []
        if not kept:
            os.ftruncate(self._fd, 0)
        self._remove_journal()
        if identity is not None and self._journal_path is not None:
            flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL | os.O_APPEND
            self._journal = os.open(self._journal_path, flags, 0o600)
            self._note({"version": JOURNAL_VERSION, "object": identity}, *kept)
        elif identity is not None:
            logger.warning("no lock is to be had beside %s, so it cannot be resumed", self._path)
        return sorted((start, stop) for start, stop, _ in kept)

    def write(self, view: memoryview, offset: int) -> None:
        super().write(view, offset)
        if self._journal >= 0:
            self._note([offset, offset + len(view), checksum_of("crc32c", view)])

    def read(self, start: int, stop: int) -> bytes:
        """Some of the bytes from `start`, or none at the file's end."""
        return os.pread(self._fd, min(stop - start, _READ_BYTES), start)

    def commit(self) -> None:
        self._remove_journal()  # First, while the name is still ours.
        self._set_mode(self._mode)
        super().commit()

    def close(self, *, keep: bool = False) -> None:
        """With `keep`, what can be resumed stays. A second call does nothing."""
        if self._is_closed:
            return
        self._is_closed = True
        if self._journal >= 0:
            os.close(self._journal)
        # The journal may be an earlier call's, if this one never reached the server.
        if keep and self._journal_path is not None and os.path.exists(self._journal_path):
            self._temporary = None
        elif self._temporary is not None:
            self._remove_journal()
        super().close()

    def _create(self, folder: str) -> tuple[str, int]:
        name = f"{socket.gethostname()}/{os.path.basename(self._path)}"
        digest = hashlib.sha256(os.fsencode(name)).hexdigest()
        path = os.path.join(folder, f".s3rdma-{digest[:32]}")
        with suppress(OSError):
            fd = os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW | os.O_NONBLOCK, 0o666)
            if _claim(fd, path):
                self._journal_path = f"{path}.journal"
                return path, fd
            os.close(fd)
        return super()._create(folder)

    def _set_mode(self, mode: int) -> None:
        if self._mode & _OWNER_BITS != _OWNER_BITS:
            with suppress(OSError):
                os.fchmod(self._fd, mode)

    def _read_journal(self, identity: list[Any]) -> list[list[Any]]:
        """Nothing is taken on its word: it may have reached the disk ahead of the data."""
        kept: dict[int, list[Any]] = {}
        with suppress(OSError, ValueError, TypeError), open(self._journal_path or "") as lines:
            if json.loads(lines.readline()) == {"version": JOURNAL_VERSION, "object": identity}:
                for start, stop, crc in map(json.loads, lines):
                    if 0 <= start < stop and self._crc(start, stop) == crc:
                        kept[start] = [start, stop, crc]
        return list(kept.values())

    def _crc(self, start: int, stop: int) -> str | None:
        checksum = Checksum("crc32c")
        while start < stop and (data := self.read(start, stop)):
            checksum.update(data)
            start += len(data)
        return checksum.value() if start == stop else None

    def _note(self, *values: object) -> None:
        os.write(self._journal, "".join(f"{json.dumps(value)}\n" for value in values).encode())

    def _remove_journal(self) -> None:
        if self._journal_path is not None:
            with suppress(FileNotFoundError):
                os.unlink(self._journal_path)


def _claim(fd: int, path: str) -> bool:
    """Whether the file is this user's alone, and no other download is at work on it."""
    try:
        is_ours, status = try_lock(fd), os.fstat(fd)
        if is_ours is None and not status.st_size:
            os.unlink(path)  # No download can use the name, so none would remove it.
        is_plain = stat.S_ISREG(status.st_mode) and status.st_nlink == 1
        # The download that held the lock may have given it the target's name meanwhile.
        is_there = bool(is_ours) and os.path.samestat(status, os.lstat(path))
    except OSError:
        return False
    return is_plain and is_there and (status.st_uid == os.geteuid() or not status.st_size)
