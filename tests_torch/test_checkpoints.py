"""Stock PyTorch is the witness, both ways."""

import io
import json
import pickle
import signal
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
import torch
import torch.distributed.checkpoint as dcp

import s3rdma
from s3rdma.torch import StorageReader, StorageWriter, archive
from s3rdma.torch.fetch import Fetch, Wanted
from tests.faults import injector
from tests.support.data import MIB
from tests_torch.ranks import whole_state

pytestmark = pytest.mark.filterwarnings("ignore:torch.distributed is disabled")
URL = "s3://bucket/step"


@pytest.fixture
def s3(server):
    with s3rdma.SyncClient(rdma="shm", part_size=5 * MIB, memory_limit=8 * MIB) as client:
        yield client


def save(s3, state, url=URL, planner=None, **options):
    writer = StorageWriter(url, client=s3, **options)
    dcp.save(state, storage_writer=writer, planner=planner)
    return writer


def load(s3, state, url=URL, planner=None):
    dcp.load(state, storage_reader=StorageReader(url, client=s3), planner=planner)
    return state


def keys(s3, prefix="step/"):
    return [entry.key for entry in s3.list("bucket", prefix)]


def upload(s3, folder):
    for path in folder.iterdir():
        s3.upload_file(path, "bucket", f"step/{path.name}")


def sample():
    dtypes = [torch.bfloat16, torch.float8_e5m2, torch.int64, torch.bool, torch.complex64]
    return {
        **{str(dtype): (torch.rand(70, 99) + 1).to(dtype) for dtype in dtypes},
        "large": torch.rand(1500, 1024),
        "transposed": torch.rand(600, 1024).T,
        "slice": torch.rand(100)[10:20],
        "negated": torch.tensor([1 + 2j]).conj().imag,
        "conjugate": torch.rand(5000, dtype=torch.complex64).conj(),
        "parameter": torch.nn.Parameter(torch.rand(3)),
        "scalar": torch.tensor(2.5),
        "empty": torch.ones(0, 3),
    }


def blank(state):
    return {name: torch.zeros(tensor.shape, dtype=tensor.dtype) for name, tensor in state.items()}


def assert_same(found, expected):
    torch.testing.assert_close(found, expected, rtol=0, atol=0)


def test_stock_pytorch_reads_ours(s3, tmp_path):
    state = sample()
    writer = save(s3, {**state, "extra": {"epoch": 3, "text": "x" * 50_000}})
    assert writer.result.rdma_bytes > 6_000_000
    for key in keys(s3):
        s3.download_file("bucket", key, tmp_path / key.removeprefix("step/"))
    for reader in (dcp.FileSystemReader(tmp_path), StorageReader(URL, client=s3)):
        found = {**blank(state), "extra": {"epoch": 0, "text": ""}}
        dcp.load(found, storage_reader=reader)
        assert found.pop("extra") == {"epoch": 3, "text": "x" * 50_000}
        assert_same(found, state)


@pytest.mark.parametrize("options", [{}, {"use_collectives": False}])
def test_we_read_stock_pytorchs_in_place(s3, tmp_path, monkeypatch, options):
    state, unpickled = sample(), []
    dcp.save(state, storage_writer=dcp.FileSystemWriter(tmp_path, thread_count=2), **options)
    upload(s3, tmp_path)
    monkeypatch.setattr(
        torch, "load", lambda *a, load=torch.load, **k: unpickled.append(1) or load(*a, **k)
    )
    assert_same(load(s3, blank(state)), state)
    assert len(unpickled) == 1  # The lazy conjugate.


def test_an_item_is_a_sound_zip_archive():
    tensor = torch.arange(5, dtype=torch.uint8)
    head, tail = archive.frame(tensor, zipfile.crc32(bytes(range(5))))
    with zipfile.ZipFile(io.BytesIO(head + bytes(range(5)) + tail)) as file:
        assert file.testzip() is None
    assert len(head) % 64 == 0


def test_an_item_of_over_4_gib(tmp_path):
    size = (4 << 30) + 5
    head, tail = archive.frame(torch.empty(size, dtype=torch.uint8, device="meta"), 0)
    with (tmp_path / "sparse").open("wb") as file:
        file.write(head)
        file.seek(size - 1, io.SEEK_CUR)
        file.write(b"\7" + tail)
    assert torch.load(tmp_path / "sparse", mmap=True)[size - 1] == 7
    stored = archive.locate(head, tail, len(head) + size + len(tail))
    assert (stored.start, stored.shape) == (len(head), (size,))


