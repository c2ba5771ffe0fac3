"""Tokens: what tells a server where a window of our memory is. They are secrets."""

import re
from dataclasses import astuple, dataclass, fields
from typing import ClassVar, Self


@dataclass(frozen=True, slots=True, repr=False)
class _Token:
    """Fields of fixed-width lower-case hex. In the layout, a string is a constant."""

    LAYOUT: ClassVar[tuple[int | str, ...]]

    def encode(self) -> str:
        values = iter(astuple(self))
        text = ":".join(f if isinstance(f, str) else f"{next(values):0{f}x}" for f in self.LAYOUT)
        if not re.fullmatch(self._pattern(), text):
            raise ValueError(f"a value does not fit a {type(self).__name__}")
        return text

    @classmethod
    def decode(cls, text: str) -> Self:
        match = re.fullmatch(cls._pattern(), text)
        if match is None:
            raise ValueError(f"not a {cls.__name__}")
        return cls(*(int(match[index], 16) for index, _ in enumerate(fields(cls), 1)))

    @classmethod
    def _pattern(cls) -> str:
        return ":".join(f if isinstance(f, str) else f"([0-9a-f]{{{f}}})" for f in cls.LAYOUT)


@dataclass(frozen=True, slots=True, repr=False)
class ShmToken(_Token):
    """It has the shape of cuObject's token, so that NooBaa's parser takes it."""

    LAYOUT = (16, 8, 8, "0000", 6, "0", 32)

    offset: int
    size: int
    pid: int
    fd: int
    secret: int

    @property
    def memfd_name(self) -> str:
        return f"s3rdma-{self.secret:032x}"
