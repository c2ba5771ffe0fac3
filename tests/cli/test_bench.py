import signal
import time

from tests.support.data import operations

QUICK = ("--size", "64KiB", "--concurrency", "2", "--duration", "0.05")


def test_both_paths_are_measured_and_nothing_is_left(cli, bucket):
    bucket.fill({"runs/keep": b"mine"})

    outcome = cli("bench", "s3://bucket/runs", "--rdma", "shm", "--json", *QUICK)

    assert [(r["operation"], r["provider"], r["rdma_share"]) for r in outcome.records] == [
        ("put", "shm", 1),
        ("put", None, 0),
        ("get", "shm", 1),
        ("get", None, 0),
    ]
    for record in outcome.records:
        assert record["bytes"] == record["calls"] * 65536 > 0
        assert 0 < record["latency_seconds"]["p50"] <= record["latency_seconds"]["p99"]
    assert bucket.contents() == {"runs/keep": b"mine"}


def test_a_declining_server_shows_as_no_share(cli, server):
    server.behaviour = "declines"
    options = ("--rdma", "shm", "--operation", "get", "--processes", "2")

    outcome = cli("bench", "s3://bucket", *options, *QUICK)

    (row,) = [line for line in outcome.out.splitlines() if line.startswith("GET  shm")]
    assert row.endswith(" 0.0%")
    assert "fell back: the server declined RDMA" in outcome.out
    assert len({r.key for r in server.requests if r.operation == "PutObject"}) == 4


def test_a_missing_bucket_is_one_line(cli):
    assert "NoSuchBucket" in cli("bench", "s3://absent", "--rdma", "off", *QUICK).complaint(3)


def test_an_interrupted_run_cleans_up(spawn, server, bucket):
    process = spawn("bench", "s3://bucket", "--size", "1KiB", "--duration", "600")
    while operations(server).count("PutObject") < 50:
        assert process.poll() is None
        time.sleep(0.05)

    process.send_signal(signal.SIGINT)

    assert process.wait() == 130
    assert bucket.names() == []