def test_targets_of_another_dtype_or_layout(s3):
    state = {"a": torch.rand(1500, 1024), "b": torch.rand(1024, 1500), "c": torch.rand(3)}
    save(s3, state)
    with torch.inference_mode():
        targets = {"a": state["a"].double() * 0, "b": torch.zeros(1500, 1024).T}
        found = load(s3, {**targets, "c": torch.zeros(3, dtype=torch.float64)})
    assert_same({name: tensor.float() for name, tensor in found.items()}, state)


@pytest.mark.parametrize("block", [(2, 4, 0, 20_000), (0, 8, 5_000, 10_000), (3, 4, 7, 8)])
def test_little_more_than_a_block_is_fetched(s3, block):
    top, bottom, left, right = block
    whole, target = torch.rand(8, 20_000), torch.zeros(bottom - top, right - left)
    save(s3, {"a": whole})
    reader = StorageReader(URL, client=s3)
    (place,) = reader.read_metadata().storage_data.values()
    wanted = Wanted("a", place.relative_path, place.offset, place.length, target, (top, left))
    fetch: Fetch = reader._run(reader._start)
    reader._run(lambda _: fetch.fill([wanted]))
    assert torch.equal(target, whole[top:bottom, left:right])
    assert fetch.counters.size < target.nbytes + 4096


def test_tied_targets_take_the_last_value(s3):
    save(s3, {"a": torch.ones(MIB), "b": torch.full((MIB,), 2.0)})
    tied = torch.zeros(MIB)
    assert load(s3, {"a": tied, "b": tied})["a"].unique().tolist() == [2]


