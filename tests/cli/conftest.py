import functools
import json
import subprocess
import sys
from typing import NamedTuple

import boto3
import pytest

from s3rdma.cli.app import run
from s3rdma.server.service import DEFAULT_CREDENTIALS
from s3rdma.testing import Server
from tests.faults.injector import Injector


class Outcome(NamedTuple):
    status: int
    data: bytes
    err: str

    @property
    def out(self):
        return self.data.decode()

    @property
    def records(self):
        return [json.loads(line) for line in self.out.splitlines()]

    def complaint(self, status):
        """The one line that a failure prints."""
        assert self.status == status, self.err
        [line] = self.err.splitlines()
        assert line.startswith("s3rdma: ")
        return line


@pytest.fixture
def faults():
    return Injector(DEFAULT_CREDENTIALS)


@pytest.fixture
def server(faults):
    with Server(buckets=["bucket"], middleware=faults) as server:
        yield server


@pytest.fixture
def cli(server, capfdbinary, monkeypatch, tmp_path):
    """Runs the command in this process, in an empty folder, against the test's server."""
    monkeypatch.setenv("AWS_ENDPOINT_URL", server.endpoint_url)
    monkeypatch.chdir(tmp_path)

    def invoke(*arguments):
        status = run([str(argument) for argument in arguments])
        out, err = capfdbinary.readouterr()
        return Outcome(status, out, err.decode())

    return invoke


@pytest.fixture
def spawn(server, tmp_path):
    """Starts the command as a process of its own."""
    started = []

    def start(*arguments, **streams):
        command = [sys.executable, "-m", "s3rdma", "--endpoint-url", server.endpoint_url]
        streams = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE) | streams
        started.append(subprocess.Popen([*command, *arguments], cwd=tmp_path, **streams))
        return started[-1]

    yield start
    for process in started:
        with process:
            process.kill()


# A session takes longer to load its models than most of these tests take to run.
shared_session = functools.cache(boto3.Session)


class Bucket:
    """The server's bucket, as stock boto3 sees it."""

    def __init__(self, server):
        self.s3 = shared_session().client("s3", endpoint_url=server.endpoint_url)

    def fill(self, objects):
        for key, data in objects.items():
            self.s3.put_object(Bucket="bucket", Key=key, Body=data)

    def names(self):
        listed = self.s3.list_objects_v2(Bucket="bucket")
        return [entry["Key"] for entry in listed.get("Contents", [])]

    def contents(self):
        return {k: self.s3.get_object(Bucket="bucket", Key=k)["Body"].read() for k in self.names()}


@pytest.fixture
def bucket(server):
    return Bucket(server)
