"""Tokens: what tells a server where a window of our memory is. They are secrets."""

import re
from dataclasses import dataclass
from typing import ClassVar, Self


class _Layout:
    """Fields of lower-case hex, each given by its width. A string is a constant."""

    def __init__(self, *fields: int | str) -> None:
        self.template = ":".join(f if isinstance(f, str) else f"%0{f}x" for f in fields)
        self.pattern = re.compile(re.sub(r"%0(\d+)x", r"([0-9a-f]{\1})", self.template))
        self.length = len(self.template % ((0,) * self.pattern.groups))


class _Token:
    """A dataclass whose fields are those of its layout, in order."""

    LAYOUT: ClassVar[_Layout]

    def encode(self) -> str:
        text = self.LAYOUT.template % tuple(vars(self).values())
        if len(text) != self.LAYOUT.length or "-" in text:
            raise ValueError(f"a value does not fit a {type(self).__name__}")
        return text

    @classmethod
    def decode(cls, text: str) -> Self:
        match = cls.LAYOUT.pattern.fullmatch(text)
        if match is None:
            raise ValueError(f"not a {cls.__name__}")
        return cls(*(int(digits, 16) for digits in match.groups()))


@dataclass(repr=False)
class ShmToken(_Token):
    """It has the shape of cuObject's token, so that NooBaa's parser takes it."""

    LAYOUT = _Layout(16, 8, 8, "0000", 6, "0", 32)

    offset: int
    size: int
    pid: int
    fd: int
    secret: int

    @property
    def memfd_name(self) -> str:
        return f"s3rdma-{self.secret:032x}"


@dataclass(repr=False)
class DcToken(_Token):
    """cuObject's. The constant says that a GID follows, whose bytes are in wire order."""

    LAYOUT = _Layout(16, 8, 8, 4, 6, "1", 32)

    address: int
    size: int
    rkey: int
    lid: int
    target: int
    gid: int


@dataclass(repr=False)
class RcToken(_Token):
    """hipobj-rc-v3's. `host` is an IPv6 address, or an IPv4 one mapped into it."""

    LAYOUT = _Layout(32, 4, 8, 16, 16)

    host: int
    port: int
    rkey: int
    address: int
    size: int
