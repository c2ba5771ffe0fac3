"""Paths such as /dev/stdout, which stand for a file that a process has open."""

import os
import re
from typing import NamedTuple

_DESCRIPTOR = re.compile(r"(?:/dev|(/proc/[0-9]+)(?:/task/[0-9]+)?)/fd/([0-9]+)")
_MAX_LINKS = 40


class Descriptor(NamedTuple):
    number: int
    is_own: bool


def find_descriptor(path: str) -> Descriptor | None:
    """Links are followed one by one, since the last leads on to the file behind the descriptor."""
    for _ in range(_MAX_LINKS):
        folder = os.path.realpath(os.path.dirname(path))
        if found := _DESCRIPTOR.fullmatch(os.path.join(folder, os.path.basename(path))):
            return Descriptor(int(found[2]), found[1] in (None, os.path.realpath("/proc/self")))
        if not os.path.islink(path):
            break
        path = os.path.join(folder, os.readlink(path))
    return None
