"""What a resumable upload has stored so far, kept on this machine. Every method blocks.

docs/integrity.md has the format. A journal is only ever a hint: no part is kept on its word alone.
"""

import hashlib
import json
import logging
import os
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path

from s3rdma._util.localfs import try_lock
from s3rdma.errors import InvalidArgumentError

logger = logging.getLogger("s3rdma")

_VERSION = 1


@dataclass(frozen=True, slots=True)
class Beginning:
    """`subject` stands for the file as it was, and for all that the upload was created with."""

    subject: str
    upload_id: str
    checksum: str | None
    checksum_type: str | None
    part_size: int


@dataclass(frozen=True, slots=True)
class Receipt:
    """The server gave this ETag to bytes with this checksum."""

    number: int
    etag: str
    checksum: str


def digest(*facts: object) -> str:
    return hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()


class Journal:
    """One line for the beginning, and one for each receipt. Its writer holds a lock on it, which
    ends with the process, so an upload that is still running is never taken for one that died."""

    def __init__(self, name: str) -> None:
        state = os.environ.get("XDG_STATE_HOME", "")
        root = Path(state) if os.path.isabs(state) else Path.home() / ".local" / "state"
        self._path = root / "s3rdma" / "uploads" / f"{name}.jsonl"
        self._fd = -1

    def exists(self) -> bool:
        return os.path.exists(self._path)

    def lock(self) -> bool:
        """False if another writer has it, or may have."""
        self._path.parent.mkdir(0o700, parents=True, exist_ok=True)
        while True:
            self._fd = os.open(self._path, os.O_RDWR | os.O_CREAT | os.O_APPEND, 0o600)
            is_ours = try_lock(self._fd)
            if is_ours is None:
                message = "%s takes no locks, so the upload cannot be resumed; set XDG_STATE_HOME"
                logger.warning(message, self._path.parent)
                self.close()
                return False
            if not is_ours:
                self._release()
                return False
            if os.fstat(self._fd).st_nlink:  # Or its last holder removed it while we opened it.
                return True
            self._release()

    def read(self) -> tuple[Beginning | None, dict[int, Receipt]]:
        """Lines that a crash has cut short are passed over."""
        beginning, receipts = None, {}
        for line in self._path.read_bytes().splitlines():
            try:
                fields = dict(json.loads(line))
            except (ValueError, TypeError):
                continue
            if fields.pop("version", _VERSION) != _VERSION:
                raise InvalidArgumentError(
                    f"{self._path} is from another version of s3rdma; use that, or delete the file"
                )
            with suppress(TypeError):
                if "upload_id" in fields:
                    beginning = Beginning(**fields)
                else:
                    receipt = Receipt(**fields)
                    receipts[receipt.number] = receipt
        return beginning, receipts

    def begin(self, beginning: Beginning) -> None:
        self.clear()
        self._append({"version": _VERSION, **asdict(beginning)})
        os.fsync(self._fd)  # A lost receipt costs a part, but this would cost them all.

    def add(self, receipt: Receipt) -> None:
        self._append(asdict(receipt))

    def clear(self) -> None:
        os.ftruncate(self._fd, 0)

    def close(self) -> None:
        """An empty journal is removed."""
        if self._fd >= 0:
            if not os.fstat(self._fd).st_size:
                self._path.unlink(missing_ok=True)
            self._release()

    def _append(self, fields: dict[str, object]) -> None:
        # The break comes first, so that it ends any line that was cut short.
        os.write(self._fd, b"\n" + json.dumps(fields).encode())

    def _release(self) -> None:
        os.close(self._fd)
        self._fd = -1
