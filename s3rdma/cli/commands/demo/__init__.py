"""`s3rdma demo`."""

from pathlib import Path
from typing import Annotated

from typer import Argument


def demo(
    file: Annotated[
        Path | None, Argument(exists=True, dir_okay=False, help="By default, 128 MiB of noise.")
    ] = None,
) -> None:
    """Upload a file to the embedded server, read it back whole and by range, and compare."""
    from s3rdma.cli.commands.demo.steps import run_demo

    run_demo(file)
