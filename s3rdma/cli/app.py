"""The commands, and how their failures are shown."""

import sys

import typer

from s3rdma.cli.demo import demo
from s3rdma.cli.serve import serve
from s3rdma.errors import S3RdmaError

app = typer.Typer(
    help="An S3 client that moves bytes by RDMA, and falls back to HTTP unaided.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
app.command()(serve)
app.command()(demo)


def run() -> None:
    try:
        app(prog_name="s3rdma")
    except (S3RdmaError, OSError) as error:
        sys.exit(f"s3rdma: {error}")
