"""The `s3rdma` command."""

import io
import os
import sys
import threading
from contextlib import suppress
from importlib.util import find_spec


def main() -> None:
    if not all(map(find_spec, ("typer", "rich", "starlette", "uvicorn", "sortedcontainers"))):
        sys.exit(
            "s3rdma: the command needs the cli extra: pip install 's3rdma[cli]', "
            "or in the source tree pip install '.[cli]'"
        )
    from s3rdma.cli.app import run

    if isinstance(sys.stdout, io.TextIOWrapper):  # A key need not fit the locale.
        sys.stdout.reconfigure(errors="backslashreplace")
    status = run(sys.argv[1:])
    if status and threading.active_count() > 1:
        # All is cleaned up, but Python would wait for a thread that a pipe may block for ever.
        with suppress(OSError):
            sys.stdout.flush()
        os._exit(status)
    sys.exit(status)
