"""Finding the command that is asked for, and showing its failure in one line."""

import os
import sys
from collections.abc import Sequence
from importlib import import_module
from typing import Annotated

import typer

from s3rdma.cli.commands import completion
from s3rdma.cli.filtering import OrderedCommand
from s3rdma.cli.output import ExitCode, abandon_stdout, complain, exit_code
from s3rdma.errors import S3RdmaError

# Each is the function of that name, or the `app`, in the module of that name. Only the one that
# runs is imported, so the summaries for `--help` are here.
COMMANDS = {
    "cp": "Copy files and objects.",
    "sync": "Bring a folder or a prefix up to date.",
    "mv": "Move files and objects.",
    "ls": "List buckets, or the objects under a prefix.",
    "du": "Add up the sizes of the objects under a prefix.",
    "cat": "Write objects to standard output.",
    "rm": "Delete objects.",
    "mb": "Make a bucket.",
    "rb": "Remove a bucket.",
    "presign": "Print a URL that works without credentials.",
    "doctor": "Find out whether RDMA works here, and what to do if not.",
    "adios": "Work with ADIOS2 datasets in a bucket.",
    "namespace": "Work with a tree whose folders are renamed atomically.",
    "mount": "Mount a bucket as a file system.",
    "serve": "Run an S3 server for development and tests.",
    "demo": "Send a file to the embedded server and back.",
    "bench": "Measure throughput and CPU time against a server.",
    "completion": "Print the script that completes commands in a shell.",
}
_OPTIONS_WITH_VALUES = (
    "--endpoint-url",
    "--profile",
    "--region",
    "--ca-bundle",
    "--rdma",
    "--max-attempts",
)


def run(arguments: Sequence[str]) -> int:
    """Returns the exit status."""
    arguments = _command_first(list(arguments) or ["--help"])
    try:
        status = _build(arguments[0])(arguments, prog_name="s3rdma", standalone_mode=False)
        sys.stdout.flush()
    except typer.TyperException as error:
        return _explain_usage(error)
    except (typer.Abort, KeyboardInterrupt):
        return ExitCode.INTERRUPTED
    except BrokenPipeError:
        return abandon_stdout()
    except (S3RdmaError, OSError) as error:
        complain(error)
        return exit_code(error)
    return int(status or 0)


def _command_first(arguments: list[str]) -> list[str]:
    """The AWS CLI takes options before the command too."""
    start = 0
    while start < len(arguments) and arguments[start].startswith("-"):
        start += 2 if arguments[start] in _OPTIONS_WITH_VALUES else 1
    options, rest = arguments[:start], arguments[start:]
    end = rest.index("--") if "--" in rest else len(rest)
    return [*rest[:end], *options, *rest[end:]]


def _build(wanted: str) -> typer.Typer:
    is_completing = completion.VARIABLE in os.environ  # The shell's words may name any command.
    app = typer.Typer(
        callback=_root,
        add_completion=is_completing,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,  # Importing rich would double the time that help takes.
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )
    for name, summary in COMMANDS.items():
        if name != wanted and not is_completing:
            app.command(name, help=summary)(lambda: None)
            continue
        module = import_module(f"s3rdma.cli.commands.{name}")
        if hasattr(module, name):
            app.command(name, cls=OrderedCommand)(getattr(module, name))
        else:
            app.add_typer(module.app, name=name)
    return app


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"s3rdma {version('s3rdma')}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """An S3 client that moves bytes by RDMA, and falls back to HTTP unaided."""


def _explain_usage(error: typer.TyperException) -> int:
    context, message = getattr(error, "ctx", None), error.format_message()
    if message.startswith("Usage:"):  # A group of commands, given none of them.
        print(message, file=sys.stderr)
    else:
        hint = f" See '{context.command_path} --help'." if context else ""
        complain(" ".join(message.split()) + hint)
    return error.exit_code
