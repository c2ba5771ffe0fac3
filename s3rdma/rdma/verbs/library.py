"""pyverbs' constants and errors, alike in every version."""

import importlib
import os
from collections.abc import Iterator
from contextlib import contextmanager
from enum import EnumType
from types import SimpleNamespace
from typing import Any

from pyverbs.pyverbs_error import PyverbsError

from s3rdma.errors import RdmaUnavailableError
from s3rdma.rdma import memlock

FAILURES: tuple[type[Exception], ...] = (PyverbsError, OSError)


def constants(module_name: str, prefix: str) -> SimpleNamespace:
    """A module's constants, less their prefix. From version 59 they are inside enum classes."""
    found: dict[str, Any] = {}
    for name, value in vars(importlib.import_module(module_name)).items():
        found.update(value.__members__ if isinstance(value, EnumType) else {name: value})
    return SimpleNamespace(
        **{name[len(prefix) :]: int(found[name]) for name in found if name.startswith(prefix)}
    )


try:
    ibv = constants("pyverbs.libibverbs_enums", "IBV_")
except ImportError:
    ibv = constants("pyverbs.enums", "IBV_")


def error_number(error: Exception) -> int | None:
    return getattr(error, "error_code", None) or getattr(error, "errno", None)


@contextmanager
def or_unavailable(problem: str, remedy: str) -> Iterator[None]:
    """Turn a verb's failure into the client's own error."""
    try:
        yield
    except FAILURES as error:
        number = error_number(error)
        # pyverbs' own text may list every attribute, the DC key among them.
        cause = os.strerror(number) if number and number > 0 else str(error).partition("\n")[0]
        raise RdmaUnavailableError(
            f"{problem} ({cause}); {memlock.blame(number) or remedy}"
        ) from None
