"""Tokens: what tells a server where a window of our memory is. They are secrets."""

import re
from dataclasses import dataclass, fields
from typing import ClassVar, Self


@dataclass(frozen=True, slots=True, repr=False)
class _Token:
    """Fields of fixed-width lower-case hex. In the layout, a string is a constant."""

    LAYOUT: ClassVar[tuple[int | str, ...]]

    def encode(self) -> str:
        values = (getattr(self, field.name) for field in fields(self))
        text = ":".join(f if isinstance(f, str) else f"{next(values):0{f}x}" for f in self.LAYOUT)
        if not re.fullmatch(self._pattern(), text):
            raise ValueError(f"a value does not fit a {type(self).__name__}")
        return text

    @classmethod
    def decode(cls, text: str) -> Self:
        match = re.fullmatch(cls._pattern(), text)
        if match is None:
            raise ValueError(f"not a {cls.__name__}")
        return cls(*(int(digits, 16) for digits in match.groups()))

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


@dataclass(frozen=True, slots=True, repr=False)
class DcToken(_Token):
    """cuObject's. The constant says that a GID follows, whose bytes are in wire order."""

    LAYOUT = (16, 8, 8, 4, 6, "1", 32)

    address: int
    size: int
    rkey: int
    lid: int
    target: int
    gid: int


@dataclass(frozen=True, slots=True, repr=False)
class RcToken(_Token):
    """hipobj-rc-v3's. `host` is an IPv6 address, or an IPv4 one mapped into it."""

    LAYOUT = (32, 4, 8, 16, 16)

    host: int
    port: int
    rkey: int
    address: int
    size: int
