import json
import socket

import pytest

from s3rdma import SyncClient
from s3rdma.cli.app import run
from s3rdma.cli.commands.doctor.host import judge_memlock
from s3rdma.server.rdma import shm
from s3rdma.testing import Server
from tests.rdma.conftest import no_libibverbs  # noqa: F401
from tests.support.data import MIB, operations


@pytest.fixture
def doctor(server, capsys):
    """Gives the exit status, and the checks by name."""

    def doctor(line, url=server.endpoint_url):
        status = run(["doctor", "--json", "--endpoint-url", url, *line.split()])
        report = json.loads(capsys.readouterr().out)
        assert report["ok"] is (status == 0)
        checks = {check["check"]: check for check in report["checks"]}
        assert all(c["next_step"] for c in checks.values() if c["status"] in ("failed", "warning"))
        return status, checks

    return doctor


@pytest.fixture
def witness(server):
    with SyncClient(server.endpoint_url, rdma="off") as client:
        client.put("bucket", "data/object", b"precious")
        server.requests.clear()
        yield client


def statuses(checks):
    return {name: check["status"] for name, check in checks.items()}


def assert_untouched(witness):
    assert [entry.key for entry in witness.list("bucket")] == ["data/object"]
    assert witness.get("bucket", "data/object") == b"precious"
    assert list(witness.list_multipart_uploads("bucket")) == []


def test_with_no_libibverbs_it_says_what_to_install_and_sends_nothing(server, capsys):
    status = run(["doctor", "--endpoint-url", server.endpoint_url])

    lines = capsys.readouterr().out.splitlines()
    assert status == 6
    assert lines[0].startswith("failed   pyverbs    libibverbs cannot be loaded")
    assert lines[1].strip().startswith("next: install rdma-core")
    assert server.requests == []


def test_with_no_provider_the_bucket_is_still_tried(doctor):
    _, checks = doctor("s3://bucket --verify")

    found = statuses(checks)
    assert (found["provider"], found["bucket"], found["probes"]) == ("failed", "ok", "skipped")


def test_the_probes_store_nothing(doctor, server, witness):
    status, checks = doctor("s3://bucket/data/ --rdma shm")

    assert status == 0
    assert statuses(checks) == dict.fromkeys(["provider", "bucket", "read", "write"], "ok")
    assert "not RDMA" in checks["provider"]["summary"]
    assert {"PutObject", "CompleteMultipartUpload", "DeleteObject"}.isdisjoint(operations(server))
    assert all(request.key.startswith("data/") for request in server.requests if request.key)
    assert_untouched(witness)


@pytest.mark.parametrize("behaviour", ["accepts", "noobaa"])
def test_verify_makes_round_trips_and_cleans_up(doctor, server, witness, behaviour):
    server.behaviour = behaviour

    status, checks = doctor("s3://bucket --rdma shm --verify")

    assert (status, checks["verify"]["status"]) == (0, "ok")
    assert len(checks["verify"]["details"]) == 4
    assert_untouched(witness)


@pytest.mark.parametrize(
    ("behaviour", "reason"),
    [("declines", "declined"), ("declines-with-error", "declined"), ("unaware", "ignored")],
)
def test_a_server_without_rdma_is_named_as_the_cause(doctor, server, witness, behaviour, reason):
    server.behaviour = behaviour

    status, checks = doctor("s3://bucket --rdma shm --verify")

    assert status == 6
    for name in ("read", "write", "verify"):
        assert checks[name]["status"] == "failed"
        assert reason in checks[name]["summary"]
        assert "enable RDMA on the server" in checks[name]["next_step"]
    assert_untouched(witness)


def test_each_node_is_tried_alone(server, capsys):
    with Server(buckets=["bucket"], behaviour="unaware") as unaware:
        nodes = [server.endpoint_url, unaware.endpoint_url]
        flags = [f"--endpoint-url={node}" for node in nodes]
        status = run(["doctor", "s3://bucket", "--json", "--rdma=shm", *flags])

    checks = json.loads(capsys.readouterr().out)["checks"]
    writes = [(check["node"], check["status"]) for check in checks if check["check"] == "write"]
    assert (status, writes) == (6, [(nodes[0], "ok"), (nodes[1], "failed")])


def test_a_failed_transfer_shows_the_servers_answer(doctor, witness, monkeypatch):
    async def fail(*_):
        raise OSError("no route")

    monkeypatch.setattr(shm._Window, "write", fail)

    _, checks = doctor("s3://bucket --rdma shm")

    assert "no route (HTTP 500, InternalError" in checks["read"]["details"][0]
    assert "rping" in checks["read"]["next_step"]


def test_verify_catches_a_fault_that_would_cancel_out(doctor, server, witness, monkeypatch):
    server.behaviour = "noobaa"  # It checks no checksums.
    read, write = shm._Window.read, shm._Window.write

    async def read_backwards(window, offset, count):
        return (await read(window, offset, count))[::-1]

    monkeypatch.setattr(shm._Window, "read", read_backwards)
    monkeypatch.setattr(
        shm._Window, "write", lambda window, at, data: write(window, at, data[::-1])
    )

    status, checks = doctor("s3://bucket --rdma shm --verify")

    assert (status, checks["verify"]["status"]) == (6, "failed")
    assert "other bytes" in checks["verify"]["summary"]
    assert_untouched(witness)


def test_read_only_credentials_pass_if_there_is_something_to_read(doctor):
    def read_only(app):
        async def guarded(scope, receive, send):
            if scope["method"] != "POST":
                return await app(scope, receive, send)
            await send({"type": "http.response.start", "status": 403})
            body = b"<Error><Code>AccessDenied</Code></Error>"
            return await send({"type": "http.response.body", "body": body})

        return guarded

    with Server(buckets=["bucket"], middleware=read_only) as server:
        status, checks = doctor("s3://bucket --rdma shm", server.endpoint_url)
        assert (status, checks["write"]["status"]) == (6, "failed")

        with SyncClient(server.endpoint_url, rdma="off") as client:
            client.put("bucket", "object", b"data")
        status, checks = doctor("s3://bucket --rdma shm", server.endpoint_url)
        assert (status, checks["write"]["status"]) == (0, "warning")


def test_a_missing_bucket_and_wrong_credentials(doctor, monkeypatch):
    assert "bucket's name" in doctor("s3://absent --rdma shm")[1]["bucket"]["next_step"]

    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "wrong")
    status, checks = doctor("s3://bucket --rdma shm")

    assert (status, checks["bucket"]["status"]) == (6, "failed")
    assert "credentials" in checks["bucket"]["next_step"]


def test_an_endpoint_that_does_not_answer(doctor):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        _, checks = doctor("s3://bucket --rdma shm", f"http://127.0.0.1:{deaf.getsockname()[1]}")

    assert "server is running" in checks["bucket"]["next_step"]


@pytest.mark.parametrize("line", ["--verify", "bucket", "--dc-key xyz", "--port 0", "--rc-peer x"])
def test_bad_usage(server, line, capsys):
    assert run(["doctor", "--endpoint-url", server.endpoint_url, *line.split()]) == 2
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize(
    ("limit", "status"),
    [(None, "ok"), (512 * MIB, "ok"), (64 * MIB, "warning"), (8 * MIB, "failed"), (0, "failed")],
)
def test_memlock(limit, status):
    assert judge_memlock(limit).status == status
