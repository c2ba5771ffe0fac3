"""What a file system asks of the files that it shows. Paths have no slash at either end."""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import StrEnum
from typing import Protocol


class View(StrEnum):
    """What a folder lists for the objects `a.0` and `a.1`: all three names, theirs, or `a`."""

    ALL = "all"
    OBJECTS = "objects"
    JOINED = "joined"


@dataclass(frozen=True, slots=True, kw_only=True)
class Entry:
    is_folder: bool = False
    size: int = 0
    modified_ns: int | None = None


class OpenFile(Protocol):
    async def read(self, offset: int, size: int) -> bytes: ...

    async def aclose(self) -> None: ...


class Tree(Protocol):
    async def names(self, folder: str) -> Iterable[str]: ...

    async def find(self, path: str) -> Entry | None: ...

    async def open(self, path: str) -> OpenFile: ...
