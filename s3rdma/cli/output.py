"""What commands print, and the status that they exit with."""

import json
import os
import re
import sys
from dataclasses import dataclass
from enum import IntEnum
from typing import TextIO

from s3rdma import errors


class ExitCode(IntEnum):
    FAILED = 1
    USAGE = 2
    NOT_FOUND = 3
    DENIED = 4
    UNREACHABLE = 5
    NO_RDMA = 6
    INTEGRITY = 7
    CONFIGURATION = 8
    INTERRUPTED = 130
    BROKEN_PIPE = 141
    TERMINATED = 143


# The first that matches counts. The built-in classes cover local files and objects alike.
_EXIT_CODES: dict[type[BaseException], ExitCode] = {
    errors.InvalidArgumentError: ExitCode.USAGE,
    FileNotFoundError: ExitCode.NOT_FOUND,
    PermissionError: ExitCode.DENIED,
    errors.TransportError: ExitCode.UNREACHABLE,
    errors.RdmaUnavailableError: ExitCode.NO_RDMA,
    errors.IntegrityError: ExitCode.INTEGRITY,
    errors.ConfigurationError: ExitCode.CONFIGURATION,
}


# The client's remedies name its arguments. Here they are options.
_OPTIONS = {
    r"profile=, credentials= or anonymous=True": "--profile or --no-sign-request",
    r"\bendpoint_url\b=?": "--endpoint-url",
    r"\bmax_attempts\b=?": "--max-attempts",
    r"\bverify=": "--ca-bundle",
    r"\brequire_rdma\b(=True)?": "--require-rdma",
    r"\brdma=(?=['\"])": "--rdma ",
}
_ABOUT_OPTIONS = (errors.ConfigurationError, errors.TransportError, errors.RdmaUnavailableError)


def exit_code(error: BaseException) -> ExitCode:
    codes = (code for kind, code in _EXIT_CODES.items() if isinstance(error, kind))
    return next(codes, ExitCode.FAILED)


def printable(text: object) -> str:
    """One line with no escape codes. Whoever wrote a key must not control the terminal."""
    line = str(text)
    if line.isprintable():
        return line
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in line)


def say(text: object, file: TextIO | None = None) -> None:
    print(printable(text), file=file)


def say_json(file: TextIO | None = None, /, **fields: object) -> None:
    """One line of ASCII, from which any key comes back exactly."""
    print(json.dumps(fields), file=file)


def complain(problem: object) -> None:
    if isinstance(problem, OSError) and problem.strerror:
        name = problem.filename2 or problem.filename
        problem = f"{name}: {problem.strerror}" if name else problem.strerror
    elif isinstance(problem, _ABOUT_OPTIONS):
        for argument, option in _OPTIONS.items():
            problem.message = re.sub(argument, option, problem.message)
    say(f"s3rdma: {problem}", sys.stderr)


def human_size(size: float) -> str:
    for unit in ("B", "KiB", "MiB", "GiB"):
        if size < 1024:
            return f"{size:.{unit != 'B':d}f} {unit}"
        size /= 1024
    return f"{size:,.1f} TiB"


def abandon_stdout() -> ExitCode:
    """Its reader has gone, as after `| head`. Python would fail to flush it on exit, and say so."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return ExitCode.BROKEN_PIPE


@dataclass(frozen=True, slots=True, kw_only=True)
class Changes:
    dryrun: bool
    quiet: bool
    as_json: bool

    def tell(self, action: str, target: object) -> None:
        if self.quiet:
            return
        if self.as_json:
            say_json(action=action, target=str(target), **{"dryrun": True} if self.dryrun else {})
        else:
            say(f"{'(dryrun) ' if self.dryrun else ''}{action}: {target}")
