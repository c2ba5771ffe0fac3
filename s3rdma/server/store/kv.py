"""The key-value interface, and its back end in memory."""

from collections.abc import Generator, Iterator, Mapping, Sequence
from typing import Protocol

from sortedcontainers import SortedDict


class KeyValueStore(Protocol):
    def get(self, key: bytes) -> bytes | None: ...

    def scan(self, prefix: bytes, start: bytes = b"") -> Iterator[tuple[bytes, bytes]]:
        """The entries under `prefix`, in order, from `start` on. Do not write while scanning."""

    def snapshot(self, keys: Sequence[bytes]) -> Generator[bytes, None, None]:
        """The keys' values as they are now, whatever is written before they are read."""

    def write(self, changes: Mapping[bytes, bytes | None]) -> None:
        """Make all the changes or none. None deletes."""

    def close(self) -> None: ...


def past(prefix: bytes) -> bytes:
    """Sorts after every key under `prefix`, because no UTF-8 text holds the byte 0xff."""
    return prefix + b"\xff"


class MemoryStore:
    def __init__(self) -> None:
        self._entries: SortedDict[bytes, bytes] = SortedDict()

    def get(self, key: bytes) -> bytes | None:
        value: bytes | None = self._entries.get(key)
        return value

    def scan(self, prefix: bytes, start: bytes = b"") -> Iterator[tuple[bytes, bytes]]:
        for key in self._entries.irange(max(prefix, start), past(prefix)):
            yield key, self._entries[key]

    def snapshot(self, keys: Sequence[bytes]) -> Generator[bytes, None, None]:
        return (value for value in [self._entries[key] for key in keys])

    def write(self, changes: Mapping[bytes, bytes | None]) -> None:
        for key, value in changes.items():
            if value is None:
                self._entries.pop(key, None)
            else:
                self._entries[key] = value

    def close(self) -> None:
        self._entries.clear()
