import functools
import random

KIB, MIB = 1 << 10, 1 << 20
PART = 5 * MIB

AWKWARD_KEYS = [
    "a/../b",
    "./c",
    "..",
    "d//e",
    "/leading",
    "trailing/",
    " spaces around ",
    "plus+and%41",
    "what?#",
    "<&>\"'",
    "grüße/日本語/🙂",
    "tab\tnew\nline\r\x01\x1b[31m",
]


@functools.lru_cache(maxsize=16)
def noise(size, seed=0):
    return random.Random(seed).randbytes(size)


def operations(server):
    return [request.operation for request in server.requests]
