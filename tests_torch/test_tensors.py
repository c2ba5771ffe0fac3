"""PyTorch's tensors through the verbs, and through safetensors."""

import subprocess
import sys
from pathlib import Path

import pytest
import torch
from safetensors import torch as reference

from s3rdma import InvalidArgumentError, safetensors

DTYPES = [torch.bfloat16, torch.float8_e4m3fn, torch.float32, torch.int64, torch.bool]


def bytes_of(tensor):
    return bytes(tensor.detach().reshape(-1).view(torch.uint8).tolist())


async def test_any_dtype_and_shape(client):
    for dtype in [*DTYPES, torch.complex64]:
        for shape in [(3, 5), (), (0, 3)]:
            source = (torch.rand(shape) + 1).to(dtype)
            target = torch.zeros_like(source)
            await client.put("bucket", "key", source)
            assert await client.get("bucket", "key") == bytes_of(source)
            await client.get_into("bucket", "key", target)
            assert bytes_of(target) == bytes_of(source)


async def test_a_parameter_and_a_slice(client):
    await client.put("bucket", "key", torch.nn.Parameter(torch.ones(2)))
    target = torch.nn.Parameter(torch.zeros(5))
    await client.get_into("bucket", "key", target[2:4])
    assert target.tolist() == [0, 0, 1, 1, 0]


async def test_what_would_give_wrong_bytes_is_refused(client):
    freed = torch.ones(8)[2:]
    freed.untyped_storage().resize_(0)
    for complaint, tensor in [
        ("resolve_neg", torch.tensor([1 + 2j]).conj().imag),
        ("resolve_conj", torch.tensor([1 + 2j]).conj()),
        ("not C-contiguous", torch.ones(2, 3).T),
        ("not C-contiguous", torch.ones(1).expand(4)),
        ("meta", torch.ones(2, device="meta")),
        ("layout", torch.ones(2).to_sparse()),
        ("freed", freed),
    ]:
        with pytest.raises(InvalidArgumentError, match=complaint):
            await client.put("bucket", "key", tensor)


async def test_safetensors_both_ways(client):
    tensors = {str(dtype): (torch.rand(3, 5) + 1).to(dtype) for dtype in DTYPES}
    tensors |= {"scalar": torch.tensor(2.0), "empty": torch.ones(0, 3), "big": torch.rand(1 << 19)}
    await safetensors.save(client, "bucket", "ours", tensors)
    await client.put("bucket", "theirs", reference.save(tensors))
    for found in (
        reference.load(await client.get("bucket", "ours")),
        await safetensors.load(client, "bucket", "theirs", framework="torch"),
    ):
        torch.testing.assert_close(found, tensors, rtol=0, atol=0)


async def test_safetensors_saves_the_values_of_views(client):
    views = {"neg": torch.tensor([1 + 2j]).conj().imag, "t": torch.rand(2, 3).requires_grad_().T}
    await safetensors.save(client, "bucket", "key", views)
    stored = reference.load(await client.get("bucket", "key"))
    assert stored["neg"].tolist() == [-2]
    assert torch.equal(stored["t"], views["t"])


async def test_a_model_with_tied_weights(client):
    def new_model():
        model = torch.nn.Sequential(torch.nn.Embedding(9, 4), torch.nn.Linear(4, 9))
        model[1].weight = model[0].weight
        return model

    source, target, tokens = new_model(), new_model(), torch.arange(9)
    await safetensors.save(client, "bucket", "key", dict(source.named_parameters()))
    await safetensors.load_into(client, "bucket", "key", target.state_dict())
    assert torch.equal(target(tokens), source(tokens))


async def test_a_device_that_is_not_there(client):
    with pytest.raises(InvalidArgumentError, match="cannot use device 'cuda:99'"):
        await safetensors.load(client, "bucket", "key", framework="torch", device="cuda:99")


def test_the_example_gives_the_same_outputs_as_from_disk(monkeypatch):
    monkeypatch.undo()  # The model's download needs any proxy that is set.
    example = Path(__file__).parent.parent / "examples" / "pytorch" / "load_model.py"
    ended = subprocess.run([sys.executable, example], capture_output=True, text=True)
    assert ended.returncode == 0, ended.stderr
    assert ended.stdout.splitlines()[-1] == "the outputs are the same as from disk"
