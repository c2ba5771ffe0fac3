"""OpenTelemetry spans and counters, if opentelemetry-api is installed. docs/observability.md
lists them. Without it, nothing is wrapped and nothing is counted."""

import functools
import inspect
from collections import Counter
from collections.abc import Callable, Coroutine, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, TypeVar, cast

from s3rdma.models import Fallback, TransferResult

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


def traced(verb: Verb) -> Verb:
    """Give each call of a method a span, for the object that its arguments or its owner name."""
    if not INSTALLED:
        return verb
    name, signature = f"s3rdma.{verb.__name__.lstrip('_')}", inspect.signature(verb)

    @functools.wraps(verb)
    async def call_in_span(*args: Any, **kwargs: Any) -> Any:
        span = _tracer.start_span(name, kind=trace.SpanKind.CLIENT)
        if not span.is_recording():
            return await verb(*args, **kwargs)
        with _recording(span):
            arguments = signature.bind(*args, **kwargs).arguments
            owner = arguments.get("upload", arguments["self"])
            for part in ("bucket", "key"):
                if isinstance(value := arguments.get(part, getattr(owner, part, None)), str):
                    span.set_attribute(f"aws.s3.{part}", value)
            return await verb(*args, **kwargs)

    return cast(Verb, call_in_span)


@contextmanager
def _recording(span: "trace.Span") -> Iterator[None]:
    call = _Call()
    token = _current_call.set(call)
    with trace.use_span(span, end_on_exit=True):
        try:
            yield
        finally:
            _current_call.reset(token)
            moved = call.bytes_by_path
            span.set_attribute("s3rdma.retries", call.retries)
            if moved:
                path = "+".join(sorted(moved, key="http".__eq__))
                _describe(span, path, moved.total() - moved["http"], moved["http"], call.reasons)


@contextmanager
def stream_span(bucket: str, key: str, result: Callable[[], TransferResult]) -> Iterator[None]:
    """Never the current span, since the caller's own code runs while a stream is open."""
    if not INSTALLED:
        yield
        return
    where = {"aws.s3.bucket": bucket, "aws.s3.key": key}
    with _tracer.start_span("s3rdma.stream", kind=trace.SpanKind.CLIENT, attributes=where) as span:
        try:
            yield
        finally:
            read = result()
            _describe(span, read.path, read.rdma_bytes, read.http_bytes, map(str, read.fallbacks))


def _describe(
    span: "trace.Span", path: str, rdma_bytes: int, http_bytes: int, reasons: Iterable[str]
) -> None:
    span.set_attribute("s3rdma.path", path)
    span.set_attribute("s3rdma.rdma_bytes", rdma_bytes)
    span.set_attribute("s3rdma.http_bytes", http_bytes)
    span.set_attribute("s3rdma.fallbacks", sorted(reasons))
