"""Flags that several commands have."""

from typing import Annotated

from typer import Option

AsJson = Annotated[bool, Option("--json", help="Print one JSON object to a line.")]
DryRun = Annotated[bool, Option("--dryrun", help="Say what would be done, and change nothing.")]
Quiet = Annotated[bool, Option("--quiet", "-q", help="Print errors only.")]
Recursive = Annotated[
    bool, Option("--recursive", "-r", help="Take everything under the folder or prefix.")
]
