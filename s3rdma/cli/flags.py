"""Flags that several commands have, and the sizes that flags take."""

import re
from typing import Annotated

from typer import Option

from s3rdma.errors import InvalidArgumentError

_SIZE = re.compile(r"([0-9]{1,20}(?:\.[0-9]+)?) ?(?:([kmgt])(?:i?b)?|b)?", re.IGNORECASE | re.ASCII)

AsJson = Annotated[bool, Option("--json", help="Print one JSON object to a line.")]
DryRun = Annotated[bool, Option("--dryrun", help="Say what would be done, and change nothing.")]
Quiet = Annotated[bool, Option("--quiet", "-q", help="Print errors only.")]
Recursive = Annotated[
    bool, Option("--recursive", "-r", help="Take everything under the folder or prefix.")
]


def parse_size(text: str) -> int:
    """As ADIOS2's users write sizes: in any case, and with KB meaning KiB."""
    match = _SIZE.fullmatch(text.strip())
    if match is None or ("." in match[1] and not match[2]):
        raise InvalidArgumentError(f"{text!r} is not a size such as 4096, 64KB or 1.5GiB")
    unit = 1 << 10 * " kmgt".index((match[2] or " ").lower())
    return int(float(match[1]) * unit)
