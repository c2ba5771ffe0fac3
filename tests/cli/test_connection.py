import socket

import pytest

from s3rdma.cli.options import Connection, S3Url
from s3rdma.testing import Server
from tests.faults.injector import refuse


@pytest.mark.parametrize(
    ("text", "bucket", "key"),
    [
        ("s3://b", "b", ""),
        ("S3://b/", "b", ""),
        ("s3://b//a/../%41?x#y ", "b", "/a/../%41?x#y "),
    ],
)
def test_a_key_is_taken_literally(text, bucket, key):
    assert S3Url.parse(text) == (bucket, key)


def test_options_may_come_before_the_command(cli, server, monkeypatch):
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    assert "--profile or --no-sign-request" in cli("ls").complaint(8)
    with open("credentials", "w") as file:
        file.write("[ls]\naws_access_key_id = s3rdma\naws_secret_access_key = s3rdma-secret\n")
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", "credentials")
    assert cli("--profile", "ls", "--region=eu-west-3", "ls", "--", "s3://bucket").status == 0
    assert "/eu-west-3/s3/" in server.requests[-1].headers["authorization"]


def test_a_wrong_secret_is_denied_and_not_shown(cli, monkeypatch):
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "hunter2")
    assert "hunter2" not in cli("ls").complaint(4)


@pytest.fixture
def no_retries(monkeypatch):
    options = Connection.client_options
    monkeypatch.setattr(Connection, "client_options", lambda c: options(c) | {"max_attempts": 1})


def test_no_server(cli, no_retries):
    with socket.socket() as not_listening:
        not_listening.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{not_listening.getsockname()[1]}"
        assert "--endpoint-url" in cli("ls", "--endpoint-url", url).complaint(5)


def test_certificates_are_checked_unless_told_otherwise(cli, certificates, no_retries):
    authority, chain = certificates
    with Server(certificate=chain) as server:
        command = ["ls", "--endpoint-url", server.endpoint_url]
        assert "--ca-bundle" in cli(*command).complaint(5)
        assert cli(*command, "--ca-bundle", authority).status == 0
        assert cli(*command, "--no-verify-ssl").status == 0


def test_max_attempts_is_obeyed(cli, faults):
    faults.add(refuse(500, "InternalError"), times=None)
    cli("--max-attempts", 2, "ls", "s3://bucket").complaint(1)
    assert len(faults.calls) == 2


def test_several_endpoints_are_nodes_of_one_store(cli, server):
    with socket.socket() as not_listening:
        not_listening.bind(("127.0.0.1", 0))
        down = f"http://127.0.0.1:{not_listening.getsockname()[1]}"
        for first, second in [(down, server.endpoint_url), (server.endpoint_url, down)]:
            assert cli("--endpoint-url", first, "ls", "--endpoint-url", second).status == 0
