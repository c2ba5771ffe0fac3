"""What the commands that work on ADIOS2 datasets have in common."""

import sys
from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from s3rdma.cli.output import say
from s3rdma.errors import InvalidArgumentError

if TYPE_CHECKING:
    from s3rdma.adios import Plan

# A str, since the key is made from the path as it was typed.
Dataset = Annotated[str, Argument(metavar="PATH", help="The dataset's folder, such as sim.bp.")]
Bucket = Annotated[
    str | None, Option(metavar="NAME", help="By default the sidecar's, or $ADIOS2_AWS_BUCKET.")
]
Prefix = Annotated[
    str | None, Option(metavar="KEY", help="By default the sidecar's, or the path as typed.")
]
Yes = Annotated[bool, Option("--yes", "-y", help="Carry out the plan without asking.")]
AssumeClosed = Annotated[
    bool, Option("--assume-closed", help="The writer has crashed, and is not running.")
]


def warn(text: object) -> None:
    say(f"warning: {text}", sys.stderr)


def announce(path: str, options: Mapping[str, Any]) -> None:
    """A sidecar may be a stranger's, so its endpoint is shown before anything is signed for it."""
    from s3rdma.adios.folder import Folder
    from s3rdma.adios.settings import resolve
    from s3rdma.s3.endpoint import Endpoint

    sidecar = Folder(path).read_sidecar()
    if sidecar and not options["endpoint_url"]:
        location = resolve(path, sidecar, options)
        if location.endpoint_url:
            whose = "the sidecar" if sidecar.endpoint else "$AWS_ENDPOINT"
            say(f"Using {Endpoint.parse(location.endpoint_url)}, from {whose}", sys.stderr)


def show(plan: "Plan") -> None:
    if plan:
        where = plan.location and (plan.location.endpoint_url or "AWS")
        say(f"Plan, at {where}:" if where else "Plan:")
    for action in plan.actions:
        say(f"  {action}")
    sys.stdout.flush()
    for warning in plan.warnings:
        warn(warning)


def ask() -> bool:
    """The answer may be piped in. No answer is not a yes."""
    print("Go ahead? [y/N] ", end="", file=sys.stderr, flush=True)
    answer = sys.stdin.readline() if sys.stdin else ""
    if not answer:
        print(file=sys.stderr)
        raise InvalidArgumentError("not confirmed, so nothing was changed; add --yes")
    return answer.strip().lower() in ("y", "yes")
