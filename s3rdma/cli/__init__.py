"""The `s3rdma` command."""

import sys
from importlib.util import find_spec


def main() -> None:
    if not all(map(find_spec, ("typer", "rich", "starlette", "uvicorn", "sortedcontainers"))):
        sys.exit(
            "s3rdma: the command needs the cli extra; in the source tree: pip install '.[cli]'"
        )
    from s3rdma.cli.app import run

    sys.exit(run(sys.argv[1:]))
