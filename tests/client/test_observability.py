import logging
import subprocess
import sys

import pytest
from opentelemetry import metrics, trace
from opentelemetry.sdk.metrics import Counter, MeterProvider
from opentelemetry.sdk.metrics.export import AggregationTemporality, InMemoryMetricReader
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter
from starlette.responses import Response

import s3rdma
from s3rdma import files
from s3rdma.testing import Server
from tests.support.data import MIB, PART, noise


@pytest.fixture(scope="module")
def installed_sdk():
    exporter, provider = InMemorySpanExporter(), TracerProvider()
    reader = InMemoryMetricReader({Counter: AggregationTemporality.DELTA})
    provider.add_span_processor(SimpleSpanProcessor(exporter))
    trace.set_tracer_provider(provider)
    metrics.set_meter_provider(MeterProvider(metric_readers=[reader]))
    yield exporter, reader
    exporter.shutdown()


@pytest.fixture
def sdk(installed_sdk):
    """With nothing left from earlier tests: a process can set its providers only once."""
    exporter, reader = installed_sdk
    exporter.clear()
    reader.get_metrics_data()
    return installed_sdk


def counters(reader):
    data = reader.get_metrics_data()
    found = data.resource_metrics[0].scope_metrics[0].metrics if data else []
    return {
        (metric.name, *point.attributes.values()): point.value
        for metric in found
        for point in metric.data.data_points
    }


def failing_the_first_delete(app):
    failures = [Response(status_code=503)]

    async def wrapped(scope, receive, send):
        chosen = scope["method"] == "DELETE" and not scope["query_string"] and failures
        await (failures.pop() if chosen else app)(scope, receive, send)

    return wrapped


async def test_spans_and_counters_tell_path_bytes_reasons_and_retries(sdk):
    exporter, reader = sdk
    with Server(buckets=["bucket"], middleware=failing_the_first_delete) as server:
        async with server.client(rdma="shm", part_size=PART) as client:
            await client.put("bucket", "key", noise(2 * PART))
            server.behaviour = "declines"
            await client.get("bucket", key="key", length=MIB)
            async with client.stream("bucket", "key", length=5) as chunks:
                assert len(await anext(chunks)) == 5
            await client.delete("bucket", "key")
            with pytest.raises(s3rdma.NotFoundError):
                await client.head("bucket", "key")

    put, get, stream, delete, head = exporter.get_finished_spans()
    assert put.name == "s3rdma.put"
    assert dict(put.attributes) == {
        "aws.s3.bucket": "bucket",
        "aws.s3.key": "key",
        "s3rdma.path": "shm",
        "s3rdma.rdma_bytes": 2 * PART,
        "s3rdma.http_bytes": 0,
        "s3rdma.fallbacks": (),
        "s3rdma.retries": 0,
    }
    assert get.attributes["s3rdma.path"] == "http"
    assert get.attributes["s3rdma.fallbacks"] == ("declined",)
    assert (stream.name, stream.attributes["s3rdma.http_bytes"]) == ("s3rdma.stream", 5)
    assert delete.attributes["s3rdma.retries"] == 1
    assert head.status.status_code is trace.StatusCode.ERROR
    assert counters(reader) == {
        ("s3rdma.bytes", "shm"): 2 * PART,
        ("s3rdma.bytes", "http"): MIB + 5,
        ("s3rdma.fallbacks", "declined"): 1,
        ("s3rdma.retries",): 1,
    }


async def test_a_read_across_segments_is_one_span(sdk):
    exporter, _ = sdk
    with Server(buckets=["bucket"]) as server:
        async with server.client(rdma="shm") as client:
            await client.put("bucket", "key.0", noise(2 * MIB))
            await client.put("bucket", "key.1", b"tail")
            async with files.open(client, "bucket", "key") as file:
                exporter.clear()
                await file.read()

    [span] = exporter.get_finished_spans()
    assert span.name == "s3rdma.get_into"
    assert dict(span.attributes) == {
        "aws.s3.bucket": "bucket",
        "aws.s3.key": "key",
        "s3rdma.path": "shm+http",
        "s3rdma.rdma_bytes": 2 * MIB,
        "s3rdma.http_bytes": 4,
        "s3rdma.fallbacks": (),
        "s3rdma.retries": 0,
    }


def test_without_opentelemetry_no_verb_is_wrapped():
    program = (
        "import sys; sys.modules['opentelemetry'] = None; import s3rdma;"
        "print(hasattr(s3rdma.Client.get, '__wrapped__'))"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "False\n"
    assert hasattr(s3rdma.Client.get, "__wrapped__")


async def test_the_log_tells_of_a_fallback_and_holds_no_secret(server, client, caplog):
    server.behaviour = "declines"
    with caplog.at_level(logging.DEBUG, "s3rdma"):
        await client.put("bucket", "key", noise(MIB))

    assert "fell back to HTTP: the server declined RDMA" in caplog.text
    (token,) = [r.headers["x-amz-rdma-token"] for r in server.requests if r.proposed]
    assert token[-32:] not in caplog.text
    assert server.credentials.secret_key not in caplog.text
