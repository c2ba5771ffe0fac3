"""What commands print, and the status that they exit with."""

import json
import sys
from enum import IntEnum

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


def exit_code(error: BaseException) -> ExitCode:
    codes = (code for kind, code in _EXIT_CODES.items() if isinstance(error, kind))
    return next(codes, ExitCode.FAILED)


def printable(text: object) -> str:
    """One line with no escape codes. Whoever wrote a key must not control the terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text))


def say(text: object) -> None:
    print(printable(text))


def say_json(**fields: object) -> None:
    """One line of ASCII, from which any key comes back exactly."""
    print(json.dumps(fields).replace("\x7f", r"\u007f"))


def complain(problem: object) -> None:
    if isinstance(problem, OSError) and problem.strerror:
        name = problem.filename2 or problem.filename
        problem = f"{name}: {problem.strerror}" if name else problem.strerror
    print(f"s3rdma: {printable(problem)}", file=sys.stderr)
