"""The caller's memory, while a body arrives in it."""

import socket
import sys
from contextlib import suppress

from s3rdma.http import staging

LARGE_BODY_BYTES = _BATCH_BYTES = 512 << 10


class ReceiveBuffer:
    """Where the next bytes go: `room`, and then `advance`."""

    def __init__(self, view: memoryview, filled: int) -> None:
        self.filled = filled
        self._view = view

    @property
    def missing(self) -> int:
        return len(self._view) - self.filled

    def room(self) -> memoryview:
        return self._view[self.filled :]

    def advance(self, nbytes: int) -> None:
        self.filled += nbytes

    def stop_batching(self) -> bool:
        """Have every byte delivered as it comes. Whether some may have been held back."""
        return False


class BatchedReceiveBuffer(ReceiveBuffer):
    """For a large body.

    A wake-up costs as much as copying 100 KiB, so the kernel is told to gather batches. That waits
    for the first delivery, since a busy client often finds the whole body there.
    """

    def __init__(self, view: memoryview, filled: int, sock: socket.socket, held: int = 0) -> None:
        """`held` is how many bytes a layer between the kernel and `view` may keep back."""
        super().__init__(view, filled)
        self._socket = sock
        self._held = held
        self._staged = not held and staging.is_needed(sock, view)
        self._batch, self._largest_batch = 1, _BATCH_BYTES

    @staticmethod
    def suits(missing: int) -> bool:
        return missing >= LARGE_BODY_BYTES and sys.platform == "linux"

    def room(self) -> memoryview:
        return staging.room(self.filled, self.missing) if self._staged else super().room()

    def advance(self, nbytes: int) -> None:
        if self._staged:
            self._view[self.filled : self.filled + nbytes] = staging.room(self.filled, nbytes)
        self.filled += nbytes
        self._set_batch(min(max(self.missing - self._held, 1), self._largest_batch))

    def stop_batching(self) -> bool:
        batch, self._largest_batch = self._batch, 1
        self._set_batch(1)
        return batch > 1

    def _set_batch(self, nbytes: int) -> None:
        if nbytes != self._batch:
            self._batch = nbytes
            with suppress(OSError):  # Closed meanwhile.
                self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVLOWAT, nbytes)
