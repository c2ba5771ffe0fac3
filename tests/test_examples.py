"""Every example, run as a reader would run it."""

import hashlib
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest
from fastapi.testclient import TestClient

from s3rdma.testing import Server
from tests.support.data import MIB, noise

EXAMPLES = Path(__file__).parent.parent / "examples"

OUTPUTS = {
    "quick_start": ["stored 6,000,000 bytes", "read b'hello'", "examples/hello 6000000"],
    "checkpoints": ["restored step 3, mean 1.5", "in all: 16,777,216 bytes"],
    "segmented_files": ["28 bytes in 4 segments", r"b'step 2\nstep 3\n'"],
    "accelerated_boto3": ["read 4000000 bytes", "errors are boto3's own", "in all: 8,000,000"],
}


@pytest.fixture(scope="module")
def server():
    with Server(buckets=["bucket", "demo"]) as server:
        yield server


@pytest.fixture(autouse=True)
def settings(isolated_environment, server, monkeypatch):
    monkeypatch.setenv("AWS_ENDPOINT_URL", server.endpoint_url)
    monkeypatch.setenv("BUCKET", "bucket")


def run_in_a_process(name):
    """For the examples that start processes, which import the main module again."""
    ended = subprocess.run(
        [sys.executable, EXAMPLES / f"{name}.py"], capture_output=True, text=True
    )
    assert ended.returncode == 0, ended.stderr
    return ended.stdout


def test_each_is_listed_and_tested():
    names = {path.stem for path in EXAMPLES.glob("*.py")}
    assert names == {*OUTPUTS, "blocking", "dask_cluster", "fastapi_service"}
    assert names == set(re.findall(r"\((\w+)\.py\)", (EXAMPLES / "README.md").read_text()))


@pytest.mark.parametrize("name", OUTPUTS)
def test_output(name, capsys, monkeypatch):
    monkeypatch.setattr("boto3.DEFAULT_SESSION", None)
    runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
    for line, start in zip(capsys.readouterr().out.splitlines(), OUTPUTS[name], strict=True):
        assert line.startswith(start)


def test_the_readme(capsys, monkeypatch):
    monkeypatch.setattr("boto3.DEFAULT_SESSION", None)
    readme = (EXAMPLES.parent / "README.md").read_text()
    for code in re.findall(r"```python\n(.*?)```", readme, re.DOTALL):
        exec(code, {})
    path, *sizes = capsys.readouterr().out.splitlines()
    assert path.startswith("20,971,520 bytes")
    assert sizes == ["4096", "20971520"]


def test_blocking():
    assert run_in_a_process("blocking").splitlines()[1:] == [
        f"{hashlib.sha256(bytes([number]) * 2_000_000).hexdigest()} examples/shards/{number}"
        for number in range(4)
    ]


def test_dask_cluster():
    output = run_in_a_process("dask_cluster")
    assert f"total {sum(range(1_200_000))}\n" in output
    read_by_worker = dict(re.findall(r"process (\d+) read ([\d,]+) bytes", output))
    assert len(read_by_worker) == 2
    assert "0" not in read_by_worker.values()


def test_fastapi_service():
    app, data = runpy.run_path(str(EXAMPLES / "fastapi_service.py"))["app"], noise(9 * MIB)
    with TestClient(app) as http:
        assert http.put("/objects/a/b", content=data).json()["size"] == len(data)
        assert http.get("/objects/a/b").content == data
        assert http.get("/objects/none").status_code == 404


def test_the_quick_start(capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    page = (EXAMPLES.parent / "docs" / "quick-start.md").read_text()
    for code in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
        exec(code, {})
    assert capsys.readouterr().out == "".join(re.findall(r"```text\n(.*?)```", page, re.DOTALL))
