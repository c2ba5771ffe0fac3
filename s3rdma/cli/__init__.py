"""The `s3rdma` command."""

import io
import sys
from importlib.util import find_spec


def main() -> None:
    if not all(map(find_spec, ("typer", "rich", "starlette", "uvicorn", "sortedcontainers"))):
        sys.exit(
            "s3rdma: the command needs the cli extra: pip install 's3rdma[cli]', "
            "or in the source tree pip install '.[cli]'"
        )
    from s3rdma.cli.app import run

    if None in (sys.stdin, sys.stdout, sys.stderr):
        sys.exit("s3rdma: a standard stream is closed; redirect it to /dev/null instead")
    if isinstance(sys.stdout, io.TextIOWrapper):  # A key need not fit the locale.
        sys.stdout.reconfigure(errors="backslashreplace")
    sys.exit(run(sys.argv[1:]))
