"""RLIMIT_MEMLOCK, which all registered memory and most queues count against."""

import errno
import resource
import sys
from contextlib import suppress
from pathlib import Path

from s3rdma.rdma.provider import Provider

REMEDY = (
    "raise it with `ulimit -l unlimited`, LimitMEMLOCK=infinity in a systemd unit, or "
    "`docker run --ulimit memlock=-1`"
)
_CAP_IPC_LOCK = 1 << 14


def limit() -> int | None:
    """In bytes. None if there is none, or this process is exempt."""
    soft, _ = resource.getrlimit(resource.RLIMIT_MEMLOCK)
    return None if soft == resource.RLIM_INFINITY or _is_exempt() else soft


def blame(error_number: int | None) -> str | None:
    """The cause and the remedy, if it was the limit that made a verb fail so."""
    if error_number in (errno.ENOMEM, errno.EPERM) and (nbytes := limit()) is not None:
        return f"RLIMIT_MEMLOCK is {nbytes >> 10:,} KiB; {REMEDY}"
    return None


def _is_exempt() -> bool:
    with suppress(OSError, IndexError):
        capabilities = Path("/proc/self/status").read_text().split("CapEff:")[1].split()[0]
        # The capability counts only outside any user namespace, where every id maps to itself.
        id_map = Path("/proc/self/uid_map").read_text().split()
        return bool(int(capabilities, 16) & _CAP_IPC_LOCK) and id_map == ["0", "0", "4294967295"]
    return False


def limit_for(provider: Provider | None) -> int:
    """How many bytes of windows the limit allows this provider."""
    locks = provider is not None and provider.name != "shm"
    allowed = limit() if locks else None
    return sys.maxsize if allowed is None else allowed
