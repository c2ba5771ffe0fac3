"""The key-value interface, and its back end in memory."""

from collections.abc import Generator, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol

from sortedcontainers import SortedDict


class Conflict(Exception):
    """Another server has changed what this one had read."""


@dataclass(frozen=True, slots=True)
class Guard:
    """What a write depends on: the values of some keys, and the number of keys under prefixes."""

    values: dict[bytes, bytes | None] = field(default_factory=dict)
    counts: dict[bytes, int] = field(default_factory=dict)


class KeyValueStore(Protocol):
    is_shared: bool = False
    """Whether other servers may be using it."""

    def get(self, key: bytes) -> bytes | None: ...

    def scan(self, prefix: bytes, start: bytes = b"") -> Iterator[tuple[bytes, bytes]]:
        """The entries under `prefix`, in order, from `start` on. Do not write while scanning."""

    def snapshot(self, keys: Sequence[bytes]) -> Generator[bytes, None, None]:
        """The keys' values, even if they are deleted before they are read. They must not be set.

        A shared store raises `Conflict` if one is gone already.
        """

    def write(self, changes: Mapping[bytes, bytes | None]) -> None:
        """Make all the changes or none. None deletes."""

    def write_if(self, guard: Guard, changes: Mapping[bytes, bytes | None]) -> None:
        """Write if `guard` holds, or else raise `Conflict`. A shared store does it in one step."""
        values = {key: self.get(key) for key in guard.values}
        counts = {prefix: sum(1 for _ in self.scan(prefix)) for prefix in guard.counts}
        if Guard(values, counts) != guard:
            raise Conflict
        self.write(changes)

    def close(self) -> None: ...


def past(prefix: bytes) -> bytes:
    """Sorts after every key under `prefix`, because no UTF-8 text holds the byte 0xff."""
    return prefix + b"\xff"


class MemoryStore(KeyValueStore):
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
