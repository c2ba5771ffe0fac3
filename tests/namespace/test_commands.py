import json
import os
from pathlib import Path

import pytest

from s3rdma.cli.app import run


@pytest.fixture
def ns(server, prefix, new_store, capfd, monkeypatch, tmp_path):
    monkeypatch.setenv("AWS_ENDPOINT_URL", server.endpoint_url)
    monkeypatch.setenv("S3RDMA_NAMESPACE_ROOT", f"s3://bucket/{prefix}")
    monkeypatch.setenv("S3RDMA_NAMESPACE_STORE", new_store())
    monkeypatch.chdir(tmp_path)
    Path("in/empty").mkdir(parents=True)
    Path("in/f").write_text("data")

    def invoke(*arguments, status=0):
        found = run(["namespace", *arguments])
        out, err = capfd.readouterr()
        assert found == status, err
        return out + err

    return invoke


def test_a_tree_goes_in_is_renamed_and_comes_out(ns):
    assert ns("cp", "-r", "in", "ns:tmp") == "1 file, 4 B: 4 bytes by HTTP\n"
    ns("mv", "tmp", "ns:final")
    ns("mkdir", "-p", "final")
    assert "inside the server" in ns("cp", "ns:final/f", "ns:")
    listed = [line[19:].split() for line in ns("ls", "-r").splitlines()]
    assert listed == [["4", "f"], ["final/"], ["final/empty/"], ["4", "final/f"]]
    assert json.loads(ns("ls", "f", "--json"))["size"] == 4
    assert ns("cat", "f") == "data"
    assert ns("cp", "-rq", "ns:/final/", "out") == ""
    assert (Path("out/f").read_text(), Path("out/empty").is_dir()) == ("data", True)

    assert "File exists" in ns("cp", "--no-overwrite", "in/f", "ns:f", status=1)
    assert "File exists" in ns("mv", "f", "final", status=1)
    assert "not empty" in ns("rm", "final", status=1)
    assert "--recursive" in ns("cp", "ns:final", "x", status=2)
    assert "ns:" in ns("cp", "in/f", "g", status=2)
    os.mkfifo("in/pipe")
    assert "not a regular file" in ns("cp", "-r", "in", "ns:again", status=1)
    Path("linked").mkdir()
    Path("linked/f").symlink_to("../in/f")
    assert "symbolic link" in ns("cp", "-r", "ns:final", "linked", status=2)
    ns("rm", "-r", "final")
    assert ns("ls", "final", status=3) == "s3rdma: final: No such file or directory\n"


def test_fsck(ns, new_store):
    ns("cp", "in/f", "ns:d/")
    assert ns("fsck") == "1 file, 1 folder: the log agrees with the database\n"
    fresh = ("--store", new_store())
    assert "run fsck" in ns("ls", *fresh, status=8)
    assert "run with --repair" in ns("fsck", *fresh, status=7)
    assert json.loads(ns("fsck", "--repair", "--compact", "--json", *fresh))["repaired"]
    assert ns("cat", "d/f", *fresh) == "data"