def test_planners_that_use_one_scratch_tensor_for_all(s3):
    scratch = torch.zeros(MIB // 4)

    class Saver(dcp.DefaultSavePlanner):
        def transform_object(self, item, tensor):
            return scratch.copy_(tensor)

    class Loader(dcp.DefaultLoadPlanner):
        def resolve_tensor(self, item):
            return scratch

        def commit_tensor(self, item, tensor):
            self.state_dict[item.dest_index.fqn].copy_(tensor)

    state = {name: torch.rand(MIB // 4) for name in "abcde"}
    save(s3, state, planner=Saver())
    assert len(keys(s3)) == 4  # The copies are sent before they outgrow the limit.
    assert_same(load(s3, blank(state), planner=Loader()), state)


def test_async_save_stores_the_values_at_the_call(s3, faults):
    state, gate = {"a": torch.ones(1000)}, injector.Gate()
    faults.add(gate, injector.HEAD)
    saving = dcp.async_save(state, storage_writer=StorageWriter(URL, client=s3))
    state["a"].fill_(2)
    gate.open()
    saving.result()
    assert load(s3, blank(state))["a"].unique().tolist() == [1]


@pytest.mark.parametrize("failing", [".distcp", ".metadata"])
def test_a_failed_save_leaves_the_old_checkpoint_whole(s3, faults, tmp_path, failing):
    old, new = {"a": torch.ones(9)}, {"a": torch.zeros(9) + 2}
    dcp.save(old, checkpoint_id=tmp_path)
    upload(s3, tmp_path)
    s3.put("bucket", "step/__notes", b"mine")
    denial = injector.refuse(403, "AccessDenied")
    faults.add(denial, injector.PUT, where=lambda call: call.key.endswith(failing))
    with pytest.raises(dcp.CheckpointException, match="AccessDenied"):
        save(s3, new)
    assert_same(load(s3, blank(old)), old)

    save(s3, new)
    assert_same(load(s3, blank(old)), new)
    assert [key.rpartition(".")[2] for key in keys(s3)] == ["metadata", "distcp", "step/__notes"]


def test_of_two_saves_at_once_the_later_to_end_fails(s3):
    class Overtaken(StorageWriter):
        def finish(self, metadata, results):
            save(s3, {"a": torch.ones(2)})
            super().finish(metadata, results)

    with pytest.raises(dcp.CheckpointException, match="another job saved here"):
        dcp.save({"a": torch.zeros(2)}, storage_writer=Overtaken(URL, client=s3))
    assert load(s3, {"a": torch.zeros(2)})["a"].tolist() == [1, 1]


def test_a_second_save_through_one_writer_does_not_cost_the_first_its_files(s3):
    class Shared(StorageWriter):
        def finish(self, metadata, results):
            self.prepare_global_plan([])
            super().finish(metadata, results)

    dcp.save({"a": torch.ones(2)}, storage_writer=Shared(URL, client=s3))
    assert load(s3, {"a": torch.zeros(2)})["a"].tolist() == [1, 1]


def test_damage_is_noticed(s3):
    state = {"a": torch.rand(10_000)}
    save(s3, state)
    _, key = keys(s3)
    sound = s3.get("bucket", key)
    flipped = sound[:20_000] + bytes([sound[20_000] ^ 1]) + sound[20_001:]
    for complaint, content in (("CRC32", flipped), ("should have", sound[:-1])):
        s3.put("bucket", key, content)
        with pytest.raises(dcp.CheckpointException, match=complaint):
            load(s3, blank(state))


@pytest.mark.parametrize("name", ["run[1]", "lr=0.1 a+b%20", "a?b#c/", ""])
def test_a_path_is_a_name(s3, name):
    save(s3, {"a": torch.ones(2)}, f"s3://bucket/{name}")
    assert keys(s3, "")[0] == f"{name.rstrip('/')}/.metadata".lstrip("/")
    assert load(s3, {"a": torch.zeros(2)}, f"s3://bucket/{name}")["a"].tolist() == [1, 1]


def test_options_pickling_and_checkpoint_id(s3, server):
    writer = pickle.loads(pickle.dumps(StorageWriter(URL, endpoint_url=server.endpoint_url)))
    with writer.client:
        dcp.save({"a": torch.ones(2)}, checkpoint_id="s3://bucket/other", storage_writer=writer)
    assert (len(keys(s3, "other/")), keys(s3)) == (2, [])


def test_refusals(s3):
    state = {"a": torch.ones(2)}
    with pytest.raises(dcp.CheckpointException, match="NoSuchKey"):
        load(s3, state)
    save(s3, state, overwrite=False)
    with pytest.raises(dcp.CheckpointException, match="overwrite is False"):
        save(s3, state, overwrite=False)
    with pytest.raises(s3rdma.InvalidArgumentError, match="use_collectives"):
        dcp.save(state, storage_writer=StorageWriter(URL, client=s3), use_collectives=False)
    with pytest.raises(s3rdma.InvalidArgumentError, match="expected a URL"):
        StorageReader("/a/folder")
    with pytest.raises(s3rdma.InvalidArgumentError, match="not both"):
        StorageReader(URL, client=s3, rdma="off")


def test_two_ranks(s3, faults, tmp_path, monkeypatch):
    """One run for all of it, since starting ranks takes seconds. ranks.py has their side."""
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    save(s3, whole_state(5), "s3://bucket/one")
    denial = injector.refuse(403, "AccessDenied")
    faults.add(denial, times=None, where=lambda call: call.key.startswith("denied/__1_"))
    options = {"cwd": Path(__file__).parent.parent, "stdout": subprocess.PIPE}
    command = [sys.executable, "-m", "tests_torch.ranks"]
    with (
        subprocess.Popen([*command, "0", tmp_path], **options) as first,
        subprocess.Popen([*command, "1", tmp_path], **options) as second,
    ):
        lines = [list(map(json.loads, rank.stdout)) for rank in (first, second)]
    assert (first.returncode, second.returncode) == (0, -signal.SIGKILL)

    for seen, *_ in lines:
        assert seen["resharded"]
        assert 2 * MIB < seen["fetched"] < 2.02 * MIB
        assert "AccessDenied" in seen["denied"]
        assert "to_local" in seen["dtensor"]
    for name, step in (("two", 1), ("async", 2)):
        assert_same(load(s3, whole_state(0), f"s3://bucket/{name}"), whole_state(step))
    assert lines[0][1] is not None
    for name, count in (("denied/", 1), ("killed/", 2)):
        assert [key.endswith(".distcp") for key in keys(s3, name)] == [True] * count
