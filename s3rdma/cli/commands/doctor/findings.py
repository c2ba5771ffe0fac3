"""What `s3rdma doctor` has to say of one check."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import Self

from s3rdma.errors import S3RdmaError

_SEMICOLON_OUTSIDE_BRACKETS = re.compile(r"; (?![^(]*\))")


class Status(StrEnum):
    OK = "ok"
    WARNING = "warning"
    FAILED = "failed"
    SKIPPED = "skipped"


@dataclass(frozen=True, slots=True)
class Finding:
    check: str
    status: Status
    summary: str
    next_step: str | None = None
    details: Sequence[str] = ()
    node: str | None = None  # Its URL, where there are several.

    @classmethod
    def failure(cls, check: str, error: S3RdmaError) -> Self:
        """From an error of ours whose message is a cause, a semicolon and a remedy."""
        cause, *remedy = _SEMICOLON_OUTSIDE_BRACKETS.split(error.message, 1)
        return cls(check, Status.FAILED, cause, "".join(remedy) or "correct that, and try again")

    def lines(self) -> Iterator[str]:
        heading = f"{self.status:8} {self.check:10} "
        yield heading + (f"{self.node}: " if self.node else "") + self.summary
        for line in (*self.details, *([f"next: {self.next_step}"] if self.next_step else ())):
            yield " " * len(heading) + line
