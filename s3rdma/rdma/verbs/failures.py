"""A verb's failure as the client's own error, with a remedy."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

from s3rdma.errors import RdmaUnavailableError
from s3rdma.rdma import memlock

OPEN_REMEDY = "check that this user, or container, may read and write /dev/infiniband/*"


def cause_of(error: OSError) -> str:
    return os.strerror(error.errno) if error.errno else str(error)


@contextmanager
def or_unavailable(problem: str, remedy: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise RdmaUnavailableError(
            f"{problem} ({cause_of(error)}); {memlock.blame(error.errno) or remedy}"
        ) from None
