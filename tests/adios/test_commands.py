import io
import json

import pytest

from s3rdma import SyncClient
from s3rdma.cli.app import run
from tests.adios.datasets import BUCKET, assert_reads, write


@pytest.fixture
def adios(capsys, monkeypatch):
    def adios(line, answer=""):
        monkeypatch.setattr("sys.stdin", io.StringIO(answer))
        status = run(["adios", *line.split()])
        return status, "".join(capsys.readouterr())

    return adios


@pytest.fixture
def bucket(server):
    with SyncClient(server.endpoint_url, rdma="off") as client:
        yield client


@pytest.fixture
def offload(adios, server):
    line = f"offload ./sim.bp/ --bucket {BUCKET} --endpoint-url {server.endpoint_url}"
    return lambda more="", answer="": adios(f"{line} {more}", answer)


def count(bucket):
    return len(list(bucket.list(BUCKET, "sim.bp/")))


def test_a_datasets_life(sim, adios, offload, bucket, server):
    status, output = offload("--remove-local")
    assert (status, count(bucket), (sim / "data.0").exists()) == (0, 12, False)
    assert "bytes by HTTP" in output
    status, output = adios("check sim.bp --read-back")
    assert status == 0
    assert f"Using {server.endpoint_url}, from the sidecar" in output
    assert adios("truncate sim.bp --after-steps -2 --yes")[0] == 0
    assert adios("finalize sim.bp")[1].startswith("Nothing to do")
    assert adios("restore sim.bp")[0] == 0
    assert adios("rm sim.bp", answer="y\n")[0] == 0
    assert count(bucket) == 0
    assert_reads(sim, range(11))


@pytest.mark.parametrize("line", ["truncate sim.bp --after-steps 3", "rm sim.bp"])
def test_deleting_shows_its_plan_and_needs_a_yes(sim, adios, offload, bucket, line):
    offload()
    cases = [("", "", 2), ("", "\n", 1), ("", "no\n", 1), ("--dryrun --yes", "", 0)]
    for flags, answer, expected in cases:
        status, output = adios(f"{line} {flags}", answer)
        assert (status, count(bucket)) == (expected, 12)
        assert "... sim.bp/data.0.11 (" in output


def test_replacing_needs_the_flag_and_a_yes(sim, offload, bucket):
    offload()
    write(sim, range(2), run=1)
    for flags, expected in [("--yes", 1), ("--replace", 2)]:
        status, output = offload(flags)
        assert (status, count(bucket)) == (expected, 12)
        assert "only copy of another dataset" in output
    assert (offload("--replace", "yes\n")[0], count(bucket)) == (0, 2)


def test_check_fails_on_a_gap(sim, adios, offload, bucket):
    offload()
    bucket.delete(BUCKET, "sim.bp/data.0.10")
    status, output = adios("check sim.bp")
    assert status == 7
    assert "'sim.bp/data.0.10' is missing" in output
    assert "lacks the data of step 10" in output
    report = json.loads(adios("check sim.bp --json")[1].splitlines()[0])
    assert (report["ok"], report["intact_steps"]) == (False, 10)


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("offload nowhere.bp --bucket b", 3, "nowhere.bp: No such file or directory"),
        ("offload . --bucket b", 3, ".: not a BP5 dataset: it has no md.idx"),
        ("offload sim.bp", 2, "no bucket is known for sim.bp"),
        ("offload sim.bp --bucket s3://b", 2, "not a bucket name"),
        ("restore sim.bp", 1, "sim.bp/s3.json does not exist"),
        ("check s3://b/sim.bp", 2, "not the path of a dataset's folder"),
    ],
)
def test_mistakes(sim, adios, line, status, message):
    result = adios(f"{line} --endpoint-url http://127.0.0.1:1")
    assert result[0] == status
    assert message in result[1]
