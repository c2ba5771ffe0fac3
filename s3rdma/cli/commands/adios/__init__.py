"""`s3rdma adios`."""

import os
import sys
from collections.abc import Awaitable, Callable
from contextlib import nullcontext
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Exit, Option, Typer

from s3rdma._util.text import count_of
from s3rdma.cli.commands.adios.prompts import (
    AssumeClosed,
    Bucket,
    Dataset,
    Prefix,
    Yes,
    announce,
    ask,
    show,
    warn,
)
from s3rdma.cli.options import AsJson, Connection, DryRun, is_s3_url, with_connection
from s3rdma.cli.output import ExitCode, human_size, say, say_json
from s3rdma.cli.progress import progress_bar
from s3rdma.cli.running import run_to_completion

if TYPE_CHECKING:
    from s3rdma.adios import Plan, Transfer

app = Typer(
    help="Work with ADIOS2 BP5 datasets whose data files are in a bucket.",
    no_args_is_help=True,
    rich_markup_mode=None,
)


@app.command()
@with_connection
def offload(
    connection: Connection,
    path: Dataset,
    bucket: Bucket = None,
    prefix: Prefix = None,
    remove_local: Annotated[
        bool, Option("--remove-local", help="Delete the local data files once they are verified.")
    ] = False,
    replace: Annotated[
        bool, Option("--replace", help="Offer to delete the objects that are in the way.")
    ] = False,
    yes: Yes = False,
    assume_closed: AssumeClosed = False,
) -> None:
    """Upload the data files, verify them, and write s3.json."""
    from s3rdma import adios

    options = _options(connection, path, bucket, prefix)
    work = partial(
        adios.offload, path, remove_local=remove_local, assume_closed=assume_closed, **options
    )
    try:
        result = _transfer(work)
    except adios.PrefixInUseError as error:
        if not replace:
            raise
        _confirm(error.plan, yes)
        result = _transfer(partial(work, replace=error.plan))
    _report(f"Offloaded {path} to {result.location}", "Sent and read back", result)
    if result.removed:
        say(f"Removed {count_of(len(result.removed), 'local data file')}")
        say(f"Keep {path} safe: the objects cannot be read without its metadata")


@app.command()
@with_connection
def restore(
    connection: Connection,
    path: Dataset,
    bucket: Bucket = None,
    prefix: Prefix = None,
    assume_closed: AssumeClosed = False,
) -> None:
    """Download the data files again. The objects stay."""
    from s3rdma import adios

    options = _options(connection, path, bucket, prefix)
    result = _transfer(partial(adios.restore, path, assume_closed=assume_closed, **options))
    _report(f"Restored {path} from {result.location}", "Fetched", result)


@app.command()
@with_connection
def check(
    connection: Connection,
    path: Dataset,
    bucket: Bucket = None,
    prefix: Prefix = None,
    read_back: Annotated[
        bool, Option("--read-back", help="Read every object, and compare its checksum.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Say which steps ADIOS2 cannot read, and which object or file is at fault."""
    from s3rdma import adios

    options = _options(connection, path, bucket, prefix)
    health = run_to_completion(partial(adios.check, path, read_back=read_back, **options))
    if as_json:
        fields = ("ok", "steps", "intact_steps", "steps_without_data", "sizes", "problems")
        say_json(
            location=str(health.location),
            endpoint_url=health.location.endpoint_url,
            **{name: getattr(health, name) for name in (*fields, "warnings")},
        )
    else:
        size = human_size(sum(health.sizes.values()))
        say(f"{path}: {count_of(health.steps, 'step')}, {size} in {health.location}")
        for problem in health.problems:
            say(f"problem: {problem}")
        for warning in health.warnings:
            warn(warning)
        if read_back:
            say(f"Read {health.stats.describe_path()}")
        intact = f"Intact from the start: {count_of(health.intact_steps, 'step')}"
        say("No problems" if health.ok else intact)
    if not health.ok:
        raise Exit(ExitCode.INTEGRITY)


@app.command()
@with_connection
def truncate(
    connection: Connection,
    path: Dataset,
    after_steps: Annotated[
        int, Option(metavar="K", help="The steps to keep; -2 is all but the last, as in ADIOS2.")
    ],
    bucket: Bucket = None,
    prefix: Prefix = None,
    yes: Yes = False,
    dryrun: DryRun = False,
    assume_closed: AssumeClosed = False,
) -> None:
    """Drop the later steps, as AppendAfterSteps does."""
    from s3rdma import adios

    options = _options(connection, path, bucket, prefix)
    work = partial(adios.truncate, path, after_steps, assume_closed=assume_closed, **options)
    _plan_and_act(work, yes, dryrun)


@app.command()
@with_connection
def finalize(
    connection: Connection,
    path: Dataset,
    bucket: Bucket = None,
    prefix: Prefix = None,
    replace: Annotated[
        bool, Option("--replace", help="Do so even where an earlier run's objects exist.")
    ] = False,
    yes: Yes = False,
    dryrun: DryRun = False,
) -> None:
    """Complete the uploads of a writer that crashed in single-object mode."""
    from s3rdma import adios

    options = _options(connection, path, bucket, prefix)
    if _plan_and_act(partial(adios.finalize, path, replace=replace, **options), yes, dryrun):
        say(f"The last steps may be lost; `s3rdma adios check {path}` tells")


@app.command()
@with_connection
def rm(
    connection: Connection,
    path: Annotated[
        str, Argument(metavar="PATH", help="The dataset's folder or, if it is gone, its s3:// URL.")
    ],
    bucket: Bucket = None,
    prefix: Prefix = None,
    yes: Yes = False,
    dryrun: DryRun = False,
    assume_closed: AssumeClosed = False,
) -> None:
    """Delete a dataset's objects and its sidecar. Other local files stay."""
    from s3rdma import adios

    options = _options(connection, path, bucket, prefix)
    _plan_and_act(partial(adios.remove, path, assume_closed=assume_closed, **options), yes, dryrun)


def _options(
    connection: Connection, path: str, bucket: str | None, prefix: str | None
) -> dict[str, Any]:
    options = {**connection.client_options(), "bucket": bucket, "prefix": prefix}
    if not is_s3_url(path) and os.path.isdir(path):
        announce(path, options)
    return options


def _transfer(work: Callable[..., Awaitable["Transfer"]]) -> "Transfer":
    with progress_bar(None) if sys.stderr.isatty() else nullcontext() as advance:
        return run_to_completion(partial(work, progress=advance))


def _report(headline: str, verb: str, result: "Transfer") -> None:
    amount = f"{count_of(len(result.sizes), 'data file')}, {human_size(sum(result.sizes.values()))}"
    say(f"{headline}: {amount}, of which {human_size(result.copied_bytes)} copied now")
    say(f"{verb} {result.stats.describe_path()}")
    for warning in result.warnings:
        warn(warning)


def _plan_and_act(work: Callable[..., Awaitable["Plan"]], yes: bool, dryrun: bool) -> bool:
    plan = run_to_completion(partial(work, confirm=False))
    if dryrun or not plan:
        show(plan)
        say("Nothing was changed" if plan else "Nothing to do")
        return False
    _confirm(plan, yes)
    run_to_completion(partial(work, confirm=plan))
    say("Done")
    return True


def _confirm(plan: "Plan", yes: bool) -> None:
    show(plan)
    if not (yes or ask()):
        say("Nothing was changed")
        raise Exit(ExitCode.FAILED)
