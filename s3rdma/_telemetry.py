"""OpenTelemetry spans and counters, if opentelemetry-api is installed. docs/observability.md
lists them. Without it, nothing is wrapped and nothing is counted."""

import functools
from collections import Counter
from collections.abc import Callable, Coroutine, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, TypeVar, cast

from s3rdma.models import Fallback

try:
    from opentelemetry import metrics, trace
except ImportError:
    INSTALLED = False
else:
    INSTALLED = True
    _tracer = trace.get_tracer("s3rdma")
    _meter = metrics.get_meter("s3rdma")
    _bytes = _meter.create_counter("s3rdma.bytes", "By", "Object bytes moved, by path")
    _fallbacks = _meter.create_counter("s3rdma.fallbacks", "{request}", "Fallbacks, by reason")
    _retries = _meter.create_counter("s3rdma.retries", "{request}", "Requests sent again")

Verb = TypeVar("Verb", bound=Callable[..., Coroutine[Any, Any, Any]])


@dataclass(slots=True)
class _Call:
    bytes_by_path: Counter[str] = field(default_factory=Counter)
    reasons: set[str] = field(default_factory=set)
    retries: int = 0


_current_call: ContextVar[_Call | None] = ContextVar("s3rdma call", default=None)


def count_bytes(path: str, nbytes: int, reason: Fallback | None) -> None:
    if not INSTALLED:
        return
    _bytes.add(nbytes, {"s3rdma.path": path})
    if reason is not None:
        _fallbacks.add(1, {"s3rdma.fallback": reason.value})
    if call := _current_call.get():
        call.bytes_by_path[path] += nbytes
        call.reasons.update([reason.value] if reason else ())


def count_retry() -> None:
    if INSTALLED:
        _retries.add(1)
        if call := _current_call.get():
            call.retries += 1
