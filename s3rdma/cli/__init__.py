"""The `s3rdma` command."""

import gc
import io
import sys
from importlib.util import find_spec


def main() -> None:
    if not all(map(find_spec, ("typer", "rich", "starlette", "uvicorn", "sortedcontainers"))):
        sys.exit(
            "s3rdma: the command needs the cli extra: pip install 's3rdma[cli]', "
            "or in the source tree pip install '.[cli]'"
        )
    _start_quickly()
    from s3rdma.cli.app import run

    if None in (sys.stdin, sys.stdout, sys.stderr):
        sys.exit("s3rdma: a standard stream is closed; redirect it to /dev/null instead")
    if isinstance(sys.stdout, io.TextIOWrapper):  # A key need not fit the locale.
        sys.stdout.reconfigure(errors="backslashreplace")
    status = run(sys.argv[1:])
    gc.freeze()  # Spares the last collections, over every module, as Python exits.
    sys.exit(status)


def _start_quickly() -> None:
    """Most commands take less time than their imports do."""
    # Imports make many objects and no garbage, and each collection would go over them again.
    gc.set_threshold(50_000)
    # httpx imports a command of its own, with rich and click, unless that fails.
    sys.modules.setdefault("httpx._main", None)  # type: ignore[arg-type]
