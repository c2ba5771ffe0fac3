"""A way round a slow copy on AMD's Zen 3 and 4.

Their `rep movsb`, with which the kernel delivers data, takes over three times as long if the
target lies 1 to 31 bytes further into its page than the source. A server on this host that uses
sendfile hands over whole pages, and every large bytearray or NumPy array starts 16 bytes into one.
Two quick copies then cost far less than the one.
"""

import ipaddress
import socket
import threading
from contextlib import suppress

from s3rdma._util.buffers import address_of, anonymous_memory

_PAGE_BYTES = 4096
_STAGE_BYTES = 4 << 20


def _has_slow_copy() -> bool:
    with suppress(OSError), open("/proc/cpuinfo") as cpus:
        first = cpus.read(4096).split()
        return "AuthenticAMD" in first and "fsrm" in first
    return False


_HAS_SLOW_COPY = _has_slow_copy()


class _Stage(threading.local):
    """A loop's connections can share one, since each empties it before the next is served."""

    def __init__(self) -> None:
        self.memory = anonymous_memory(_STAGE_BYTES + _PAGE_BYTES)


_stage = _Stage()


def is_needed(sock: socket.socket, target: memoryview) -> bool:
    if _HAS_SLOW_COPY and 0 < address_of(target) % _PAGE_BYTES < 32:
        with suppress(OSError, ValueError):
            return ipaddress.ip_address(sock.getpeername()[0]).is_loopback
    return False


def room(position: int, most: int) -> memoryview:
    """Room for a body's bytes from `position`, half a page out of step with both ends."""
    start = (position + _PAGE_BYTES // 2) % _PAGE_BYTES
    return _stage.memory[start : start + min(most, _STAGE_BYTES)]
