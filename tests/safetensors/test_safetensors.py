"""With NumPy. The `safetensors` package is the witness; tests_torch/ has PyTorch's side."""

import gc
import json
import subprocess
import sys
import tracemalloc
import weakref

import ml_dtypes
import numpy as np
import pytest
from safetensors import deserialize
from safetensors import numpy as reference

import s3rdma
from s3rdma import IntegrityError, InvalidArgumentError, InvalidTypeError, safetensors
from s3rdma.safetensors import files
from s3rdma.testing import Server
from tests.faults import injector
from tests.faults.rig import faulty_server, rig  # noqa: F401
from tests.support.data import MIB, noise

KEY, INDEX = "m/model.safetensors", "m/model.safetensors.index.json"


@pytest.fixture(scope="module")
def server():
    with Server(buckets=["bucket"]) as server:
        yield server


def array(nbytes, seed=0):
    return np.random.default_rng(seed).integers(0, 1 << 31, nbytes // 4, np.int32)


def sample():
    kinds = ["bool", "uint8", "int16", "uint32", "int64", "float16", "float32", "float64"]
    return {
        **{kind: np.arange(6).reshape(2, 3).astype(kind) for kind in kinds},
        "large": array(6 * MIB).reshape(-1, 512),
        "scalar": np.array(2.5),
        "empty": np.zeros((0, 3), np.float32),
        "zz empty, last, \N{SNOWMAN}": np.zeros(0, bool),
    }


def assert_same(found, expected):
    assert found.keys() == expected.keys()
    for name, tensor in expected.items():
        assert (found[name].dtype, found[name].shape) == (tensor.dtype, tensor.shape)
        assert found[name].tobytes() == tensor.tobytes(), name


def fetched(client):
    return client.stats.rdma_bytes + client.stats.http_bytes


def file_of(header, data=b""):
    text = header if isinstance(header, bytes) else json.dumps(header).encode()
    return len(text).to_bytes(8, "little") + text + data


def entry(start, stop, shape=None, dtype="U8"):
    shape = [stop - start] if shape is None else shape
    return {"dtype": dtype, "shape": shape, "data_offsets": [start, stop]}


@pytest.mark.parametrize("rdma", ["shm", "off"])
async def test_the_reference_reads_ours_and_we_read_its(server, rdma):
    tensors = sample()
    async with server.client(rdma=rdma, part_size=5 * MIB) as client:
        saved = await safetensors.save(client, "bucket", KEY, tensors, {"step": "7"})
        assert saved.path == {"off": "http"}.get(rdma, rdma)
        assert_same(reference.load(await client.get("bucket", KEY)), tensors)
        assert await safetensors.read_metadata(client, "bucket", KEY) == {"step": "7"}

        await client.put("bucket", KEY, reference.save(tensors))
        loaded = await safetensors.load(client, "bucket", KEY)
        assert_same(loaded, tensors)
        assert all(tensor.flags.writeable and tensor.flags.aligned for tensor in loaded.values())
        targets = {name: np.zeros_like(tensor) for name, tensor in tensors.items()}
        result = await safetensors.load_into(client, "bucket", KEY, targets)
        assert_same(targets, tensors)
        assert result.verified
        assert bool(result.rdma_bytes) == (rdma == "shm")


def test_a_sync_client_blocks(server):
    tensors, target = {"a": np.arange(3.0)}, np.zeros(3)
    with s3rdma.SyncClient(server.endpoint_url, rdma="off") as client:
        safetensors.save(client, "bucket", KEY, tensors)
        assert_same(safetensors.load(client, "bucket", KEY), tensors)
        safetensors.load_into(client, "bucket", KEY, {"a": target})
    assert target.tolist() == [0, 1, 2]


async def test_bfloat16_and_fp8(client):
    tensors = {
        "BF16": np.array([1.5, -2], ml_dtypes.bfloat16),
        "F8_E4M3": np.array(0.5, ml_dtypes.float8_e4m3fn),
    }
    await safetensors.save(client, "bucket", KEY, tensors)
    seen = dict(deserialize(await client.get("bucket", KEY)))
    assert {n: (t["dtype"], t["data"]) for n, t in seen.items()} == {
        name: (name, tensor.tobytes()) for name, tensor in tensors.items()
    }
    assert_same(await safetensors.load(client, "bucket", KEY), tensors)


async def test_any_layout_is_saved_as_its_values(client):
    grid = np.arange(6, dtype=np.int32).reshape(2, 3)
    tensors = {"t": grid.T, "wide": np.broadcast_to(grid[0], (2, 3)), "big": grid.astype(">i4")}
    await safetensors.save(client, "bucket", KEY, tensors)
    stored = reference.load(await client.get("bucket", KEY))
    assert all(np.array_equal(stored[name], tensor) for name, tensor in tensors.items())


async def test_no_tensors(client):
    await safetensors.save(client, "bucket", KEY, {})
    assert reference.load(await client.get("bucket", KEY)) == {}
    assert await safetensors.load(client, "bucket", KEY) == {}


async def test_a_tensor_that_the_file_leaves_unaligned(client):
    header = {"a": entry(0, 1), "b": entry(1, 9, [1], "I64")}
    await client.put("bucket", KEY, file_of(header, b"\1\2" + bytes(7)))
    loaded = await safetensors.load(client, "bucket", KEY)
    assert (loaded["b"].tolist(), loaded["b"].flags.aligned) == ([2], True)


async def test_tensors_of_four_times_the_limit_are_all_kept(server):
    tensors = {str(number): array(MIB // 2, number) for number in range(40)}
    async with server.client(rdma="shm", part_size=5 * MIB, memory_limit=5 * MIB) as client:
        await safetensors.save(client, "bucket", KEY, tensors)
        targets = {name: np.zeros_like(tensor) for name, tensor in tensors.items()}
        loaded = await safetensors.load(client, "bucket", KEY)
        await safetensors.load_into(client, "bucket", KEY, targets)
    assert_same(loaded, tensors)
    assert_same(targets, tensors)


async def test_dropped_tensors_are_freed_at_once(client):
    await safetensors.save(client, "bucket", KEY, {"a": array(6 * MIB)})
    gc.disable()
    try:
        loaded = await safetensors.load(client, "bucket", KEY)
        memory = weakref.ref(loaded["a"].base.base.obj)
        del loaded
        await injector.until(lambda: memory() is None)  # A worker thread may be a moment late.
    finally:
        gc.enable()


async def test_only_the_named_are_fetched_and_small_ones_share_a_request(client):
    small = {f"b{number:04}": array(64, number) for number in range(1000)}
    await client.put("bucket", KEY, reference.save({"a": array(MIB), **small, "c": array(MIB)}))
    before, requests = fetched(client), client.stats.requests
    targets = {name: np.zeros_like(tensor) for name, tensor in small.items()}
    await safetensors.load_into(client, "bucket", KEY, targets)
    assert client.stats.requests - requests == 3  # Two for this long header.
    assert_same(targets, small)
    assert_same(await safetensors.load(client, "bucket", KEY, iter(small)), small)
    assert fetched(client) - before < MIB // 2


async def test_an_index_opens_only_the_shards_it_needs(client):
    tensors = {"a": array(8), "b": array(16), "c": array(4)}
    await client.put("bucket", "m/1 %20[x]", reference.save({"a": tensors["a"], "b": array(4)}))
    await client.put("bucket", "m/sub/2", reference.save({n: tensors[n] for n in "bc"}))
    places = {"a": "1 %20[x]", "b": "sub/2", "c": "sub/2", "d": "lost", "e": "sub/2"}
    await client.put("bucket", INDEX, json.dumps({"weight_map": places}).encode())
    assert_same(await safetensors.load(client, "bucket", INDEX, list("abc")), tensors)
    with pytest.raises(s3rdma.NotFoundError, match="lost"):
        await safetensors.load(client, "bucket", INDEX, ["d"])
    with pytest.raises(IntegrityError, match="the index puts 'e' here"):
        await safetensors.load(client, "bucket", INDEX, ["e"])


@pytest.mark.parametrize("path", ["../x", "/x", "a/../../x", "s3://other/x", "..\\x", "", 3])
async def test_an_index_cannot_lead_out_of_its_prefix(client, path):
    await client.put("bucket", INDEX, json.dumps({"weight_map": {"a": path}}).encode())
    with pytest.raises(IntegrityError, match="not a valid safetensors index"):
        await safetensors.load(client, "bucket", INDEX)


async def test_tied_tensors(client):
    tied = array(16)
    await safetensors.save(client, "bucket", "both", {"in": tied, "out": tied})
    await safetensors.save(client, "bucket", "one", {"in": tied})
    apart = {"in": np.zeros_like(tied), "out": np.zeros_like(tied)}
    with pytest.raises(InvalidArgumentError, match="no tensor named 'out'"):
        await safetensors.load_into(client, "bucket", "one", apart)
    assert not apart["in"].any()
    await safetensors.load_into(client, "bucket", "both", apart)
    assert_same(apart, {"in": tied, "out": tied})
    for key in ("both", "one"):
        shared = np.zeros_like(tied)
        await safetensors.load_into(client, "bucket", key, {"out": shared[:], "in": shared})
        assert np.array_equal(shared, tied)


@pytest.mark.parametrize(
    ("target", "complaint"),
    [
        (np.zeros((2, 3), np.int32), "stored as F32"),
        (np.zeros((3, 2), np.float32), r"stored as F32 \[2, 3\]"),
        (np.zeros((3, 2), np.float32).T, "'b': .* not C-contiguous"),
        (np.frombuffer(bytes(24), np.float32).reshape(2, 3), "'b': .* read-only"),
        (bytearray(24), "must be a tensor"),
    ],
)
async def test_one_unfit_target_leaves_all_unchanged(client, target, complaint):
    ones, first = np.ones((2, 3), np.float32), np.zeros((2, 3), np.float32)
    await safetensors.save(client, "bucket", KEY, {"a": ones, "b": ones})
    with pytest.raises((InvalidArgumentError, InvalidTypeError), match=complaint):
        await safetensors.load_into(client, "bucket", KEY, {"a": first, "b": target})
    assert not first.any()


async def test_a_file_that_is_replaced_after_its_header_was_read(client, monkeypatch):
    async def read_and_replace(reader, read=files.read_header):
        header = await read(reader)
        await safetensors.save(client, "bucket", KEY, {"a": np.zeros(4)})
        return header

    await safetensors.save(client, "bucket", KEY, {"a": np.ones(4)})
    monkeypatch.setattr(files, "read_header", read_and_replace)
    with pytest.raises(s3rdma.PreconditionError):
        await safetensors.load(client, "bucket", KEY)


async def test_a_whole_load_is_held_to_the_objects_checksum(rig):  # noqa: F811
    client, tensors = rig.client(rdma="off"), {"a": array(MIB), "b": array(8)}
    await safetensors.save(client, "bucket", KEY, tensors)
    assert not (await safetensors.load_into(client, "bucket", KEY, {"b": array(8)})).verified
    flip = injector.edit_body(lambda body: body[:-1] + bytes([body[-1] ^ 1]))
    rig.faults.add(flip, injector.GET, where=lambda call: "=0-" not in call.headers["range"])
    with pytest.raises(IntegrityError, match="the server says"):
        await safetensors.load(client, "bucket", KEY)


DAMAGED = {
    "has only 0 bytes": b"",
    "said to have 18446744073709551615": b"\xff" * 8 + b"{}",
    "said to have 3 ": b"\3" + bytes(7) + b"{}",
    "not a JSON object": file_of(b"[]"),
    "not valid: Expecting": file_of(b"{,"),
    "not valid: 'utf-8'": file_of(b'{"\xff":1}'),
    "not valid: maximum recursion": file_of(b'{"a":' + b"[" * 200_000),
    "not valid: Exceeds": file_of(b'{"a":' + b"9" * 5000 + b"}"),
    "appears twice": file_of(b'{"a":{},"a":{}}'),
    "metadata is not": file_of({"__metadata__": {"a": 1}}),
    "not described": file_of({"a": []}),
    "unknown dtype": file_of({"a": entry(0, 1, dtype=["U8"])}, b"x"),
    "no valid shape$": file_of({"a": entry(0, 1, [-1, -1])}, b"x"),
    "has no valid shape": file_of({"a": entry(0, 0, [0, 1 << 62, 1 << 62])}),
    "'a' has no valid shape": file_of({"a": entry(0, 1, [True])}, b"x"),
    "no valid data_offsets": file_of({"a": entry(-1, 0)}),
    "wrong for F32": file_of({"a": entry(0, 4, [4], "F32")}, b"xxxx"),
    "overlaps": file_of({"a": entry(0, 2), "b": entry(1, 3)}, b"xxx"),
    "follows a gap": file_of({"a": entry(1, 2)}, b"xx"),
    "end at byte 1099511627": file_of({"a": entry(0, 1 << 40)}, b"x"),
    "end at byte 10, but it has 11": file_of({}, b"x"),
}


async def test_damaged_headers(client):
    for complaint, content in DAMAGED.items():
        await client.put("bucket", KEY, content)
        with pytest.raises(IntegrityError, match=complaint):
            await safetensors.load(client, "bucket", KEY)


async def test_a_header_that_would_swell_in_memory_is_not_parsed(client):
    await client.put("bucket", KEY, file_of(b'{"a":[' + b"[]," * MIB + b"0]}"))
    tracemalloc.start()
    try:
        with pytest.raises(IntegrityError, match="2000000 values"):
            await safetensors.load(client, "bucket", KEY)
        assert tracemalloc.get_traced_memory()[1] < 24 * MIB  # Parsed, it takes 64.
    finally:
        tracemalloc.stop()


async def test_another_kind_of_file_is_refused_from_its_first_bytes(client):
    await client.put("bucket", KEY, MIB.to_bytes(8, "little") + b"x" + noise(MIB))
    before = fetched(client)
    with pytest.raises(IntegrityError, match=f"{KEY}: not a valid safetensors file"):
        await safetensors.load(client, "bucket", KEY)
    assert fetched(client) - before < MIB // 16


async def test_bad_arguments(client):
    await client.put("bucket", KEY, file_of({"f4": entry(0, 1, [2], "F4")}, b"x"))
    one = {"a": np.ones(1)}
    for complaint, function, *arguments in [
        ("list of names", safetensors.load, KEY, "a"),
        ("no tensor named 'b'", safetensors.load, KEY, ["b"]),
        ("less than a byte", safetensors.load, KEY),
        ("framework must be", safetensors.load, KEY, None, "jax"),
        ("NumPy has no device", safetensors.load, KEY, None, "numpy", "cuda"),
        ("must map names", safetensors.load_into, KEY, [np.ones(1)]),
        ("not an index", safetensors.save, INDEX, one),
        ("must be a str", safetensors.save, KEY, one, {"step": 1}),
        ("must be a str", safetensors.save, KEY, {1: np.ones(1)}),
        ("reserves", safetensors.save, KEY, {"__metadata__": np.ones(1)}),
        ("cannot hold", safetensors.save, KEY, {"a": np.array(["text"])}),
        ("must be a tensor", safetensors.save, KEY, {"a": [1.0]}),
    ]:
        with pytest.raises((InvalidArgumentError, InvalidTypeError), match=complaint):
            await function(client, "bucket", *arguments)
    with pytest.raises(InvalidTypeError, match="client must be"):
        safetensors.load(None, "bucket", KEY)


def test_no_tensor_library_is_imported():
    code = "import sys, s3rdma.safetensors; sys.exit(bool({'numpy', 'torch'} & set(sys.modules)))"
    subprocess.run([sys.executable, "-c", code], check=True)
